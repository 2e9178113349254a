"""Macrocycles: fit the shots against an intensity and reduce them again, until the free set gains no more.

Before there are phases, the intensity is that of the other half of the shots. Afterwards it is the map's,
and each cycle refines the map too.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Shots
from speden_hpc.method.first_map import FirstMap, first_map
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.shot_parameters import ShotParameters
from speden_hpc.phasing.batches import Starts
from speden_hpc.phasing.multistart import has_converged
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.reduce import reduce_again, to_useful_resolution
from speden_hpc.reduction.stream import Stream
from speden_hpc.refinement.refine import Hyperparameters, refine
from speden_hpc.refinement.shots.background import extrapolated
from speden_hpc.refinement.shots.flaws import Flaws
from speden_hpc.refinement.shots.reference import Reference, map_reference, merged_reference
from speden_hpc.refinement.shots.refit import refit_shots
from speden_hpc.refinement.shots.survey import survey
from speden_hpc.refinement.shots.unknowns import GEOMETRY, SCALE
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings

ITERATIONS = 15
"""Of the density in each cycle. They add up over the cycles."""
FEWEST_SHOTS = 6
"""With fewer, a half of them is no reference for the other."""
MOST_SEARCHES = 2
MENDED = 0.01
"""The share of the free deviance that the cycles must remove for another search to see other data."""
SPOILT = 0.1
"""Where they remove this share, even starts that agreed had fitted the flaw, as with one bright droplet."""
UNJUDGED_CYCLES = 5
"""So many are kept where the free set cannot judge. Judged runs of simulated shots keep about as many."""
LEAST_GAIN = 6.0
"""Of the free set's summed deviance: what fitting noise alone might gain."""
LEAST_SHARE_OF_GAINS = 0.02
"""A cycle that adds less than this to what the earlier ones gained is the last."""
PROVEN = {"junk", "sizes"}
"""All the sampled shots prove these. A few free ones can lose by chance when they are first fitted, so that
cycle is dropped only if it adds `MENDED` to the free deviance."""


@dataclass(frozen=True)
class Cycle:
    fitted: tuple[str, ...]
    against_map: bool
    free_deviance: float
    kept: bool


@dataclass(frozen=True)
class ShotModel:
    """The shots' parameters with the prior that they were fitted under, and how they came about."""

    parameters: ShotParameters
    flaws: Flaws = field(default_factory=Flaws)
    estimate: Estimate | None = None
    """The map that was last refined against them."""
    cycles: tuple[Cycle, ...] = ()

    @classmethod
    def of_scales(cls, scales: Array | None) -> "ShotModel":
        """With nothing else fitted."""
        if scales is None:
            return cls(ShotParameters())
        spreads = Flaws().spreads
        spreads[SCALE] = np.log(scales).std()
        return cls(ShotParameters(scales), Flaws(spreads, scale_centre=float(np.log(scales).mean())))

    def for_half(self, half: int) -> "ShotModel":
        """Without the orientations, sizes and shifts, which is where a shot could learn a map's noise."""
        whole = self.parameters
        parameters = ShotParameters(
            whole.scales, whole.weights, levels=whole.levels, background=whole.background, half=half
        )
        spreads = self.flaws.spreads.copy()
        spreads[GEOMETRY] = 0
        return ShotModel(parameters, replace(self.flaws, spreads=spreads, lost=False))


@dataclass(frozen=True)
class CycleState:
    best: ShotModel
    next: ShotModel
    """Fitted, but not yet judged by the free set."""
    deviances: tuple[float, ...] = ()
    """Of the cycles that were kept."""


MakeReference = Callable[[Dataset, Estimate | None, Store], tuple[Reference, Estimate | None]]


def cleaned(
    data: Dataset, shots: Shots | None, settings: Settings, start: ShotModel, store: Store
) -> tuple[Dataset, ShotModel]:
    """With the flaws that can be fitted without phases, so that the search gets data it can phase."""
    if shots is None or not _has_parameters(shots, settings) or shots.count < FEWEST_SHOTS:
        return data, start
    fit = store.step("shots", _cycles, data, shots, settings, start, _against_other_half)
    if fit is None:
        return data, start
    data = reduce_again(data, shots, fit.parameters, store.poll)
    if settings.resolution is None and fit.flaws.background and fit.parameters.half is None:
        data = to_useful_resolution(data, store)
    return data, fit


