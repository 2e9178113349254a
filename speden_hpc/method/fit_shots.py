"""Macrocycles: fit every shot to an intensity and reduce the shots again, for as long as that gains.

Before there are phases, the intensity is that of the other half of the shots. Afterwards it is the map's,
and each cycle refines the map too.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

from speden_hpc.intensity.intensity import Intensity
from speden_hpc.intensity.sources import map_intensity, merged_intensity
from speden_hpc.optimise.improve import Losses, gains, improve
from speden_hpc.reconstruction import Cycle, FittedShots, Merged, Phased
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.for_search import for_trials
from speden_hpc.reduction.inputs import may_fit_scales
from speden_hpc.reduction.reduce import reduce_again, to_useful_resolution
from speden_hpc.reduction.stream import Stream
from speden_hpc.refinement.refine import Hyperparameters, refine
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.shots.refit import refitted
from speden_hpc.shots.survey import Sample, Survey
from speden_hpc.shots.unknowns import SCALE

T = TypeVar("T", bound=Merged)

ITERATIONS = 15
"""Of the density in each cycle. They add up over the cycles."""
CONVERGED = 0.1
"""The cycles end when one adds less than this share of what they have gained. Thousands of shots prove gains
that are far too small to change a map."""
FEWEST_SHOTS = 6
"""With fewer, a half of them is no reference for the other."""


def fit_shots(now: T, store: Store) -> T:
    """Against the map if there is one. Sound shots are left as they are. Collective."""
    shots, settings, has_map = now.shots, now.settings, isinstance(now, Phased)
    if shots is None or shots.layout != "frames" or shots.count < 2:
        return now
    if now.series is not None and not has_map:  # neighbouring tilts are no reference for each other
        return now
    needs_scales = not has_map and now.data.merged and may_fit_scales(shots, settings)
    if not (needs_scales or (settings.shots.cycles and (has_map or shots.count >= FEWEST_SHOTS))):
        return now
    cycles = _Cycles(now, Stream(now.data.team, shots, store.poll))
    fit = store.step("cycles" if has_map else "shots", cycles.run)
    if fit is None:
        return now
    data = cycles.data_of(fit)
    if isinstance(now, Phased):
        return replace(now, data=data, fit=replace(fit, estimate=None), estimate=fit.estimate or now.estimate)
    if settings.resolution is None and fit.flaws.background and now.inherited is None:
        data = to_useful_resolution(data, store)
    return replace(now, data=data, fit=fit)


class _Cycles:
    """Keeps the data and the intensity of the latest fit, which a checkpoint does not hold."""

    def __init__(self, start: Merged, stream: Stream) -> None:
        self._start = start
        self._stream = stream
        self._data: tuple[FittedShots, Dataset] | None = start.fit, start.data
        self._intensity: tuple[FittedShots, Intensity] | None = None

    def run(self, store: Store) -> FittedShots | None:
        """None if nothing was tried."""
        start, asked = self._start, self._start.settings.shots
        first = store.recall("now", FittedShots)
        if first is None:
            estimate = start.estimate if isinstance(start, Phased) else None
            first = self._judged(replace(start.fit, estimate=estimate), store.child("trial"))
            store.forget("trial")
            first = first.after(first, True)
            is_forced = asked.background or asked.junk or asked.size or asked.shift
            if estimate is None and (is_forced or start.settings.orient.refine):
                first = replace(first, losses=Losses.unjudged())
            store.keep("now", first)
        # With no cycles asked for, there are still two rounds of scales.
        most = asked.cycles or 2
        if start.orientations is not None and not isinstance(start, Phased):
            most = 1  # they were fitted to each other as they were found
        fit = improve(first, [self._cycle], most, store)
        return fit if len(fit.cycles) > len(start.fit.cycles) + 1 else None

    def data_of(self, fit: FittedShots) -> Dataset:
        if self._data is None or not _is_same(self._data[0], fit):
            self._data = None
            self._data = fit, reduce_again(self._start.data, self._stream, fit.table)
        return self._data[1]

    def _cycle(self, now: FittedShots, store: Store) -> FittedShots | None:
        if _has_converged(now.cycles[len(self._start.fit.cycles) :]):
            return None
        if "fitted" not in store:
            found = self._sample.surveyed(self._scored(now)[0], now.table, now.flaws)
            if not self._promises(now, found):
                return None
            table = refitted(
                self._sample,
                found,
                now.table,
                self._start.settings.orient.refine is not False,
                store.child("fitted"),
            )
            store.keep("fitted", replace(now, table=table, flaws=found.flaws))
        trial = self._judged(store.recall("fitted", FittedShots) or now, store)
        against = "each other" if trial.estimate is None else "the map"
        ending = "" if gains(trial.losses, now.losses) else ", which is no gain"
        names = ", ".join(trial.flaws.names) or "nothing"
        log.info(
            "Shots against %s, fitting %s: a deviance of %.4f%s.",
            against,
            names,
            2 * trial.losses.mean,
            ending,
        )
        return trial

    def _promises(self, now: FittedShots, found: Survey) -> bool:
        """Whether the sample gives a reason to fit all the shots."""
        flaws, start = found.flaws, self._start
        if flaws.beyond_scales or now.flaws.beyond_scales:
            is_other = flaws.names != now.flaws.names or (
                not flaws.grid and (flaws.spreads > 1.25 * now.flaws.spreads).any()
            )
            # A map holds all the shots, so it places found ones better than half of them could.
            is_other |= bool(flaws.grid) and sum(cycle.against_map for cycle in now.cycles) == 1
            return bool(is_other) or found.moves_background or gains(found.losses, now.losses)
        # Many shots give good scales without a map, and few shots do not.
        if not flaws.fits(SCALE) or flaws.grid or found.intensity.is_map == start.data.merged:
            return False
        # A map gains only once it has followed, and first scales only once they have their prior.
        if found.intensity.is_map or not now.flaws.fits(SCALE):
            return True
        so_far = now.cycles[len(start.fit.cycles)].free_deviance / 2 - now.losses.mean
        return gains(found.losses, now.losses) and now.losses.mean - found.losses.mean >= CONVERGED * so_far

    def _judged(self, fit: FittedShots, store: Store) -> FittedShots:
        start = self._start
        if isinstance(start, Phased):
            chosen = Hyperparameters.first(start.model, start.settings.refine)
            chosen = replace(chosen, iterations=min(ITERATIONS, chosen.iterations))
            arguments = for_trials(self.data_of(fit).work), start.model, start.priors, start.settings.refine
            fit = replace(
                fit, estimate=store.step("density", refine, *arguments, fit.estimate, chosen).estimate
            )
        self._intensity = None
        return replace(fit, losses=self._scored(fit)[1])

    def _scored(self, fit: FittedShots) -> tuple[Intensity, Losses]:
        if self._intensity is not None and _is_same(self._intensity[0], fit):
            return self._intensity[1], fit.losses
        start, data, photon = self._start, self.data_of(fit), self._sample.source.photon
        if isinstance(start, Phased) and fit.estimate is not None:
            intensity = map_intensity(data, start.model, fit.estimate, photon)
        else:
            intensity = merged_intensity(data, photon)
        intensity, losses = self._sample.scored(intensity, fit.table)
        self._intensity = fit, intensity
        return intensity, losses

    @cached_property
    def _sample(self) -> Sample:
        start, settings = self._start, self._start.settings
        if start.series is not None:  # which has a background of its own
            settings = settings.with_shots(background=False)
        if not (start.data.about.friedel or isinstance(start, Phased) or settings.shots.shift):
            # Merged shots are taken to obey Friedel's law, and a shift would stand in for what breaks it.
            settings = settings.with_shots(shift=False)
        return Sample(self._stream, start.data.split, start.data.about.s_max, settings)


def _has_converged(cycles: Sequence[Cycle]) -> bool:
    if len(cycles) < 3 or cycles[-1].fitted != cycles[-2].fitted:
        return False
    first, before, last = (cycles[k].free_deviance for k in (0, -2, -1))
    return before - last < CONVERGED * (first - last)


def _is_same(one: FittedShots, other: FittedShots) -> bool:
    """A store hands back the very arrays that it was given. Every rank answers alike."""
    mine, theirs = vars(one.table).values(), vars(other.table).values()
    return all(column is same for column, same in zip(mine, theirs, strict=True))
