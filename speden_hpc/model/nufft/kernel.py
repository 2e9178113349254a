"""The observation pass: sample the transform, form the residual, scatter it back.

The four planes that an observation touches are held interleaved in a tile, (row, column, plane), with plane p
in place p mod 4. So its 64 complex neighbours are eight vectors: a left and a right pair of columns in each
of four rows. Observations come sorted by row and are taken in batches: each of the three steps runs over a
whole batch, whose cells stay in the cache between them.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.logarithm import log
from speden_hpc.base.jit.simd import WIDE, at, load_wide, pair_wide, shuffler, splat_wide, store, sum_pairs

TAPS = 4
DEGREE = 4
"""Of the polynomials that give the taps' weights from the position within a cell."""
BATCH = 128
CELL = 2 * TAPS
"""Real numbers in a tile for each cell of a plane."""
SPARE_FRACTIONS = WIDE // 3
"""Rows after the last observation's, since a whole vector is loaded to get three fractions."""


class Step(IntEnum):
    """What happens between sampling and scattering, and what the three columns of numbers mean."""

    SAMPLE = 0
    """Write F into `field`; scatter nothing."""
    SPREAD = 1
    """Scatter `field`."""
    AMPLITUDE = 2
    """Columns Fo, w. Cost ½ Σ w (|F| − Fo)²."""
    POISSON = 3
    """Columns count N, exposure E, background b. Cost Σ μ − N − N ln(μ/N), with μ = E|F|² + b."""
    ADMM = 4
    """Columns Fo, w, stiffness; `field` is the multiplier. One step of the search: see phasing/admm.py."""


def weight_tables(taps: Array, dtype: Any) -> Array:
    """From `taps` (DEGREE + 1, TAPS), the polynomials for a vector of weights: of planes, rows and columns.

    There is a table for each place in the tile that the first plane can have.
    """
    return np.array([np.c_[np.roll(taps, place, 1), taps, taps, 0 * taps] for place in range(TAPS)], dtype)


_by_axis = shuffler([0] * 4 + [1] * 4 + [2] * 8)
_of_planes = shuffler([0, 0, 1, 1, 2, 2, 3, 3] * 2)
_of_left_columns = shuffler([8] * 8 + [9] * 8)
_of_right_columns = shuffler([10] * 8 + [11] * 8)


@inlined
def _of_row(taps: Array, observation: int, row: int) -> Any:
    return splat_wide(taps, observation * WIDE + TAPS + row)


@inlined
def _weigh(table: Array, fractions: Array, taps: Array) -> None:
    """For each observation, the weights of the four planes, rows and columns."""
    c4, c3, c2 = load_wide(table, 0), load_wide(table, WIDE), load_wide(table, 2 * WIDE)
    c1, c0 = load_wide(table, 3 * WIDE), load_wide(table, 4 * WIDE)
    for i in range(len(fractions)):
        t = _by_axis(load_wide(fractions, 3 * i))
        store(taps, i * WIDE, (((c4 * t + c3) * t + c2) * t + c1) * t + c0)


@inlined
def _gather(tile: Array, row: int, cells: Array, taps: Array, real: Array, imag: Array) -> None:
    for i in range(len(cells)):
        first = CELL * cells[i]
        left = _of_row(taps, i, 0) * load_wide(tile, first)
        right = _of_row(taps, i, 0) * load_wide(tile, first + WIDE)
        for j in range(1, TAPS):
            left = left + _of_row(taps, i, j) * load_wide(tile, first + j * row)
            right = right + _of_row(taps, i, j) * load_wide(tile, first + j * row + WIDE)
        weights = load_wide(taps, i * WIDE)
        total = left * _of_left_columns(weights) + right * _of_right_columns(weights)
        real[i], imag[i] = sum_pairs(total * _of_planes(weights))


@inlined
def _scatter(tile: Array, row: int, cells: Array, taps: Array, real: Array, imag: Array) -> None:
    """Stores set the pace, so two observations of one cell are added up first."""
    i = 0
    while i < len(cells):
        first = CELL * cells[at(i)]
        left, right = _shares(taps, i, real, imag)
        if i + 1 < len(cells) and cells[at(i + 1)] == cells[at(i)]:
            next_left, next_right = _shares(taps, i + 1, real, imag)
            for j in range(TAPS):
                a, b, to = _of_row(taps, i, j), _of_row(taps, i + 1, j), first + j * row
                store(tile, to, load_wide(tile, to) + a * left + b * next_left)
                store(tile, to + WIDE, load_wide(tile, to + WIDE) + a * right + b * next_right)
            i += 2
        else:
            for j in range(TAPS):
                a, to = _of_row(taps, i, j), first + j * row
                store(tile, to, load_wide(tile, to) + a * left)
                store(tile, to + WIDE, load_wide(tile, to + WIDE) + a * right)
            i += 1


@inlined
def _shares(taps: Array, i: int, real: Array, imag: Array) -> tuple[Any, Any]:
    weights = load_wide(taps, i * WIDE)
    value = pair_wide(real[at(i)], imag[at(i)]) * _of_planes(weights)
    return value * _of_left_columns(weights), value * _of_right_columns(weights)


@inlined
def _enter(tile: Array, place: int, plane: Array, window: Array) -> None:
    for row in range(window[0], window[2]):
        for column in range(window[1], window[3]):
            tile[at(row), at(column), at(place)] = plane[at(row), at(column)]


