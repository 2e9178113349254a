"""The observation pass: sample the transform, form the residual, scatter it back.

Planes of the transform are complex, seen here as flat real arrays, so that the four neighbours
along the last axis are one vector. Observations come sorted by cell and are taken in batches:
each of the three steps runs over a whole batch, whose cells stay in the cache between them.
"""

from enum import IntEnum

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.logarithm import log
from speden_hpc.base.jit.simd import LANES, load, pair, splat, store, sum_pairs

TAPS = 4
DEGREE = 4
"""Of the polynomials that give the taps' weights from the position within a cell."""
BATCH = 128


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


@inlined
def _weigh(table: Array, fractions: Array, taps: Array) -> None:
    """For each observation and axis, the four taps' weights, each twice over."""
    c4, c3, c2, c1, c0 = load(table, 0), load(table, 8), load(table, 16), load(table, 24), load(table, 32)
    for i in range(fractions.size):
        t = splat(fractions, i)
        store(taps, i * LANES, (((c4 * t + c3) * t + c2) * t + c1) * t + c0)


@inlined
def _gather(
    planes: Array, bases: Array, row: int, cells: Array, taps: Array, real: Array, imag: Array
) -> None:
    base0, base1, base2, base3 = bases[0], bases[1], bases[2], bases[3]
    for i in range(len(cells)):
        at = 3 * i * LANES
        across = splat(taps, at + 8), splat(taps, at + 10), splat(taps, at + 12), splat(taps, at + 14)
        cell = cells[i]
        total = (
            splat(taps, at) * _rows(planes, base0 + cell, row, across)
            + splat(taps, at + 2) * _rows(planes, base1 + cell, row, across)
            + splat(taps, at + 4) * _rows(planes, base2 + cell, row, across)
            + splat(taps, at + 6) * _rows(planes, base3 + cell, row, across)
        )
        real[i], imag[i] = sum_pairs(total * load(taps, at + 16))


@inlined
def _rows(planes: Array, at: int, row: int, across):  # type: ignore[no-untyped-def]
    return (
        across[0] * load(planes, at)
        + across[1] * load(planes, at + row)
        + across[2] * load(planes, at + 2 * row)
        + across[3] * load(planes, at + 3 * row)
    )


@inlined
def _scatter(
    gradient: Array, bases: Array, row: int, cells: Array, taps: Array, real: Array, imag: Array
) -> None:
    starts = bases[0], bases[1], bases[2], bases[3]
    for i in range(len(cells)):
        at = 3 * i * LANES
        across = splat(taps, at + 8), splat(taps, at + 10), splat(taps, at + 12), splat(taps, at + 14)
        line = pair(real[i], imag[i]) * load(taps, at + 16)
        cell = cells[i]
        for plane in range(TAPS):
            share = line * splat(taps, at + 2 * plane)
            for j in range(TAPS):
                to = starts[plane] + cell + j * row
                store(gradient, to, load(gradient, to) + across[j] * share)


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
    first: int,
    last: int,
    starts: Array,
    cells: Array,
    fractions: Array,
    table: Array,
    columns: Array,
    field: Array,
) -> float:
    """Pass over the observations whose first tap lies in planes `first` to `last`; return their cost.

    Plane p is `ring[p % len(ring)]`, and likewise in `gradient`. Its observations are `starts[p]` to
    `starts[p + 1]`; `cells` holds their flat offsets in a plane, `fractions` their places in a cell.
    Nothing is scattered if `gradient` has no planes.
    """
    slots, rows, row = ring.shape
    taps = np.empty(3 * LANES * BATCH, ring.dtype)
    real, imag, spare = np.empty(BATCH, ring.dtype), np.empty(BATCH, ring.dtype), np.empty(BATCH, ring.dtype)
    bases = np.empty(TAPS, np.int64)
    tiny = ring.dtype.type(1e-15)
    observed = columns[0]
    weight = columns[1]  # for counts, the exposure
    last_column = columns[len(columns) - 1]  # for counts, the background; for ADMM, the stiffness
    cost = 0.0
    for plane in range(first, last):
        for tap in range(TAPS):
            bases[tap] = (plane + tap) % slots * rows * row
        for a in range(starts[plane], starts[plane + 1], BATCH):
            b = min(a + BATCH, starts[plane + 1])
            _weigh(table, fractions[a:b], taps)
            if step != Step.SPREAD:
                _gather(ring, bases, row, cells[a:b], taps, real, imag)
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
                _scatter(gradient, bases, row, cells[a:b], taps, real, imag)
    return cost
