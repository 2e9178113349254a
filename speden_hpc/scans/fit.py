"""The joint fit: rounds of conjugate gradients, between which each scan is aligned again."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from speden_hpc.base.arrays import Slab
from speden_hpc.costs.terms import Rescaled, Total, local_dot
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density
from speden_hpc.model.real_space import smoothed, typical_density
from speden_hpc.optimise.bounded_cg import BoundedCG, Stops
from speden_hpc.optimise.improve import Losses, Move, improve
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.for_search import for_trials, model_for_trials
from speden_hpc.refinement.cross_validation import bright_weighted_down
from speden_hpc.refinement.fit_fill import FillFreedom, with_best_fill
from speden_hpc.refinement.refine import Misfit
from speden_hpc.runtime.progress import Progress
from speden_hpc.runtime.store import Store
from speden_hpc.scans.alignment import Alignment, realigned
from speden_hpc.scans.cost import JointMisfit, Views
from speden_hpc.scans.coupling import Coupling
from speden_hpc.scans.smoothness import Smoothness, Stiffness, mixed
from speden_hpc.scans.start import OUTLINE, first_fields, first_shifts

FIRST = Stiffness(modulus=5.0, phase=10.0, shape_change=10.0, phase_change=10.0)
"""Where the walk begins. Steps of a few tenths are then as likely as none."""
STEP, MOST_STEPS = 3.0, 3
ROUNDS = 4
"""`refine.iterations` are dealt into so many. A trial of another stiffness is one more."""
OUTSIDE = 0.02
"""The weight of the phase's smoothness beyond the crystal, where no data hold it."""


@dataclass(frozen=True)
class Joint:
    fields: Slab
    alignments: tuple[Alignment, ...]
    stiffness: Stiffness = FIRST
    losses: Losses = field(default_factory=Losses.unjudged)
    costs: tuple[float, ...] = ()
    """At each iteration of its latest round."""
    rounds: int = 0

    def after(self, trial: "Joint", is_kept: bool) -> "Joint":
        return trial if is_kept else self


@dataclass(frozen=True)
class Scan:
    data: Dataset
    freedom: FillFreedom | None
    """None if its intensities are |F|² alone."""
    optics: Density | float = 1.0
    """What refraction and absorption multiply its density by."""

    @cached_property
    def work(self) -> Dataset:
        return for_trials(self.data.work)