def phased(
    data: Dataset,
    shots: Shots | None,
    model: DensityModel,
    priors: Priors,
    settings: Settings,
    fit: ShotModel,
    store: Store,
    starts: Starts | None = None,
) -> tuple[Dataset, ShotModel, FirstMap]:
    """A first map, then cycles against it. If those mend data that the search struggled with, once more."""
    for attempt in range(MOST_SEARCHES):
        here = store.child(f"attempt {attempt + 1}") if attempt else store
        first = first_map(data, model, priors, settings, here, starts)
        if shots is None or not _has_parameters(shots, settings):
            break
        make = partial(_against_map, model, priors, settings)
        start = replace(fit, estimate=first.estimate)
        better = here.step("cycles", _cycles, data, shots, settings, start, make)
        if better is None:
            break
        deviances = [cycle.free_deviance for cycle in better.cycles[len(fit.cycles) :]]
        removed = 1 - min(deviances) / deviances[0] if better.flaws.beyond_scales and deviances[0] > 0 else 0
        fit = replace(better, estimate=None)
        data = reduce_again(data, shots, fit.parameters, store.poll)
        first = replace(first, estimate=better.estimate or first.estimate)
        if first.phases is None or not first.may_be_searched_again:
            break
        if removed <= (SPOILT if has_converged(first.phases, int(first.phases.kept.sum())) else MENDED):
            break
    return data, fit, first


def _has_parameters(shots: Shots, settings: Settings) -> bool:
    return shots.layout == "frames" and shots.count > 1 and settings.shots.cycles > 0


def _against_other_half(data: Dataset, before: Estimate | None, store: Store) -> tuple[Reference, None]:
    return merged_reference(data), None


def _against_map(
    model: DensityModel,
    priors: Priors,
    settings: Settings,
    data: Dataset,
    before: Estimate | None,
    store: Store,
) -> tuple[Reference, Estimate]:
    chosen = Hyperparameters.first(model, settings.refine)
    chosen = replace(chosen, iterations=min(ITERATIONS, chosen.iterations))
    estimate = store.step(
        "density", refine, data.work, model, priors, settings.refine, before, chosen
    ).estimate
    return map_reference(data, model, estimate), estimate


def _cycles(
    data: Dataset, shots: Shots, settings: Settings, start: ShotModel, make: MakeReference, store: Store
) -> ShotModel | None:
    """None if the shots have no flaw. `data` is reduced with the parameters of `start`. Collective."""
    stream = Stream(data.team, shots, store.poll)
    state = store.recall("state", CycleState) or CycleState(start, start)
    while True:
        trial, done = state.next, len(state.deviances)
        now = data if not done else reduce_again(data, shots, trial.parameters, store.poll)
        reference, estimate = make(now, trial.estimate, store.child("state"))
        # From the first rank, since nodes that round differently must still take the same branches.
        found = data.team.broadcast(survey(stream, now, reference, trial.flaws, settings))
        gain = state.deviances[-1] - found.free_deviance if done else np.inf
        # The map takes up much of an error in the scales, so the free set hardly sees them converge.
        only_scales = not (trial.flaws.beyond_scales or found.flaws.beyond_scales)
        if (only_scales or not found.scored_pixels) and done < UNJUDGED_CYCLES:
            gain = np.inf
        elif (done == 1 and _is_asked_for(settings)) or (
            PROVEN & set(trial.flaws.names) - set(state.best.flaws.names)
            and gain > -MENDED * found.free_deviance
        ):
            gain = max(gain, np.finfo(float).tiny)
        needs_scales = reference.is_map and not data.merged and trial.flaws.fits(SCALE)
        if not done and not (found.flaws.beyond_scales or trial.flaws.beyond_scales or needs_scales):
            return None
        cycles = (*trial.cycles, Cycle(trial.flaws.names, reference.is_map, found.free_deviance, gain > 0))
        log.info("%s", _news(cycles[-1], done))
        if gain <= 0:
            return replace(state.best, cycles=cycles)
        best = replace(trial, estimate=estimate, cycles=cycles)
        deviances = (*state.deviances, found.free_deviance)
        enough = max(LEAST_GAIN / max(found.scored_pixels, 1), LEAST_SHARE_OF_GAINS * np.ptp(deviances))
        if (gain < enough and found.flaws.names == trial.flaws.names) or done >= settings.shots.cycles:
            return best
        # With fitted levels, the free set cannot see a leap that goes too far.
        earlier = state.best.parameters.background if done and trial.parameters.levels is None else None
        background = extrapolated(earlier, trial.parameters.background, found.background)
        now = replace(now, parameters=replace(now.parameters, background=background))
        parameters = refit_shots(stream, now, reference, found.flaws)
        del now, reference
        state = CycleState(best, ShotModel(parameters, found.flaws, estimate, cycles), deviances)
        store.keep("state", state)
        store.mark()


def _is_asked_for(settings: Settings) -> bool:
    """A flaw that the user has turned on is fitted even if the free set gains nothing."""
    shots = settings.shots
    return any((shots.background, shots.junk, shots.size, shots.shift, settings.orient.refine))


def _news(cycle: Cycle, number: int) -> str:
    against = "the map" if cycle.against_map else "each other"
    fitted = f", fitting {', '.join(cycle.fitted)}" if cycle.fitted else ""
    ending = "" if cycle.kept else ", which is no gain"
    return (
        f"Shots against {against}, cycle {number}{fitted}: free deviance {cycle.free_deviance:.4f}{ending}."
    )
