"""Densities compared in reciprocal space: alignment and Fourier shell correlation, over ranks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.sampler import Sampler
from speden_hpc.observations.shells import shell_of
from speden_hpc.parallel.slabs import share
from speden_hpc.parallel.team import Team

NEWTON_STEPS = 3


class Spectra:
    """The transform S at the box's own grid points within `limit`; a spectrum is this rank's part of that.

    Every method is collective.
    """

    def __init__(self, team: Team, lattice: Lattice, limit: float, shells: int, dtype: Any) -> None:
        self.team, self.shells = team, shells
        self._lattice = lattice = replace(lattice, cell=lattice.box)
        zone = (0.499 if lattice.channels == 1 else 0.706) / max(
            lattice.spacing[axis] for axis in lattice.axes
        )
        self._vectors = half_ball(team, lattice.periods, min(limit, zone)).astype(dtype)
        self._sampler = Sampler(team, lattice, self._vectors, dtype, "on_grid")
        self._squares = np.einsum("ij,ij->i", self._vectors, self._vectors)
        self._shell = shell_of(np.sqrt(self._squares), limit, shells)
        self._mates = np.where(self._vectors[:, 1] > 0, 2, 1).astype(dtype)

    def of(self, density: Density) -> Array:
        return self._sampler.sample(density)

    def density(self, spectrum: Array) -> Density:
        return self._sampler.spread(spectrum * self._mates) / self._lattice.sites

    def shell_sums(self, values: Array) -> Array:
        """Over the whole of each shell, without s = 0."""
        return self.team.sum_array(
            np.bincount(self._shell, values * self._mates * (self._squares > 0), self.shells)
        )

    def correlation(self, one: Array, other: Array) -> Array:
        """By shell; NaN in a shell with no grid point or no power."""
        cross, *powers = (
            self.shell_sums((a * b.conj()).real) for a, b in ((one, other), (one, one), (other, other))
        )
        norm = np.sqrt(powers[0] * powers[1])
        return np.divide(cross, norm, out=np.full(self.shells, np.nan), where=norm > 0)

    def aligned(self, spectrum: Array, reference: Array) -> Array:
        """`spectrum` in the hand and at the place, to a fraction of a step, where it best matches."""
        # Weighting by s² lets the detail choose the hand, which the outline alone would leave open.
        weighted = reference * self._squares * self._mates
        fits = [self._best_shift(weighted * hand.conj()) for hand in (spectrum, spectrum.conj())]
        inverted = fits[1][0] > fits[0][0]
        return (spectrum.conj() if inverted else spectrum) * self._phases(fits[inverted][1])

    def _phases(self, shift: Array) -> Array:
        angles = self._vectors @ (2 * np.pi * shift).astype(self._vectors.dtype)
        return np.cos(angles) + 1j * np.sin(angles)

    def _best_shift(self, cross: Array) -> tuple[float, Array]:
        """The largest Re Σ cross · exp(−2πi s·t), and its t: on the grid first, then by Newton's method."""
        overlap, best = self._sampler.spread(cross), np.array([-np.inf, 0, 0, 0])
        if overlap.size:
            peak = np.unravel_index(overlap.argmax(), overlap.shape)
            places = (
                np.broadcast_to(along, overlap.shape)[peak] for along in self._lattice.coordinates(self.team)
            )
            best = np.array([overlap[peak], *places])
        peaks = self.team.gather_array(best)
        shift, step = peaks[peaks[:, 0].argmax(), 1:], self._lattice.step
        for _ in range(NEWTON_STEPS):
            terms = cross * self._phases(-shift)
            slope = self.team.sum_array(terms.imag @ self._vectors)
            curvature = self.team.sum_array((self._vectors.T * terms.real) @ self._vectors)
            if not np.isfinite(curvature).all():
                break
            shift = shift + np.clip(np.linalg.lstsq(curvature, slope)[0] / (2 * np.pi), -step / 2, step / 2)
        return self.team.sum((cross * self._phases(-shift)).real.sum(dtype=float)), shift


def half_ball(team: Team, periods: Array, limit: float) -> Array:
    """This rank's share, in order of s_y ≥ 0, of the grid points with |s| ≤ `limit`."""
    x, y, z = (np.arange(-(n := math.floor(limit * p)), n + 1) / (p or 1) for p in periods.tolist())
    squares, heights = x[:, None] ** 2 + z**2, y[y >= 0]
    counts = np.searchsorted(np.sort(squares, axis=None), limit**2 - heights**2, side="right")
    mine, planes = share(int(counts.sum()), team.size, team.rank), [np.zeros((0, 3), np.float64)]
    for height, first, count in zip(heights, np.cumsum(counts) - counts, counts, strict=True):
        if first < mine.stop and first + count > mine.start:
            rows, columns = np.nonzero(squares <= limit**2 - height**2)
            plane = np.c_[x[rows], np.full(count, height), z[columns]]
            planes.append(plane[max(mine.start - first, 0) : mine.stop - first])
    return np.concatenate(planes)
