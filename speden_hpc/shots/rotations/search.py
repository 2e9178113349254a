"""Each shot's posterior over all rotations: a grid of views, times the rotations about the beam."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import GOLDEN_ANGLE, matrices_of
from speden_hpc.intensity import radial
from speden_hpc.intensity.cube import slices
from speden_hpc.intensity.intensity import Intensity
from speden_hpc.intensity.kernels import LOWEST_INTENSITY
from speden_hpc.shots.rotations.ring_kernels import VIEWS_AT_ONCE, correlate_rings, draw_rotations
from speden_hpc.shots.rotations.rings import Rings, waves_at
from speden_hpc.shots.rotations.views import zone_shares

SEARCH_DEPTH = 3.2
"""A first search uses this many Shannon pixels beyond the beamstop."""
COARSE_STEP, FINE_STEP = 0.9, 0.6
"""How far a step of the grid moves the edge of the data, in Shannon pixels."""
SCORES_AT_ONCE = 1 << 17
"""The part of the table of shots by rotations that is held: half a megabyte, or four shots if more."""
NEIGHBOURS = 1.6
"""Views within this many steps of the grid belong to one peak."""


@dataclass(frozen=True)
class RotationGrid:
    views: Array
    """(V, 3, 3): rotations whose last rows, the beam in the particle's frame, are spread evenly. The second
    half look the opposite way to the first, so by Friedel's law their slices are mirror images."""
    spins: Array
    """(A, 3, 3): the rotations about the beam, over one period of a slice. A is a multiple of four."""
    step: float
    """About how far apart the rotations are, in radians."""
    order: int
    """Of the point group."""

    @classmethod
    def random(cls, step: float, group: Array, rng: np.random.Generator, repeats: int = 1) -> "RotationGrid":
        """At a random offset, with one of each set of symmetric views. `repeats` is as in `Rings`."""
        images = np.concatenate([group, -group])
        kept = VIEWS_AT_ONCE * int(np.ceil(4 * np.pi / step**2 / len(images) / VIEWS_AT_ONCE))
        count = kept * len(images)
        polar = np.arccos(1 - (2 * np.arange(count) + 1) / count)
        views = _about_beam(rng.uniform(0, 2 * np.pi, count)) @ _tilts(polar)
        views = views @ _about_beam(GOLDEN_ANGLE * np.arange(count)) @ matrices_of(rng.normal(size=(1, 4)))
        # Keep the views that are nearer to one pole than to any of its images.
        nearness = views[:, 2] @ (views[0, 2] @ images).T
        views = views[np.sort(np.argsort(nearness[:, 1:].max(1) - nearness[:, 0])[:kept])]
        angles = 4 * int(np.ceil(np.pi / 2 / step / repeats))
        spins = _about_beam(2 * np.pi / repeats / angles * np.arange(angles))
        return cls(np.concatenate([views, views * [[-1], [1], [-1]]]), spins, step, len(group))

    def rotations(self, indices: Array) -> Array:
        angles, views = np.divmod(indices, len(self.views))
        return self.spins[angles] @ self.views[views]


@dataclass(frozen=True)
class GridPosterior:
    draws: Array
    """(F, draws, 3, 3): rotations drawn from each shot's posterior."""
    peaks: Array
    """(F, peaks, 3, 3): the rotations of its highest peaks, the best first."""
    has_peak: Array
    """(F, peaks): which of those have a chance."""
    gains: Array
    """(F,): the log of the likelihood, averaged over rotations, over that of the spherical mean."""
    best_shares: Array
    """(F,): the best rotation's probability."""


