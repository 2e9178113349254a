"""From rotations on a grid to the nearest maxima of the likelihood, by damped Newton steps."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.orientation.ab_initio.intensity import in_voxels
from speden_hpc.orientation.ab_initio.kernels.slice_kernels import likelihood_derivatives

MOST_STEPS = 6
SMALLEST_GAIN = 0.1
"""A trial is finished once a step promises less than this in log-likelihood."""
HOPELESS = 8.0
"""A trial is dropped once it cannot come within this of its shot's best, at three times what it promises."""
LEVEL_SPREAD = 0.2
"""The prior's standard deviation of a shot's background level, whose mean is 1."""


@dataclass(frozen=True)
class Maxima:
    """One for each trial."""

    rotations: Array
    factors: Array
    """(T, 2): the scale and the background level."""
    likelihoods: Array
    covariances: Array
    """(T, 3, 3): of a small rotation in the particle's frame, in square radians."""


def climb(
    whole: Array,
    mean: Array,
    vectors: Array,
    data: Array,
    rows: Array,
    rotations: Array,
    factors: Array,
    reach: float,
) -> Maxima:
    """Trial t starts from `rotations[t]` and `factors[t]`, and no step is longer than `reach` radians.

    `data[rows[t]]` is (4, P): its counts, weights, exposures and background.
    """
    voxels = in_voxels(vectors)

    def evaluate(trials: Array, rotations: Array, factors: Array) -> tuple[Array, Array, Array]:
        found = np.empty(len(trials)), np.empty((len(trials), 5)), np.empty((len(trials), 5, 5))
        single = rotations.astype(np.float32)
        likelihood_derivatives(
            whole, mean, voxels, single, rows[trials], data, factors.astype(np.float32), *found
        )
        value, gradient, curvature = found
        value -= 0.5 * ((factors[:, 1] - 1) / LEVEL_SPREAD) ** 2
        gradient[:, 4] -= (factors[:, 1] - 1) / LEVEL_SPREAD**2
        curvature += np.diag([reach**-2] * 3 + [0, LEVEL_SPREAD**-2])
        curvature[:, 3, 3] += factors[:, 0] ** -2
        return value, gradient, curvature

    rotations, factors = rotations.copy(), factors.copy()
    active = np.arange(len(rows))
    values, gradients, curvatures = evaluate(active, rotations, factors)
    lengths = np.ones(len(rows))
    for _ in range(MOST_STEPS):
        steps = np.linalg.solve(curvatures[active], gradients[active, :, None])[..., 0]
        promised = 0.5 * lengths[active] * (steps * gradients[active]).sum(1)
        best = np.full(len(data), -np.inf)
        np.maximum.at(best, rows, values)
        going = (promised > SMALLEST_GAIN) & (values[active] + 3 * promised > best[rows[active]] - HOPELESS)
        active, steps = active[going], steps[going]
        if not len(active):
            break
        steps *= (lengths[active] / np.maximum(np.linalg.norm(steps[:, :3], axis=1) / reach, 1))[:, None]
        moved = rotated(rotations[active], steps[:, :3])
        changed = np.maximum(factors[active] + steps[:, 3:], factors[active] / 4)
        value, gradient, curvature = evaluate(active, moved, changed)
        better = value > values[active]
        taken = active[better]
        rotations[taken] = moved[better]
        factors[taken] = changed[better]
        values[taken] = value[better]
        gradients[taken] = gradient[better]
        curvatures[taken] = curvature[better]
        lengths[active[~better]] /= 3
    return Maxima(rotations, factors, values, np.linalg.inv(curvatures)[:, :3, :3])


def rotated(rotations: Array, small: Array) -> Array:
    """The rotations that sample the particle at s + small × s, where these sampled it at s."""
    return rotations @ matrices_of(np.hstack([np.ones((len(small), 1)), -small / 2]))
