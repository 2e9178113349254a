"""Scores of shots at every view and every rotation about the beam, and draws from their posteriors."""

import math
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.simd import WIDE, load_wide, splat_wide, store

VIEWS_AT_ONCE = WIDE
LOWEST_SCORE = -24.0
"""Below the best score. A million rotations at this score hold under 0.01 % of the posterior."""
PEAK_MARGIN = (4.0, 0.2)
"""A peak has a chance within this score of the best, plus this share of the best: a grid point that
misses the top of a peak loses in proportion to its height."""


@compiled
def correlate_rings(model: Array, data: Array, starts: Array, waves: Array, scores: Array) -> None:
    """scores[shot, angle, view]: the circular correlations of a shot's rings with a view's, summed.

    Both are Fourier series. Terms `starts[m]` to `starts[m + 1]` have the angular frequency m, one for
    each ring that reaches it, and the number of frequencies is even. `model` is (blocks, terms, 2,
    VIEWS_AT_ONCE) and `data` is (shots, terms, 2), with the cosine first. `waves` is (angles / 4 + 1,
    frequencies, 2): a quarter of the circle gives the rest by symmetry. The second half of the views in
    `scores` are the mirror images of the model's, whose sines have the other sign.
    """
    blocks, terms = model.shape[0], model.shape[1]
    frequencies = len(starts) - 1
    series = np.zeros(frequencies * 2 * WIDE, np.float32)
    mirrored = np.zeros_like(series)
    zero = load_wide(series, 0)
    for block in range(blocks):
        for shot in range(len(data)):
            for m in range(frequencies):
                cos_cos = cos_sin = sin_cos = sin_sin = zero
                for term in range(starts[m], starts[m + 1]):
                    in_data, in_model = 2 * (shot * terms + term), 2 * WIDE * (block * terms + term)
                    a, b = splat_wide(data, in_data), splat_wide(data, in_data + 1)
                    c, d = load_wide(model, in_model), load_wide(model, in_model + WIDE)
                    cos_cos, cos_sin = cos_cos + c * a, cos_sin + c * b
                    sin_cos, sin_sin = sin_cos + d * a, sin_sin + d * b
                store(series, 2 * m * WIDE, cos_cos + sin_sin)
                store(series, (2 * m + 1) * WIDE, sin_cos - cos_sin)
                store(mirrored, 2 * m * WIDE, cos_cos - sin_sin)
                store(mirrored, (2 * m + 1) * WIDE, zero - sin_cos - cos_sin)
            first = shot * scores.shape[1] * scores.shape[2] + block * WIDE
            _sum_series(series, mirrored, waves, zero, scores, first)


