"""The prior on a crystal's unknowns, whose moduli are near 1 inside it.

Each part grows only linearly with a large step, so that a surface, a dislocation's core or a lost corner
stays sharp. Steps of a phase are wrapped, so that a cut of 2π costs nothing.
"""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array, Slab
from speden_hpc.model.lattice import Lattice
from speden_hpc.parallel.exchange import RowExchange
from speden_hpc.parallel.team import Team
from speden_hpc.scans.coupling import Coupling

ORDER = 2
"""Of the phase's differences. An even strain costs nothing."""
MODULUS_KNEE, PHASE_KNEE = 0.05, 0.1
"""Smaller steps cost their square."""
ARRAY_AXES = (0, -2, -1)


@dataclass(frozen=True)
class Stiffness:
    """Each is the cost of a large step of 1 at one site, in units of the log-likelihood."""

    modulus: float
    phase: float
    shape_change: float
    phase_change: float
    """These two are between neighbouring states of a series."""


class Smoothness:
    """`inside` is near 1 where the phase should be smooth. Every method is collective."""

    def __init__(
        self, team: Team, lattice: Lattice, coupling: Coupling, stiffness: Stiffness, inside: Slab
    ) -> None:
        slabs = lattice.slabs(team)
        wanted = [
            range(max(own.start - ORDER, 0), min(own.stop + ORDER, slabs.length)) if own else own
            for own in slabs.ranges
        ]
        self._halo = RowExchange(team, slabs.ranges, wanted)
        first = slabs.mine.start - wanted[team.rank].start
        self._own = slice(first, first + len(slabs.mine))
        self._axes = [ARRAY_AXES[axis] for axis in lattice.axes]
        self._inside = self._halo.fetch(inside)[:, None]
        self._coupling, self._stiffness = coupling, stiffness
        rows, weights = coupling.mixing, np.full(len(coupling.mixing), stiffness.phase)
        if coupling.is_series:
            changes = np.diff(np.eye(rows.shape[1]), axis=0)
            rows, weights = (
                np.r_[rows, changes],
                np.r_[weights, np.full(len(changes), stiffness.phase_change)],
            )
        self._rows, self._weights = rows.astype(inside.dtype), weights.astype(inside.dtype)

    def evaluate(self, fields: Slab, gradient: Slab) -> float:
        count, wide = self._coupling.moduli, self._halo.fetch(fields)
        if not len(fields):
            return 0.0
        moduli = self._of_moduli(wide[:, :count], gradient[:, :count])
        return moduli + self._of_phases(wide[:, count:], gradient[:, count:])

    def curvatures(self) -> Slab:
        """About the diagonal of the Hessian, for each field."""
        stiffness, count, axes = self._stiffness, self._coupling.moduli, len(self._axes)
        taps = np.sum(np.diff(np.eye(ORDER + 1), ORDER) ** 2)
        phases = axes * taps / PHASE_KNEE * (self._weights @ self._rows**2)[:, None, None, None]
        phases = phases * self._inside[self._own]
        modulus = (axes * stiffness.modulus + stiffness.shape_change * (count > 1)) / MODULUS_KNEE
        return np.concatenate([np.full((len(phases), count, *phases.shape[2:]), modulus), phases], 1)

    def _of_moduli(self, moduli: Array, gradient: Array) -> float:
        stiffness, own = self._stiffness, self._own
        steps = [np.diff(moduli, axis=axis, append=moduli.take([-1], axis)) for axis in self._axes]
        lengths = np.sqrt(sum(step * step for step in steps) + MODULUS_KNEE**2)
        for axis, step in zip(self._axes, steps, strict=True):
            gradient -= (
                stiffness.modulus * np.diff(step / lengths, axis=axis, prepend=step.dtype.type(0))[own]
            )
        changes = np.diff(moduli[own], axis=1)
        sizes = np.sqrt(changes * changes + MODULUS_KNEE**2)
        gradient += stiffness.shape_change * _spread(changes / sizes, 1, 1)
        cost = stiffness.modulus * np.sum(lengths[own] - MODULUS_KNEE, dtype=float)
        return float(cost + stiffness.shape_change * np.sum(sizes - MODULUS_KNEE, dtype=float))

    def _of_phases(self, fields: Array, gradient: Array) -> float:
        phases, cost = mixed(self._rows, fields), 0.0
        pulls = np.zeros_like(phases[self._own])
        for axis in (each for each in self._axes if phases.shape[each] > ORDER):
            steps = np.diff(phases, ORDER, axis)
            steps -= 2 * np.pi * np.rint(steps * (1 / (2 * np.pi)))
            middle = np.arange(steps.shape[axis]) + ORDER // 2
            weights = np.minimum(self._inside.take(middle, axis), self._inside.take(middle + 1, axis))
            weights = weights * self._weights[:, None, None, None]
            sizes = np.sqrt(steps * steps + PHASE_KNEE**2)
            cost += float(np.sum((weights * (sizes - PHASE_KNEE))[self._own], dtype=float))
            pulls += _spread(weights * steps / sizes, ORDER, axis)[self._own]
        gradient += mixed(self._rows.T, pulls)
        return cost


def mixed(matrix: Array, fields: Array) -> Array:
    """Combinations along the axis of the fields."""
    flat = fields.reshape(*fields.shape[:2], int(np.prod(fields.shape[2:])))
    return (matrix.astype(fields.dtype) @ flat).reshape(len(fields), len(matrix), *fields.shape[2:])


def _spread(values: Array, order: int, axis: int) -> Array:
    """The adjoint of `np.diff`."""
    shape = list(values.shape)
    shape[axis] = order
    zeros = np.zeros(shape, values.dtype)
    return (-1) ** order * np.diff(np.concatenate([zeros, values, zeros], axis), order, axis)
