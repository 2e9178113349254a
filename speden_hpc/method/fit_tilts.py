"""The cycles of a tilt series: its few flaws are fitted to the map, and the map to the frames again."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.diffraction.shots import Shots
from speden_hpc.method.fit_shots import ITERATIONS
from speden_hpc.method.phase import may_search_again, phase
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.split import Split
from speden_hpc.optimise.improve import Losses
from speden_hpc.reconstruction import Phased, TiltSeries
from speden_hpc.reduction.inputs import may_fit_scales
from speden_hpc.reduction.reduce import reduce_again
from speden_hpc.reduction.stream import Stream
from speden_hpc.refinement.refine import Hyperparameters, refine
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings
from speden_hpc.tilts.against_map import Background, Freedom, TiltFitter
from speden_hpc.tilts.first_guess import first_guess
from speden_hpc.tilts.series import Tilts, series_of

SETTLED = 0.004
"""Of the loss. The map's own iterations go on gaining about this much in a cycle."""
FEWEST_CYCLES = 3
"""In which the steps gather speed."""
STILL = 0.005
"""Shannon pixels by which a cycle moves the edge of the data."""
AMISS = 0.2
"""Of the loss. Bright, sound frames gain half of this from a flux that is mended by one per cent."""
LEAST_GAIN = 0.1
"""Of the loss, that a freer background must take off. Its many levels take up a little of any map's error."""


@dataclass(frozen=True)
class Fitted:
    tilts: Tilts
    estimate: Estimate
    losses: Losses
    before: Tilts | None = None


def first_tilts(shots: Shots, settings: Settings, split: Split, store: Store) -> TiltSeries | None:
    """None for other shots, and in a run that an earlier release has begun to read. Collective."""
    if "sums" in store and "first tilts" not in store:
        return None
    if (series := store.team.on_root(lambda: series_of(shots, settings))) is None:
        return None

    def guess(store: Store) -> Tilts:
        fits_flux = may_fit_scales(shots, settings)
        tilts = store.team.on_root(
            lambda: first_guess(shots, series, split, fits_flux, settings.shots.background)
        )
        free = _freedom(shots, settings)
        return replace(tilts, shift=tilts.shift * free.centre, lean=tilts.lean * free.axis)

    return TiltSeries(shots, series, store.step("first tilts", guess))


def fit_tilts(now: Phased, store: Store) -> Phased:
    """With a second search, if the first had seen the frames much amiss. Collective."""
    if now.series is None or now.inherited is not None:
        return now
    now, mended = _cycles(now, store.child("tilts"))
    if mended > AMISS and may_search_again(now.phases):
        log.info("The frames fit much better now, so the search is made again.")
        again = store.child("tilts again")
        now = _cycles(phase(now, now.model, now.priors, again), again)[0]
    return now


def _freedom(shots: Shots, settings: Settings) -> Freedom:
    return Freedom(
        may_fit_scales(shots, settings),
        settings.shots.shift is not False,
        settings.orient.refine is not False,
    )


def _with(now: Phased, tilts: Tilts, store: Store) -> Phased:
    assert now.series is not None
    series = replace(now.series, tilts=tilts)
    data = replace(now.data, split=series.shifted(now.data.split))
    data = reduce_again(data, Stream(data.team, series.shots, store.poll), now.fit.table)
    return replace(now, series=series, shots=series.shots, data=data)


def _cycles(now: Phased, store: Store) -> tuple[Phased, float]:
    """With the share of the loss that they have taken off."""
    series, settings = now.series, now.settings
    assert series is not None
    fitter = TiltFitter(series.given, series.stated, now.data, now.model, _freedom(series.given, settings))
    chosen = Hyperparameters.first(now.model, settings.refine)
    chosen = replace(chosen, iterations=min(ITERATIONS, chosen.iterations))

    def refined(tilts: Tilts, start: Estimate, store: Store) -> Fitted:
        data = _with(now, tilts, store).data.work
        estimate = refine(data, now.model, now.priors, settings.refine, start, chosen, store).estimate
        return Fitted(tilts, estimate, fitter.losses(tilts, estimate))

    def cycle(background: Background, fit: Fitted, store: Store) -> Fitted:
        tilts = fitter.refitted(fit.tilts, fit.estimate, background, fit.before)
        trial = refined(tilts, fit.estimate, store)
        log.info("Tilts against the map, with %s background: a loss of %.4f.", background, trial.losses.mean)
        return replace(trial, before=fit.tilts)

    def settled(background: Background, fit: Fitted, store: Store) -> Fitted:
        """The tuning set is slow to feel a lean, so the cycles go on while the axis moves."""
        fit = store.recall("now", Fitted) or replace(fit, before=None)
        for number in range(store.remember("done", lambda: 0), settings.shots.cycles):
            fit, last = cycle(background, fit, store.child("trial")), fit
            moved = (
                np.linalg.norm(fit.tilts.lean - last.tilts.lean) * now.data.about.size * now.data.about.s_max
            )
            is_settled = moved < STILL and fit.losses.mean > (1 - SETTLED) * last.losses.mean
            store.forget("trial")
            if (number >= FEWEST_CYCLES and is_settled) or fit.losses.mean > 2 * last.losses.mean:
                break
            store.keep("now", fit)
            store.keep("done", number + 1)
        return fit

    first = store.step("first", refined, series.tilts, now.estimate)
    kinds: list[Background] = ["no", "a smooth", "a free"]
    begun = kinds[series.tilts.background is not None]
    found = {begun: store.step(begun, settled, begun, first)}
    for kind in {None: kinds, True: kinds[1:], False: kinds[:1]}[settings.shots.background]:
        # One cycle shows whether another kind is in the running.
        if kind != begun:
            found[kind] = store.step(f"{kind} once", cycle, kind, replace(found[begun], before=None))
    least = min(each.losses.mean for each in found.values())
    kind = next(
        each for each in kinds if each in found and (1 - LEAST_GAIN) * found[each].losses.mean <= least
    )
    best = store.step(kind, settled, kind, found[kind])
    # The first loss is also that of a rougher map, and the second that of a map made for other flaws.
    amiss = min(first.losses.mean, fitter.losses(series.tilts, best.estimate).mean)
    mended = 1 - best.losses.mean / (amiss or 1)
    return replace(_with(now, best.tilts, store), estimate=best.estimate), mended
