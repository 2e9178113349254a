"""Rings of equal |s|: the Fourier series of frames and slices along them."""

from functools import cached_property, lru_cache

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.shots.binning import Bins

RING_SPACINGS = (1 / 6, 1 / 3)
SPACING_OVER_RADIUS = 1 / 15
"""Rings are this far apart, within the limits above, in Shannon pixels. They are closer near the centre,
where they cost little and where a round particle has bright, sharp fringes."""
BANDWIDTH = 0.7
"""The longest distance within the particle that the series resolve, over its size. Few are longer."""


class Rings:
    """The rings that span some bins. A bin is shared between the two nearest."""

    def __init__(self, bins: Bins) -> None:
        self.bins = bins
        radii = [bins.radii[0]]
        while radii[-1] <= bins.radii[-1]:
            radii.append(radii[-1] + np.clip(radii[-1] * SPACING_OVER_RADIUS, *RING_SPACINGS))
        self.radii = np.array(radii)
        self._below = np.searchsorted(self.radii, bins.radii, "right") - 1
        self._above_share = (bins.radii - self.radii[self._below]) / np.diff(self.radii)[self._below]
        self.repeats = 2 if bins.is_flat else 1
        """How often a slice repeats round a ring. The series are over one period."""
        self.reach = np.ceil((2 * np.pi * BANDWIDTH * self.radii + 2) / self.repeats).astype(int)
        """The number of angular frequencies on each ring."""
        frequencies = np.arange(self.reach[-1] + self.reach[-1] % 2)
        self._first_ring = np.searchsorted(self.reach, frequencies, "right")
        self.starts = np.concatenate([[0], np.cumsum(len(self.radii) - self._first_ring)])
        """Where the terms of each frequency begin."""

    def series_of_frames(self, frames: Array) -> Array:
        """(F, terms, 2): the sums of (F, P) values times each term's cosine and sine."""
        series = np.empty((len(frames), self.starts[-1], 2), np.float32)
        for ring, (bins, waves) in enumerate(self._bin_waves):
            series[:, self._terms(ring)] = (frames[:, bins] @ waves).reshape(len(frames), self.reach[ring], 2)
        return series

    def series_of_slices(self, values: Array, block: int) -> Array:
        """(V / block, terms, 2, block): the Fourier coefficients of (V, points) values at `points`."""
        series = np.empty((len(values) // block, self.starts[-1], 2, block), np.float32)
        first = 0
        for ring, waves in enumerate(self._point_waves):
            part = waves @ values[:, first : first + waves.shape[1]].T
            series[:, self._terms(ring)] = part.reshape(-1, 2, len(series), block).transpose(2, 0, 1, 3)
            first += waves.shape[1]
        return series

    @cached_property
    def point_rings(self) -> Array:
        """The ring of each of the `points`."""
        return np.repeat(np.arange(len(self.radii)), 2 * self.reach)

    @cached_property
    def points(self) -> Array:
        """(points, 3): evenly spaced over a period of each ring, on the Ewald sphere."""
        squares = self.bins.radii**2
        curvature = self.bins.vectors[:, 2] @ squares / (squares @ squares)
        radii = self.radii[self.point_rings]
        depths = np.clip(curvature * radii**2, -radii, radii) * (self.repeats == 1)
        across = np.sqrt(radii**2 - depths**2)
        angles = np.concatenate([np.pi * np.arange(2 * reach) / reach for reach in self.reach]) / self.repeats
        return np.stack([across * np.cos(angles), across * np.sin(angles), depths], axis=1)

    def _terms(self, ring: int) -> Array:
        reach = self.reach[ring]
        return self.starts[:reach] + ring - self._first_ring[:reach]

    @cached_property
    def _bin_waves(self) -> list[tuple[slice, Array]]:
        angles = self.repeats * np.arctan2(self.bins.vectors[:, 1], self.bins.vectors[:, 0])
        found = []
        for ring, reach in enumerate(self.reach):
            bins = slice(*np.searchsorted(self._below, [ring - 1, ring + 1]))
            shares = np.where(self._below[bins] == ring, 1 - self._above_share[bins], self._above_share[bins])
            waves = shares[:, None, None] * waves_at(angles[bins], reach)
            found.append((bins, waves.reshape(-1, 2 * reach).astype(np.float32)))
        return found

    @cached_property
    def _point_waves(self) -> list[Array]:
        found = []
        for reach in self.reach:
            waves = waves_at(np.pi * np.arange(2 * reach) / reach, reach) / float(reach)
            waves[:, 0] /= 2
            found.append(np.ascontiguousarray(waves.reshape(2 * reach, -1).T))
        return found


@lru_cache(maxsize=2)
def rings_within(bins: Bins, radius: float) -> Rings:
    return Rings(bins.within(radius))


def waves_at(angles: Array, frequencies: int) -> Array:
    """(angles, frequencies, 2): cosines and sines."""
    phases = np.outer(angles, np.arange(frequencies))
    return np.stack([np.cos(phases), np.sin(phases)], axis=2).astype(np.float32)
