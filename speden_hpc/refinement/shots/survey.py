"""A look at a sample of the shots: how well the free set is predicted, and which flaws should be fitted."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.inputs import count_pixel_values, may_fit_scales
from speden_hpc.reduction.stream import Stream
from speden_hpc.refinement.shots import junk
from speden_hpc.refinement.shots.background import BackgroundSums
from speden_hpc.refinement.shots.fit import FittedFrames, fit_from_present, relocate, suspects
from speden_hpc.refinement.shots.flaws import LEAST_SHARE, Flaws, broad_spreads, fold_estimates, spread_of
from speden_hpc.refinement.shots.frames import PixelFrames, frames_of
from speden_hpc.refinement.shots.kernels import SCORED, log_likelihoods
from speden_hpc.refinement.shots.reference import Reference
from speden_hpc.refinement.shots.unknowns import COUNT, LEVEL, ROTATION, SCALE, SHIFT, SIZE, Unknowns
from speden_hpc.settings.run import Settings

SAMPLED_VALUES = 3_000_000
FEWEST_SAMPLED, MOST_SAMPLED = 80, 2000
"""The sample has about so many pixel values, within these numbers of shots."""
TRIED_SEARCHES = 12
"""Until a lost shot has been found, only so many on each rank are searched for."""
CERTAIN = 15.0
"""Log-odds at which one shot proves a flaw. Junk must also beat the logarithm of the number of shots."""
FEWEST_CERTAIN = 0.25
"""If this share of the shots certainly show what the reference predicts, junk may be the majority."""
POOR_RUNG = 3
"""From this rung of `junk.ERRORS` on, the reference is wrong enough to feign a background, or junk."""
PROOF_PER_PIXEL = 0.5
"""Junk must then have these log-odds for each pixel too, as a bright droplet or a blank does."""


class Rows(NamedTuple):
    """One for each sampled shot."""

    values: Array
    relocated: Array
    gradient: Array
    information: Array
    predicted: Array
    round: Array
    blank: Array
    saturated: Array
    """The log-likelihood of the scored pixels if each were predicted exactly."""
    scored: Array
    """How many they are."""


@dataclass(frozen=True)
class Survey:
    free_deviance: float
    """Per scored pixel, with what was fitted so far."""
    scored_pixels: int
    flaws: Flaws
    """What should be fitted next."""
    background: Array | None
    """The fitted pattern, corrected."""


def shots_to_sample(values_of_a_shot: float) -> int:
    return int(np.clip(SAMPLED_VALUES // max(values_of_a_shot, 1), FEWEST_SAMPLED, MOST_SAMPLED))


def survey(stream: Stream, data: Dataset, reference: Reference, flaws: Flaws, settings: Settings) -> Survey:
    """Collective."""
    shots = stream.shots
    each = max(1, count_pixel_values(shots, data.about.s_max) // shots.count)
    wanted = shots_to_sample(each) * (1 if data.parameters.half is None else 2)
    fitted: list[tuple[PixelFrames, FittedFrames]] = []
    for batch in stream.sample(wanted):
        for frames in frames_of(batch, shots.quantity, data, reference):
            start = Unknowns.of(data.parameters, batch, frames.shots, data.about.size)
            fitted.append((frames, fit_from_present(frames, start, reference, flaws)))
    rung = _likelihoods(_gathered(data, fitted)).typical_rung()
    if settings.orient.refine is not False:
        _search_for_lost(fitted, reference, replace(flaws, rung=rung))
    rows = _gathered(data, fitted)
    by_kind = _likelihoods(rows).by_kind(rung)
    shares = junk.fitted_shares(by_kind)
    is_sound = _is_sound(by_kind, shares)
    good = junk.probabilities(by_kind, shares)[:, junk.SINGLE] > 0.5
    good |= not (is_sound and good.any())
    found = _geometry(rows, by_kind, good, reference, may_fit_scales(shots, settings), settings)
    is_poor = rung >= POOR_RUNG
    proof = CERTAIN + math.log(len(by_kind)) + is_poor * PROOF_PER_PIXEL * each
    found = replace(found, rung=rung, shares=shares if _has_junk(by_kind, shares, proof, settings) else None)
    background = data.parameters.background
    may_show = data.about.counts and (background is not None or not is_poor)
    if settings.shots.background or (settings.shots.background is None and may_show):
        background = _background(stream, data, reference, fitted, rung, shares, is_sound, settings)
    if background is None and shots.detector.background is None:
        found.spreads[LEVEL] = 0
    found = replace(found, background=background is not None)
    return Survey(_free_deviance(rows, by_kind, flaws), int(rows.scored.sum()), found, background)


def _gathered(data: Dataset, fitted: list[tuple[PixelFrames, FittedFrames]]) -> Rows:
    mine = [
        Rows(
            fit.optimum.unknowns.values,
            fit.optimum.unknowns.relocated,
            fit.optimum.linearised.gradient,
            fit.optimum.linearised.information,
            fit.likelihoods.predicted,
            fit.likelihoods.round,
            fit.likelihoods.blank,
            log_likelihoods(frames.counts, frames.counts, frames.folds, junk.SHAPES[0])[:, 1],
            ((frames.folds == SCORED) & (frames.gains > 0)).sum(1),
        )
        for frames, fit in fitted
    ]
    parts = [part for parts in data.team.gather_all(mine) for part in parts]
    return Rows(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _likelihoods(rows: Rows) -> junk.Likelihoods:
    return junk.Likelihoods(rows.predicted, rows.round, rows.blank)


def _search_for_lost(
    fitted: list[tuple[PixelFrames, FittedFrames]], reference: Reference, flaws: Flaws
) -> None:
    left = TRIED_SEARCHES
    for frames, fit in fitted:
        rows = suspects(fit, flaws.rung)[:left]
        relocate(frames, fit, rows, reference, flaws)
        left -= len(rows)


def _geometry(
    rows: Rows,
    by_kind: Array,
    good: Array,
    reference: Reference,
    fit_scales: bool,
    settings: Settings,
) -> Flaws:
    """The spreads of the unknowns among the good shots."""
    broad = broad_spreads(reference.radius)
    centre = np.zeros(COUNT)
    centre[SCALE] = rows.values[good, SCALE].mean()
    estimates, shrinkage = fold_estimates(rows.values - centre, rows.gradient, rows.information, broad)
    # A level that merely follows the scale makes up for an error in the pattern's round part.
    trend = np.c_[np.ones(len(good)), np.exp(rows.values[:, SCALE])]
    for levels in estimates[..., LEVEL.start].T:
        levels -= trend @ np.linalg.lstsq(trend[good], levels[good])[0]
    spreads = np.zeros(COUNT)
    for group, wanted, chosen in (
        (SCALE, None if fit_scales else False, good),
        (LEVEL, False if settings.shots.background is False else None, good),
        (ROTATION, settings.orient.refine, good & ~rows.relocated),
        (SIZE, settings.shots.size, good),
        (SHIFT, settings.shots.shift, good),
    ):
        if wanted is not False and chosen.any():
            centred = group not in (ROTATION, SHIFT)
            spread, is_real = spread_of(estimates[chosen][..., group], shrinkage[chosen][..., group], centred)
            spreads[group] = broad[group] * max(spread, LEAST_SHARE) * bool(wanted or is_real)
    lost = bool((rows.relocated & _is_certain(by_kind)).any())
    return Flaws(spreads, float(centre[SCALE.start]) * bool(spreads[SCALE].any()), lost=lost)


def _is_certain(by_kind: Array) -> Array:
    return by_kind[:, junk.SINGLE] - by_kind[:, 1:].max(1) > CERTAIN


def _is_sound(by_kind: Array, shares: Array) -> bool:
    """Where most shots fit badly and few fit well, it is the reference that is at fault."""
    return bool(shares[junk.SINGLE] > 0.5 or _is_certain(by_kind).mean() > FEWEST_CERTAIN)


def _has_junk(by_kind: Array, shares: Array, proof: float, settings: Settings) -> bool:
    if settings.shots.junk is not None:
        return settings.shots.junk
    worst = (by_kind.max(1) - by_kind[:, junk.SINGLE]).max()
    return _is_sound(by_kind, shares) and bool(worst > proof)


def _background(
    stream: Stream,
    data: Dataset,
    reference: Reference,
    fitted: list[tuple[PixelFrames, FittedFrames]],
    rung: int,
    shares: Array,
    is_sound: bool,
    settings: Settings,
) -> Array | None:
    """None if there is none, or if the shots do not share one detector."""
    detector = stream.shots.detector
    pixels = next(
        pixels for pixels in data.team.gather_all(fitted[0][0].pixels if fitted else None) if pixels
    )
    if data.team.any(any(not np.array_equal(frames.pixels.numbers, pixels.numbers) for frames, _ in fitted)):
        return None
    sums = BackgroundSums(pixels)
    levels = np.zeros(2)
    for frames, fit in fitted:
        kinds = junk.probabilities(fit.likelihoods.by_kind(rung), shares)
        if not is_sound:
            kinds[:, junk.SINGLE] = 1 - kinds[:, junk.BLANK]
        sums.add(frames, fit.optimum, kinds[:, junk.SINGLE], kinds[:, junk.BLANK], junk.SHAPES[rung])
        levels += kinds[:, junk.SINGLE] @ fit.optimum.unknowns.levels, kinds[:, junk.SINGLE].sum()
    correction = sums.correction(data.team, reference.is_map)
    before = data.parameters.background
    if before is None and not (correction.is_certain or settings.shots.background):
        return None
    pattern = np.zeros(len(detector.good)) if before is None else before.copy()
    pattern[pixels.numbers] += np.maximum(correction.change, -pixels.background)
    if data.parameters.levels is None or not reference.is_map:  # merged shots give too low a level
        return pattern
    # The correction goes with the levels as they were fitted here, and the stored ones have a mean of 1.
    total, count = data.team.sum_array(levels)
    return pattern * (total / count if count else 1)


def _free_deviance(rows: Rows, by_kind: Array, flaws: Flaws) -> float:
    """Each shot's kind is judged by its fitted pixels, and its scored ones are predicted by that."""
    single = rows.predicted[:, 0, 1]
    predictions = np.c_[single, rows.predicted[:, junk.JUNK_FROM, 1], rows.round[:, 1], rows.blank[:, 1]]
    predicted = single
    if flaws.shares is not None:
        chances = np.maximum(junk.probabilities(by_kind, flaws.shares), 1e-300)
        predicted = np.logaddexp.reduce(predictions + np.log(chances), axis=1)
    return float(2 * np.sum(rows.saturated - predicted) / max(rows.scored.sum(), 1))