@inlined
def _sum_series(series: Array, mirrored: Array, waves: Array, zero: Any, scores: Array, first: int) -> None:
    """Both at once, so that eight sums keep the processor busy."""
    frequencies = waves.shape[1]
    for angle in range(len(waves)):
        a = b = c = d = e = f = g = h = zero
        for m in range(0, frequencies, 2):
            wave, at = 2 * (angle * frequencies + m), 2 * m * WIDE
            w = splat_wide(waves, wave)
            a, e = a + w * load_wide(series, at), e + w * load_wide(mirrored, at)
            w, at = splat_wide(waves, wave + 1), at + WIDE
            b, f = b + w * load_wide(series, at), f + w * load_wide(mirrored, at)
            w, at = splat_wide(waves, wave + 2), at + WIDE
            c, g = c + w * load_wide(series, at), g + w * load_wide(mirrored, at)
            w, at = splat_wide(waves, wave + 3), at + WIDE
            d, h = d + w * load_wide(series, at), h + w * load_wide(mirrored, at)
        _store_quarters(scores, first, angle, a, b, c, d)
        _store_quarters(scores, first + scores.shape[2] // 2, angle, e, f, g, h)


@inlined
def _store_quarters(
    scores: Array, first: int, angle: int, even_cos: Any, even_sin: Any, odd_cos: Any, odd_sin: Any
) -> None:
    angles, views = scores.shape[1], scores.shape[2]
    even, odd = even_cos - even_sin, odd_cos - odd_sin
    store(scores, first + (angles - angle if angle else 0) * views, even + odd)
    store(scores, first + (angles // 2 - angle) * views, even - odd)
    even, odd = even_cos + even_sin, odd_cos + odd_sin
    store(scores, first + angle * views, even + odd)
    store(scores, first + (angles // 2 + angle) * views, even - odd)


@compiled
def draw_rotations(
    scores: Array,
    log_totals: Array,
    photons: Array,
    log_prior: Array,
    offsets: Array,
    directions: Array,
    neighbourly: float,
    drawn: Array,
    summaries: Array,
    peaks: Array,
) -> None:
    """Draw from each shot's posterior, which is in proportion to exp(scores − photons × log_totals)
    and to the prior of each view.

    `scores` is (shots, angles, views), and is overwritten. Each row of `drawn` gets the flat indices of
    evenly spaced draws that begin at the shot's offset in [0, 1). Each row of `summaries` gets the log of
    the mean likelihood, and the best rotation's probability. Each row of `peaks` gets the flat indices of
    the best rotations whose `directions` are not neighbours, as far as they have a chance, and then −1.
    """
    angles, views = scores.shape[1], scores.shape[2]
    draws = drawn.shape[1]
    highest = np.empty(views, np.float32)
    sums = np.empty(angles)
    for shot in range(len(scores)):
        table = scores[shot]
        count = photons[shot]
        highest[:] = -np.inf
        for angle in range(angles):
            for view in range(views):
                score = table[angle, view] - count * log_totals[angle, view] + log_prior[view]
                table[angle, view] = score
                highest[view] = score if score > highest[view] else highest[view]
        peak = _pick_peaks(table, highest, directions, neighbourly, peaks[shot])
        drawn[shot, :] = peaks[shot, 0]
        for angle in range(angles):
            total = np.float32(0)
            for view in range(views):
                # exp(x) as a polynomial in x/64 raised to the 64th power, because that vectorises.
                x = table[angle, view] - peak
                x = (x if x > np.float32(LOWEST_SCORE) else np.float32(LOWEST_SCORE)) * np.float32(1 / 64)
                x = np.float32(1) + x * (np.float32(1) + x * (np.float32(1 / 2) + x * np.float32(1 / 6)))
                for _ in range(6):
                    x *= x
                table[angle, view] = x
                total += x
            sums[angle] = total
        mass = sums.sum()
        summaries[shot, 0] = peak + math.log(mass / (angles * views))
        summaries[shot, 1] = 1 / mass
        angle = 0
        passed = 0.0
        for draw in range(draws):
            target = (draw + offsets[shot]) * mass / draws
            while angle < angles - 1 and passed + sums[angle] <= target:
                passed += sums[angle]
                angle += 1
            reached = passed
            for view in range(views):
                reached += table[angle, view]
                if reached > target:
                    drawn[shot, draw] = angle * views + view
                    break


@inlined
def _pick_peaks(table: Array, highest: Array, directions: Array, neighbourly: float, peaks: Array) -> Any:
    """Fill `peaks`, using up the `highest` score of each view, and return the best score."""
    views = len(highest)
    best: Any = -np.float32(np.inf)
    peaks[:] = -1
    for place in range(len(peaks)):
        view = 0
        for other in range(views):
            if highest[other] > highest[view]:
                view = other
        if place == 0:
            best = highest[view]
        elif not highest[view] > best - PEAK_MARGIN[0] - PEAK_MARGIN[1] * max(best, 0):
            break
        angle = 0
        for other in range(len(table)):
            if table[other, view] > table[angle, view]:
                angle = other
        peaks[place] = angle * views + view
        x, y, z = directions[0, view], directions[1, view], directions[2, view]
        for other in range(views):
            cosine = x * directions[0, other] + y * directions[1, other] + z * directions[2, other]
            highest[other] = -np.float32(np.inf) if cosine > neighbourly else highest[other]
    return best
