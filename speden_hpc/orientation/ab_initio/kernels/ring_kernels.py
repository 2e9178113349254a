"""Scores of shots at every view and every rotation about the beam, and draws from their posteriors."""

import math
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.simd import LANES, load, splat, store

VIEWS_AT_ONCE = 2 * LANES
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
    frequencies, 2): a quarter of the circle gives the rest by symmetry.
    """
    blocks, terms = model.shape[0], model.shape[1]
    frequencies = len(starts) - 1
    angles, views = scores.shape[1], scores.shape[2]
    half = angles // 2
    series = np.zeros(frequencies * 4 * LANES, np.float32)
    zero = load(series, 0)
    for block in range(blocks):
        for shot in range(len(data)):
            for m in range(frequencies):
                cos0 = cos1 = sin0 = sin1 = zero
                for term in range(starts[m], starts[m + 1]):
                    a = splat(data, 2 * (shot * terms + term))
                    b = splat(data, 2 * (shot * terms + term) + 1)
                    at = (block * terms + term) * 4 * LANES
                    c0, c1 = load(model, at), load(model, at + LANES)
                    d0, d1 = load(model, at + 2 * LANES), load(model, at + 3 * LANES)
                    cos0 = cos0 + c0 * a + d0 * b
                    cos1 = cos1 + c1 * a + d1 * b
                    sin0 = sin0 + d0 * a - c0 * b
                    sin1 = sin1 + d1 * a - c1 * b
                store(series, 4 * m * LANES, cos0)
                store(series, (4 * m + 1) * LANES, cos1)
                store(series, (4 * m + 2) * LANES, sin0)
                store(series, (4 * m + 3) * LANES, sin1)
            first = shot * angles * views + block * VIEWS_AT_ONCE
            for angle in range(len(waves)):
                even_cos0 = even_cos1 = even_sin0 = even_sin1 = zero
                odd_cos0 = odd_cos1 = odd_sin0 = odd_sin1 = zero
                for m in range(0, frequencies, 2):
                    wave = 2 * (angle * frequencies + m)
                    at = 4 * m * LANES
                    even_cos0 = even_cos0 + splat(waves, wave) * load(series, at)
                    even_cos1 = even_cos1 + splat(waves, wave) * load(series, at + LANES)
                    even_sin0 = even_sin0 + splat(waves, wave + 1) * load(series, at + 2 * LANES)
                    even_sin1 = even_sin1 + splat(waves, wave + 1) * load(series, at + 3 * LANES)
                    odd_cos0 = odd_cos0 + splat(waves, wave + 2) * load(series, at + 4 * LANES)
                    odd_cos1 = odd_cos1 + splat(waves, wave + 2) * load(series, at + 5 * LANES)
                    odd_sin0 = odd_sin0 + splat(waves, wave + 3) * load(series, at + 6 * LANES)
                    odd_sin1 = odd_sin1 + splat(waves, wave + 3) * load(series, at + 7 * LANES)
                for at, even_cos, even_sin, odd_cos, odd_sin in (
                    (first, even_cos0, even_sin0, odd_cos0, odd_sin0),
                    (first + LANES, even_cos1, even_sin1, odd_cos1, odd_sin1),
                ):
                    even, odd = even_cos - even_sin, odd_cos - odd_sin
                    store(scores, at + (angles - angle if angle else 0) * views, even + odd)
                    store(scores, at + (half - angle) * views, even - odd)
                    even, odd = even_cos + even_sin, odd_cos + odd_sin
                    store(scores, at + angle * views, even + odd)
                    store(scores, at + (half + angle) * views, even - odd)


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