@inlined
def _leave(tile: Array, place: int, plane: Array, window: Array) -> None:
    for row in range(window[0], window[2]):
        for column in range(window[1], window[3]):
            plane[at(row), at(column)] = tile[at(row), at(column), at(place)]
            tile[at(row), at(column), at(place)] = 0


@inlined
def _amplitude(real: Array, imag: Array, observed: Array, weight: Array, tiny: float) -> float:
    cost = 0.0
    for i in range(len(observed)):
        x = real[i] + tiny  # F = 0 takes the phase 0
        modulus = np.sqrt(x * x + imag[i] * imag[i])
        excess = modulus - observed[i]
        pull = weight[i] * excess
        cost += pull * excess
        real[i] = x * (pull / max(modulus, tiny))
        imag[i] *= pull / max(modulus, tiny)
    return 0.5 * cost


@inlined
def _poisson(
    real: Array, imag: Array, counts: Array, exposure: Array, background: Array, ratio: Array, tiny: float
) -> float:
    one = real.dtype.type(1)
    for i in range(len(counts)):
        expected = exposure[i] * (real[i] * real[i] + imag[i] * imag[i]) + background[i] + tiny
        pull = (exposure[i] + exposure[i]) * (one - counts[i] / expected)
        real[i] *= pull
        imag[i] *= pull
        ratio[i] = expected
    cost = 0.0
    for i in range(len(counts)):
        count = np.float64(counts[i])
        quotient = ratio[i] / (count if count > 0 else 1.0)
        cost += ratio[i] - count - count * log(quotient)
    return cost


@inlined
def _admm(
    real: Array,
    imag: Array,
    observed: Array,
    weight: Array,
    stiffness: Array,
    dual_real: Array,
    dual_imag: Array,
    tiny: float,
) -> float:
    one, two = real.dtype.type(1), real.dtype.type(2)
    cost = 0.0
    for i in range(len(observed)):
        excess = np.sqrt(real[i] * real[i] + imag[i] * imag[i]) - observed[i]
        cost += weight[i] * excess * excess
        x, y = real[i] + dual_real[i] + tiny, imag[i] + dual_imag[i]
        modulus = max(np.sqrt(x * x + y * y), tiny)
        stiff = stiffness[i]
        root = np.sqrt(modulus * modulus + stiff * (two + stiff) * observed[i] * observed[i])
        rest = one - (modulus + root) / ((two + stiff) * modulus)
        real[i] = weight[i] * (two * rest * x - dual_real[i])
        imag[i] = weight[i] * (two * rest * y - dual_imag[i])
        dual_real[i], dual_imag[i] = rest * x, rest * y
    return 0.5 * cost


@compiled
def sweep(
    step: int,
    ring: Array,
    gradient: Array,
    tiles: Array,
    first: int,
    last: int,
    needed: Array,
    starts: Array,
    cells: Array,
    fractions: Array,
    tables: Array,
    columns: Array,
    field: Array,
) -> float:
    """Take planes `first` to `last` into the tile; return the cost of the observations that they complete.

    Plane p is `ring[p % len(ring)]`, of which only the window `needed[p]` is used. It completes those whose
    first tap lies in plane q = p − 3, which are `starts[q]` to `starts[q + 1]`. `cells` holds their flat
    offsets in a plane, and `fractions` their places in a cell. Plane q of `gradient`, a ring too, is then
    written, unless it has no planes. `tiles` carries the values and the gradient from call to call.
    """
    slots, row, dtype = len(ring), CELL * ring.shape[2], tables.dtype
    values, pulls = tiles[0].view(dtype), tiles[1].view(dtype)
    taps = np.empty(WIDE * BATCH, dtype)
    real, imag, spare = np.empty(BATCH, dtype), np.empty(BATCH, dtype), np.empty(BATCH, dtype)
    tiny = dtype.type(1e-15)
    observed = columns[0]
    weight = columns[1]  # for counts, the exposure
    last_column = columns[len(columns) - 1]  # for counts, the background; for ADMM, the stiffness
    cost = 0.0
    for newest in range(first, last):
        if step != Step.SPREAD and newest < len(needed):
            _enter(tiles[0], newest % TAPS, ring[newest % slots], needed[newest])
        plane = newest - TAPS + 1
        if not 0 <= plane < len(needed):
            continue
        for a in range(starts[plane], starts[plane + 1], BATCH):
            b = min(a + BATCH, starts[plane + 1])
            _weigh(tables[plane % TAPS], fractions[a:b], taps)
            if step != Step.SPREAD:
                _gather(values, row, cells[a:b], taps, real, imag)
            if step == Step.SAMPLE:
                for i in range(b - a):
                    field[0, a + i], field[1, a + i] = real[i], imag[i]
                continue
            if step == Step.SPREAD:
                for i in range(b - a):
                    real[i], imag[i] = field[0, a + i], field[1, a + i]
            elif step == Step.AMPLITUDE:
                cost += _amplitude(real, imag, observed[a:b], weight[a:b], tiny)
            elif step == Step.POISSON:
                cost += _poisson(real, imag, observed[a:b], weight[a:b], last_column[a:b], spare, tiny)
            else:
                cost += _admm(
                    real,
                    imag,
                    observed[a:b],
                    weight[a:b],
                    last_column[a:b],
                    field[0, a:b],
                    field[1, a:b],
                    tiny,
                )
            if len(gradient):
                _scatter(pulls, row, cells[a:b], taps, real, imag)
        if len(gradient):
            _leave(tiles[1], plane % TAPS, gradient[plane % slots], needed[plane])
    return cost
