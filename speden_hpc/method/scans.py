"""Several Bragg scans of one crystal: each is searched alone, and then all are fitted together.

Every function is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.diffraction.shots import Shots
from speden_hpc.method.begin import begin
from speden_hpc.method.crystal import first_maps, fit_of, solved_scans
from speden_hpc.method.model_frame import model_and_priors
from speden_hpc.method.phase import phase
from speden_hpc.method.retune import with_fill
from speden_hpc.method.stages import Stages
from speden_hpc.model.lattice import Density
from speden_hpc.optimise.improve import Shortfall, gains, shortfall
from speden_hpc.phasing.average_starts import shell_mean
from speden_hpc.priors.priors import Priors
from speden_hpc.reconstruction import Phased, Solved
from speden_hpc.refinement.judge import Judge
from speden_hpc.refinement.ranking import ties_with
from speden_hpc.refinement.refine import Hyperparameters
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.scans.alignment import Alignment
from speden_hpc.scans.coupling import Coupling
from speden_hpc.scans.fit import ROUNDS, Joint, JointFit
from speden_hpc.scans.sameness import Likeness, check_one_crystal
from speden_hpc.scans.start import Outlines, followed, named_twin
from speden_hpc.settings.run import Settings


@dataclass(frozen=True)
class Placed:
    """A scan's first map, on the leader's outline."""

    density: Density
    twin: Density
    likeness: Likeness


@dataclass(frozen=True)
class SolvedScans:
    scans: Sequence[Solved]
    likenesses: Sequence[Likeness]
    fit: JointFit
    final: Joint


def solve_scans(
    scans: Sequence[Shots], settings: Settings, runs: Sequence[Stages], run: Stages
) -> SolvedScans:
    """`runs` has the stages of each scan, within `run`."""
    merged = [begin(shots, settings, own) for shots, own in zip(scans, runs, strict=True)]
    with run.stage("read"):
        model = model_and_priors(max(merged, key=lambda now: now.data.about.s_max), run.store)[0]
        priors = model_and_priors(merged[0], run.store, model)[1]
        run.accept_job(settings)
    with run.stage("search"):
        phased, guesses = [], []
        for number, (now, own) in enumerate(zip(merged, runs, strict=True), 1):
            log.info("Scan %d is %s, with %d observations.", number, now.data.about.name, now.data.count)
            found, guess = with_fill(phase(now, model, Priors(centre=priors.centre), own.store), own.store)
            phased.append(found)
            guesses.append(guess)
        placed = run.store.step("placed", _placed, phased, priors.earlier)
        likenesses = [each.likeness for each in placed]
        check_one_crystal([shots.name for shots in scans], likenesses, settings.series)
    with run.stage("refine"):
        phased = [_from(now, each.density) for now, each in zip(phased, placed, strict=True)]
        held = [priors.earlier] if settings.series and priors.earlier is not None else []
        coupling = Coupling.of_series(len(scans), len(held))
        if not settings.series:
            vectors = np.array([shots.bragg_vector for shots in scans])
            coupling = Coupling.of_peaks(vectors, [each.is_sure for each in likenesses])
        fit, store = fit_of(phased, guesses, coupling), run.store.child("crystal")
        joint = store.step("begun", _begun, fit, phased, guesses, placed, held)
        joint = store.step("tested", fit.tuned, store.step("settled", fit.settled, joint, ROUNDS))
        final = store.step("final", fit.final, joint)
        shortfalls = store.step("shortfalls", _shortfalls, fit, joint, phased)
    solved = solved_scans(phased, fit, joint, final)
    solved = [
        replace(each, joint_shortfall=short, led_by=None if own.is_sure else phased[own.leader].phases)
        for each, short, own in zip(solved, shortfalls, likenesses, strict=True)
    ]
    return SolvedScans(solved, likenesses, fit, final)


def _shortfalls(
    fit: JointFit, joint: Joint, scans: Sequence[Phased], store: Store
) -> tuple[Shortfall | None, ...]:
    found: list[Shortfall | None] = []
    for now, scan, estimate, own in zip(
        scans, fit.scans, fit.estimates(joint), joint.alignments, strict=True
    ):
        alone = Judge(now.data, now.model, now.settings).candidate(now.estimate.density, store).estimate
        losses = fit.scan_losses(scan, estimate, own), fit.scan_losses(scan, alone, Alignment())
        found.append(shortfall(*losses) if losses[0].counts.any() else None)
    return tuple(found)


def _from(now: Phased, density: Density) -> Phased:
    return replace(now, estimate=replace(now.estimate, density=density))


def _placed(scans: Sequence[Phased], earlier: Density | None, store: Store) -> tuple[Placed, ...]:
    """The scan whose starts agreed best leads, unless the user has given a map to lead."""
    first, settings = scans[0], scans[0].settings
    agreements = [shell_mean(now.phases.starts_fsc) if now.phases else 0.0 for now in scans]
    leader = 0 if earlier is not None else first.data.team.broadcast(int(np.argmax(agreements)))
    fixed = earlier
    if fixed is None:
        fixed = named_twin(first.data, first.model, scans[leader].estimate.density, settings.crystal.twin)
    outlines = Outlines(first.data.team, first.model, min(now.data.about.s_max for now in scans))
    placed: dict[int, Placed] = {}
    for k in sorted(range(len(scans)), key=lambda k: abs(k - leader)):
        now = scans[k]
        laid = outlines.laid(now.estimate.density, fixed)
        density, likeness = laid.density, Likeness(agreements[k], *laid.misfits, leader)
        if settings.series and (k != leader or earlier is not None):
            neighbour = fixed if k == leader else placed[k + (1 if k < leader else -1)].density
            density = followed(now.data, now.model, settings, density, neighbour, store)
        elif not likeness.is_sure:
            judge = Judge(now.data, now.model, settings)
            own, even = (
                judge.candidate(each, store) for each in (density, np.abs(fixed).astype(fixed.dtype))
            )
            if not ties_with(own, even):
                laid = outlines.laid(even.estimate.density, fixed)
                density = laid.density
        placed[k] = Placed(density, laid.twin, likeness)
    return tuple(placed[k] for k in range(len(scans)))


def _begun(
    fit: JointFit,
    scans: Sequence[Phased],
    guesses: Sequence[Hyperparameters],
    placed: Sequence[Placed],
    held: Sequence[Density],
    store: Store,
) -> Joint:
    """After one round. Where an outline leaves a scan's twin open, the other is tried too."""

    def first_round(own: Sequence[Phased], store: Store) -> Joint:
        return fit.settled(fit.begin(first_maps(own, guesses), held), 1, store)

    best = store.step("as laid", first_round, scans)
    for k in () if fit.coupling.is_series else fit.coupling.basis:
        if placed[k].likeness.twin_is_open and k != placed[k].likeness.leader:
            flipped = [*scans[:k], _from(scans[k], placed[k].twin), *scans[k + 1 :]]
            if gains((trial := store.step(f"twin {k}", first_round, flipped)).losses, best.losses):
                best, scans = trial, flipped
    return best
