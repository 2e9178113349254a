"""Goodman's conjugate gradient for variables with bounds, as a collective loop.

The line bends at the bounds, so one step can bring many variables to rest on them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array, Slab
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.model.values import as_reals
from speden_hpc.optimise.line_search import Point, search_line
from speden_hpc.parallel.team import Team

Objective = Callable[[Array, Array], float]
"""Adds the gradient at its first argument to its second, and returns this rank's share of the cost."""

RELEASE = 0.1
"""A variable leaves its bound only when pushed by this share of the free ones' r.m.s. gradient."""
LEAST_COSINE = 0.01
"""A direction at a wider angle to the steepest descent is dropped for it."""


@dataclass
class Descent:
    """All that the loop needs to carry on. The arrays are this rank's; the rest is the same on all."""

    x: Slab
    gradient: Slab
    direction: Slab
    cost: float
    slope: float = 0.0
    """Along `direction`."""
    drop: float = 0.0
    """What the last step gained, which sets the first trial of the next."""
    first_rate: float = 0.0
    """The first step's gain per unit of length."""
    iteration: int = 0
    is_steepest: bool = True
    stop: str = ""
    """Why the loop has ended, once it has."""


@dataclass(frozen=True)
class Stops:
    iterations: int
    flatness: float = 0.0
    """End when the gain per unit of length falls to this share of the first step's."""
    tolerance: float = 1e-6
    """Of the tests of Gill, Murray and Wright on the changes in the cost and the variables."""
    enough: float = -math.inf
    """End at this cost: the discrepancy principle."""


class BoundedCG:
    """Minimises `objective` for `lower` ≤ x ≤ `upper`. Every method is collective.

    A complex variable counts as two real ones, each with its own part of the bounds.
    """

    def __init__(self, team: Team, objective: Objective, lower: Array, upper: Array, stops: Stops) -> None:
        self._team, self._objective, self._stops = team, objective, stops
        self._bounds = _flat(lower, upper)
        self._count = team.sum(self._bounds[0].size)
        self._x, self._gradient = np.empty_like(lower), np.empty_like(lower)
        self.evaluations = 0

    def start(self, x: Array) -> Descent:
        gradient, direction = np.zeros_like(self._x), np.zeros_like(self._x)
        x = np.array(x, gradient.dtype, order="C")
        (flat,) = _flat(x)
        np.clip(flat, self._bounds[0], self._bounds[1], out=flat)
        cost = self._team.sum(self._objective(x, gradient))
        state = Descent(x, gradient, direction, cost, drop=abs(cost))
        self._turn(state, 0.0, 0.0)
        self._check(state, converged=False)
        return state

    def minimise(self, x: Array) -> Descent:
        state = self.start(x)
        while not state.stop:
            self.step(state)
        return state

    def step(self, state: Descent) -> None:
        noise = float(np.finfo(state.x.dtype).eps) * abs(state.cost) / 8
        first_step = 2 * max(state.drop, 10 * noise) / -state.slope or 1.0
        found = search_line(
            lambda step: self._try(state, step), Point(0, state.cost, state.slope), first_step, noise
        )
        state.iteration += 1
        if found is None:
            stuck = state.is_steepest
            self._turn(state, 0.0, 0.0)
            self._check(state, converged=stuck)
            return
        sums = _changes(*_flat(state.x, self._x, state.gradient, self._gradient), *self._bounds)
        free_gradient, along_change, curvature, moved, length = self._team.sum_array(np.array(sums)).tolist()
        state.x, self._x, state.gradient, self._gradient = self._x, state.x, self._gradient, state.gradient
        state.drop, state.cost = state.cost - found.cost, found.cost
        beta = max(0.0, found.step * along_change / curvature) if curvature > 0 else 0.0  # Hestenes–Stiefel
        self._turn(state, beta, RELEASE * math.sqrt(free_gradient / self._count))
        rate = state.drop / math.sqrt(moved) if moved else 0.0
        state.first_rate = state.first_rate or rate
        tolerance = self._stops.tolerance
        settled = state.drop <= tolerance * abs(state.cost) and moved <= tolerance * length
        self._check(state, converged=settled or rate < self._stops.flatness * state.first_rate)

    def _check(self, state: Descent, converged: bool) -> None:
        if not math.isfinite(state.cost):
            state.stop = "the cost is not finite"
        elif state.cost <= self._stops.enough:
            state.stop = "the data are fitted to their errors"
        elif converged or not state.slope < 0:
            state.stop = "converged"
        elif state.iteration >= self._stops.iterations:
            state.stop = "the iterations are spent"

    def _try(self, state: Descent, step: float) -> Point:
        x, direction, trial, gradient = _flat(state.x, state.direction, self._x, self._gradient)
        _advance(x, direction, x.dtype.type(step), *self._bounds, trial, gradient)
        cost = self._objective(self._x, self._gradient)
        self.evaluations += 1
        sums = self._team.sum_array(np.array([cost, _slope(trial, gradient, direction, *self._bounds)]))
        return Point(step, float(sums[0]), float(sums[1]))

    def _turn(self, state: Descent, beta: float, release: float) -> None:
        real = state.x.real.dtype.type
        sums = _turn(
            *_flat(state.x, state.gradient, state.direction), real(beta), real(release), *self._bounds
        )
        state.slope, gradient, direction = self._team.sum_array(np.array(sums)).tolist()
        state.is_steepest = beta == 0 and release == 0
        if not state.is_steepest and not -state.slope > LEAST_COSINE * math.sqrt(gradient * direction):
            self._turn(state, 0.0, 0.0)