@dataclass(frozen=True)
class JointFit:
    """Every method is collective."""

    scans: Sequence[Scan]
    model: DensityModel
    coupling: Coupling
    iterations: int

    def begin(self, found: Sequence[Estimate], held: Sequence[Density] = ()) -> Joint:
        """From each scan's own map, as they lie on each other."""
        team, lattice = self.scans[0].data.team, self.model.lattice
        densities = [each.density / scan.optics for each, scan in zip(found, self.scans, strict=True)]
        fields = first_fields(team, lattice, self.coupling, [*held, *densities])
        shifts = first_shifts(team, lattice, self.coupling, fields, densities)
        alignments = tuple(
            Alignment(1.0, shift, np.zeros(3), each.coherence_sigma, each.fill)
            for each, shift in zip(found, shifts, strict=True)
        )
        now, scaled = Joint(fields, alignments), []
        for scan, own, estimate in zip(self.scans, alignments, self.estimates(now), strict=True):
            fitted = Misfit(scan.work, self.model).on_scale(estimate)
            ratio = [typical_density(team, np.abs(each.density)) for each in (fitted, estimate)]
            scaled.append(replace(own, scale=team.broadcast(ratio[0] / (ratio[1] or 1) or 1.0)))
        return replace(now, alignments=tuple(scaled))

    def settled(self, now: Joint, rounds: int, store: Store) -> Joint:
        """After so many rounds in all against the working sets."""
        now = store.recall("now", Joint) or now
        while now.rounds < rounds:
            now = self.round(now, False, f"Crystal, round {now.rounds + 1}", store)
            store.keep("now", now)
            store.mark()
        return now

    def tuned(self, now: Joint, store: Store) -> Joint:
        """Each stiffness goes up or down for as long as the tuning sets gain."""
        names = ["modulus", "phase", *["shape_change", "phase_change"] * (self.coupling.moduli > 1)]
        moves: list[Move[Joint]] = [
            partial(self._trial, name, STEP**way) for name in names for way in (1, -1)
        ]
        moves = [self._turned, *moves]
        return improve(now, moves, MOST_STEPS, store) if now.losses.counts.any() else now

    def final(self, now: Joint, store: Store) -> Joint:
        """Against all the data."""
        return self.round(now, True, "Refinement", store)

    def of_half(self, now: Joint, half: int, store: Store) -> Joint:
        """Fitted again to one half of the working sets, with the prior's share of a half."""
        fit = replace(self, scans=[replace(scan, data=scan.data.half(half)) for scan in self.scans])
        now = replace(now, stiffness=Stiffness(*(each / 2 for each in astuple(now.stiffness))))
        for _ in range(ROUNDS // 2):
            now = fit.round(now, True, f"Noise, half {half + 1}", store)
        return now

    def estimates(self, now: Joint) -> list[Estimate]:
        densities = self.views(now).densities(now.fields)
        return [
            own.estimate(x, self.model.b_factor) for own, x in zip(now.alignments, densities, strict=True)
        ]

    def views(self, now: Joint) -> Views:
        team, lattice = self.scans[0].data.team, self.model.lattice
        factors = [
            own.factor(team, lattice, now.fields[:, self.coupling.modulus_of(k)]) * scan.optics
            for k, (scan, own) in enumerate(zip(self.scans, now.alignments, strict=True))
        ]
        return Views(self.coupling, factors)

    def round(self, now: Joint, fits_all: bool, title: str, store: Store) -> Joint:
        team, count = store.team, -(-self.iterations // ROUNDS)
        misfits = self._misfits(now, fits_all)
        cost, scale = self.cost(now, misfits)
        lower, upper = np.full_like(now.fields, -np.inf), np.full_like(now.fields, np.inf)
        lower[:, : self.coupling.moduli] = 0
        for first in (0, self.coupling.moduli):
            held = slice(first, first + self.coupling.held)
            lower[:, held] = upper[:, held] = (now.fields / scale)[:, held]
        solver = BoundedCG(team, Rescaled(cost, scale).evaluate, lower, upper, Stops(count, tolerance=0))
        state = solver.start(now.fields / scale)
        costs = [state.cost]
        with Progress(team, title, count) as progress:
            while not state.stop:
                store.poll()
                solver.step(state)
                costs.append(state.cost)
                progress.advance(note=f"cost {state.cost:.6g}")
        now = replace(now, fields=state.x * scale, costs=tuple(costs), rounds=now.rounds + 1)
        now = replace(now, alignments=self._realigned(now, misfits))
        return now if fits_all else replace(now, losses=self.losses(self.estimates(now), now.alignments))

    def cost(self, now: Joint, misfits: Sequence[Misfit]) -> tuple[Total, Slab]:
        """And the scale of each unknown, which is one over the root of its curvature."""
        team, coupling, views, fields = misfits[0].team, self.coupling, self.views(now), now.fields
        moduli = fields[:, : coupling.moduli]
        blurred = smoothed(team, self.model.lattice, moduli.max(1), 1.0)
        inside = np.clip(blurred / OUTLINE, OUTSIDE, 1)
        prior = Smoothness(team, self.model.lattice, coupling, now.stiffness, inside)
        curvatures, terms, weights = prior.curvatures(), [], []
        for k, (misfit, estimate) in enumerate(zip(misfits, self.estimates(now), strict=True)):
            terms.append(misfit.term(estimate))
            weights.append(1 / team.broadcast(misfit.scatter(terms[-1], estimate.density) or 1.0))
            envelope = misfit.sampler.envelope(estimate.b_factor)
            own = 2 * weights[-1] * team.sum(local_dot(misfit.observations.weight, envelope**2))
            own = own * np.abs(views.factors[k]) ** 2
            curvatures[:, coupling.modulus_of(k)] += own
            of_phase = (own * (blurred**2 + OUTSIDE))[:, None]
            curvatures[:, coupling.moduli :] += mixed(coupling.mixing[k, :, None] ** 2, of_phase)
        return Total((JointMisfit(views, terms, weights), prior)), (curvatures**-0.5).astype(fields.dtype)

    def losses(self, estimates: Sequence[Estimate], alignments: Sequence[Alignment]) -> Losses:
        each = [self.scan_losses(*own) for own in zip(self.scans, estimates, alignments, strict=True)]
        return Losses(np.sum([own.sums for own in each], 0), np.sum([own.counts for own in each], 0))

    def scan_losses(self, scan: Scan, estimate: Estimate, alignment: Alignment) -> Losses:
        held = bright_weighted_down(alignment.turned(scan.data), self.model)
        return held.losses(estimate.intensities(held.sampler), held.likelihood_of(estimate))

    def _turned(self, now: Joint, store: Store) -> Joint | None:
        """The first scan sets the frame."""
        turned = self._realigned(now, self._misfits(now, False), may_turn=True)
        if not any(own.rotation.any() for own in turned):
            return None
        return self.round(replace(now, alignments=turned), False, "Cross-validation (alignment)", store)

    def _trial(self, name: str, factor: float, now: Joint, store: Store) -> Joint | None:
        value, first = getattr(now.stiffness, name), getattr(FIRST, name)
        if factor < 1 and value > first:  # it has just come from there
            return None
        title = f"Cross-validation ({name.replace('_', ' ')} {value * factor:.2g})"
        stiffness = replace(now.stiffness, **{name: value * factor})
        return self.round(replace(now, stiffness=stiffness), False, title, store)

    def _misfits(self, now: Joint, fits_all: bool) -> list[Misfit]:
        model = self.model if fits_all else model_for_trials(self.scans[0].data, self.model)
        return [
            Misfit(own.turned(scan.data if fits_all else scan.work), model)
            for scan, own in zip(self.scans, now.alignments, strict=True)
        ]

    def _realigned(
        self, now: Joint, misfits: Sequence[Misfit], may_turn: bool = False
    ) -> tuple[Alignment, ...]:
        found = []
        for k, (scan, own, estimate) in enumerate(
            zip(self.scans, now.alignments, self.estimates(now), strict=True)
        ):
            if scan.freedom is not None:
                filled = with_best_fill(misfits[k], estimate, scan.freedom)
                own = replace(own, coherence_sigma=filled.coherence_sigma, fill=filled.fill)
                estimate = own.estimate(estimate.density, estimate.b_factor)
            found.append(realigned(own, misfits[k], estimate, may_turn and k > 0))
        return tuple(found)