class RotationSearch:
    """The slices of one intensity at every view of a grid, as Fourier series on rings."""

    def __init__(
        self,
        intensity: Intensity,
        half: int,
        rings: Rings,
        grid: RotationGrid,
        view_prior: Array | None,
        pedestal: Array | None = None,
        size: float = 1.0,
    ) -> None:
        """`pedestal` is a curve: the background over the signal of the usual shot. It fills the minima, so
        that a stray photon in one costs little. The slices are those of a particle of this `size`."""
        self.pedestal = np.zeros(len(intensity.mean)) if pedestal is None else pedestal
        self.rings = rings
        self.grid = grid
        self._view_prior = view_prior
        means = radial.at(intensity.ring_mean, size * rings.radii)[rings.point_rings]
        values = (
            1
            + slices(intensity.table(half).cube, size * rings.points, grid.views[: len(grid.views) // 2])
            / means
        )
        values = (values + np.sqrt(values**2 + (2 * LOWEST_INTENSITY) ** 2)) / 2
        whole = (radial.at(intensity.envelope * intensity.ring_mean, k * rings.radii) for k in (size, 1))
        values *= (next(whole) / next(whole))[rings.point_rings]
        lift = radial.at(self.pedestal, rings.radii)[rings.point_rings]
        values = (values + lift) / (1 + lift)
        self._values = rings.series_of_slices(values, VIEWS_AT_ONCE)
        self._logs = rings.series_of_slices(np.log(values), VIEWS_AT_ONCE)
        quarter = 2 * np.pi / len(grid.spins) * np.arange(len(grid.spins) // 4 + 1)
        self._waves = waves_at(quarter, len(rings.starts) - 1)

    def posterior(
        self, counts: Array, rungs: Array, expected: Array, offsets: Array, draws: int, peaks: int
    ) -> GridPosterior:
        """For (F, P) weighted counts, each at the scale that suits it best.

        `expected[rungs[f]]` is in proportion to the weighted counts that the spherical mean predicts
        for shot f. `offsets` are uniform random numbers.
        """
        data = self.rings.series_of_frames(counts)
        photons = np.maximum(counts.sum(1), 0)
        shares = self.rings.series_of_frames(expected / expected.sum(1, keepdims=True))
        drawn = np.empty((len(counts), draws), np.int64)
        summaries = np.empty((len(counts), 2))
        highest = np.empty((len(counts), peaks), np.int64)
        shape = (len(self.grid.spins), len(self.grid.views))
        scores = np.empty((max(4, SCORES_AT_ONCE // (shape[0] * shape[1])), *shape), np.float32)
        directions = np.ascontiguousarray(self.grid.views[:, 2].T, np.float32)
        neighbourly = np.float32(np.cos(NEIGHBOURS * self.grid.step))
        log_prior = np.tile(self.log_prior(np.split(self.grid.views, 2)[0]).astype(np.float32), 2)
        for index in range(len(expected)):
            totals = self._correlate(self._values, shares[index : index + 1], scores)[0]
            log_totals = np.log(np.maximum(totals, LOWEST_INTENSITY))
            members = np.flatnonzero(rungs == index)
            for first in range(0, len(members), len(scores)):
                rows = members[first : first + len(scores)]
                table = self._correlate(self._logs, data[rows], scores)
                found = drawn[rows], summaries[rows], highest[rows]
                draw_rotations(
                    table,
                    log_totals,
                    photons[rows],
                    log_prior,
                    offsets[rows],
                    directions,
                    neighbourly,
                    *found,
                )
                drawn[rows], summaries[rows], highest[rows] = found
        rotations = self.grid.rotations
        return GridPosterior(rotations(drawn), rotations(np.maximum(highest, 0)), highest >= 0, *summaries.T)

    def log_prior(self, rotations: Array) -> Array:
        if self._view_prior is None:
            return np.zeros(len(rotations))
        return zone_shares(rotations[:, 2]) @ self._view_prior

    def _correlate(self, model: Array, data: Array, scores: Array) -> Array:
        correlate_rings(model, data, self.rings.starts, self._waves, scores[: len(data)])
        return scores[: len(data)]


def _about_beam(angles: Array) -> Array:
    """The matrices that advance the azimuth of row vectors."""
    matrices = np.zeros((len(angles), 3, 3))
    matrices[:, 0, 0] = matrices[:, 1, 1] = np.cos(angles)
    matrices[:, 0, 1] = np.sin(angles)
    matrices[:, 1, 0] = -matrices[:, 0, 1]
    matrices[:, 2, 2] = 1
    return matrices


def _tilts(angles: Array) -> Array:
    """The same about y."""
    order = [1, 2, 0]
    return _about_beam(angles)[:, order][:, :, order]