def _flat(*arrays: Array) -> list[Array]:
    return [as_reals(array.reshape(-1)) for array in arrays]


@compiled
def _advance(
    x: Array, direction: Array, step: float, lower: Array, upper: Array, trial: Array, gradient: Array
) -> None:
    for i in range(len(x)):
        trial[i] = min(max(x[i] + step * direction[i], lower[i]), upper[i])
        gradient[i] = 0


@compiled
def _slope(x: Array, gradient: Array, direction: Array, lower: Array, upper: Array) -> float:
    slope = 0.0
    for i in range(len(x)):
        slope += np.float64(gradient[i]) * direction[i] * ((x[i] > lower[i]) & (x[i] < upper[i]))
    return slope


@compiled
def _changes(
    old_x: Array, x: Array, old_gradient: Array, gradient: Array, lower: Array, upper: Array
) -> tuple[float, float, float, float, float]:
    """Over the free variables g·g, g·Δg and Δx·Δg; over all Δx·Δx and x·x."""
    squared = along_change = curvature = moved = length = 0.0
    for i in range(len(x)):
        free = (x[i] > lower[i]) & (x[i] < upper[i])
        shift, change = np.float64(x[i] - old_x[i]), np.float64(gradient[i] - old_gradient[i]) * free
        squared += np.float64(gradient[i]) * gradient[i] * free
        along_change += gradient[i] * change
        curvature += shift * change
        moved += shift * shift
        length += np.float64(x[i]) * x[i]
    return squared, along_change, curvature, moved, length


@compiled
def _turn(
    x: Array, gradient: Array, direction: Array, beta: float, release: float, lower: Array, upper: Array
) -> tuple[float, float, float]:
    """Set the next direction p; over the variables that move, return g·p, g·g and p·p."""
    slope = squared = length = 0.0
    for i in range(len(x)):
        g, above, below = gradient[i], x[i] > lower[i], x[i] < upper[i]
        moves = (above & below) | (below & (g < -release)) | (above & (g > release))
        direction[i] = (beta * direction[i] * (above & below) - g) * moves
        slope += np.float64(g) * direction[i]
        squared += np.float64(g) * g * moves
        length += np.float64(direction[i]) * direction[i]
    return slope, squared, length
