"""From a start to the nearest maximum of a shot's posterior, by Gauss–Newton steps under a Gaussian prior."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.intensity.cube import in_voxels
from speden_hpc.intensity.kernels import Table, likelihood_derivatives
from speden_hpc.shots.unknowns import COUNT, ROTATION, SCALE, SHIFT, levels_of, rotated, warps_of
from speden_hpc.shots.weights import Weighted

MOST_STEPS = 6
LAST_GAIN = 0.5
"""A step that promises less log-likelihood is within a standard error. It is the last, and not checked."""
HOPELESS = 8.0
"""A trial is dropped once it cannot come within this of its shot's best, at three times what it promises."""


@dataclass(frozen=True)
class Trials:
    """T starts. The last three are (T, 8), and an unknown with no spread is held at its centre."""

    rows: Array
    """Which shot each is of."""
    anchors: Array
    """(T, 3, 3): the rotation from which the small one counts."""
    values: Array
    centres: Array
    spreads: Array


@dataclass(frozen=True)
class Maxima:
    rotations: Array
    values: Array
    evidences: Array
    """The log-likelihood, integrated over the geometry. Junk too has a scale and a level: those are free."""
    covariances: Array
    """(T, 3, 3): of the small rotation, in square radians."""


def derivatives(
    data: Weighted, table: Table, rows: Array, rotations: Array, values: Array, count: int = COUNT
) -> tuple[Array, Array, Array]:
    """The log-likelihood, with its gradient and Fisher's information by the first `count` unknowns."""
    found = np.empty(len(rows)), np.empty((len(rows), count)), np.empty((len(rows), count, count))
    factors = np.c_[np.exp(values[:, SCALE]), levels_of(values)]
    single = (np.ascontiguousarray(each, np.float32) for each in (rotations, warps_of(values), factors))
    likelihood_derivatives(table, in_voxels(data.bins.vectors), *single, rows, data.for_kernel, *found)
    return found


def climb(data: Weighted, table: Table, trials: Trials, longest: Array) -> Maxima:
    """No step changes an unknown by more than its entry of `longest`."""
    count = next(
        n for n in (ROTATION.start, ROTATION.stop, SHIFT.start, COUNT) if not trials.spreads[:, n:].any()
    )
    rows, spreads = trials.rows, trials.spreads[:, :count]

    def at(some: Array, units: Array) -> tuple[Array, Array]:
        values = trials.centres[some]
        values[:, :count] += spreads[some] * units
        return rotated(trials.anchors[some], values[:, ROTATION]), values

    def evaluate(some: Array, units: Array) -> list[Array]:
        """In units of the spreads, the prior is a unit Gaussian and what is held needs no special case."""
        value, gradient, information = derivatives(data, table, rows[some], *at(some, units), count)
        curvature = spreads[some, :, None] * information * spreads[some, None] + np.eye(count)
        return [units, value - (units**2).sum(1) / 2, spreads[some] * gradient - units, curvature]

    every = active = np.arange(len(rows))
    offsets = (trials.values - trials.centres)[:, :count]
    state = evaluate(every, np.divide(offsets, spreads, out=np.zeros_like(offsets), where=spreads > 0))
    (units, values, slopes, curvatures), lengths = state, np.ones(len(rows))
    for _ in range(MOST_STEPS):
        steps = lengths[active, None] * np.linalg.solve(curvatures[active], slopes[active, :, None])[..., 0]
        promised, best = (steps * slopes[active]).sum(1) / 2, np.full(len(data.scales), -np.inf)
        np.maximum.at(best, rows, values)
        excess = np.maximum(np.abs(steps * spreads[active] / longest[:count]).max(1), 1)
        steps /= excess[:, None]
        is_last = (promised < LAST_GAIN) & (excess == 1)
        units[active[is_last]] += steps[is_last]
        values[active[is_last]] += promised[is_last]
        going = ~is_last & (values[active] + 3 * promised > best[rows[active]] - HOPELESS)
        active, steps = active[going], steps[going]
        if not len(active):
            break
        there = evaluate(active, units[active] + steps)
        better = there[1] > values[active]
        for column, new in zip(state, there, strict=True):
            column[active[better]] = new[better]
        lengths[active[~better]] /= 3
    free = slice(ROTATION.start)
    volumes = np.linalg.slogdet(curvatures)[1] - np.linalg.slogdet(curvatures[:, free, free])[1]
    covariances = np.zeros((len(rows), 3, 3))
    if count > ROTATION.start:
        scaled = spreads[:, :, None] * np.linalg.inv(curvatures) * spreads[:, None]
        covariances = scaled[:, ROTATION, ROTATION]
    return Maxima(*at(every, units), values + ((units[:, free] ** 2).sum(1) - volumes) / 2, covariances)
