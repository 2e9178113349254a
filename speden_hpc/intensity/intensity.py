"""An intensity with its expected error, and how sums over shots update it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.intensity import radial
from speden_hpc.intensity.cube import Cube, cube_within, in_voxels
from speden_hpc.intensity.kernels import Table, predict
from speden_hpc.parallel.team import Team

VARIANCE_LIMITS = (0.001, 2.0)
"""Of the contrast and the misfit. The lower is the error of interpolation; full speckle has 1."""
SMOOTHING = 0.4
"""Of those two, and of the mean where its fringes do not matter."""
MEAN_SMOOTHING = (0.15, 0.08, 0.04, 0.04)
"""The mean is corrected at these widths in turn, to follow sharp fringes."""
FEWEST_PHOTONS = 30.0
"""A correction that rests on this many photons is believed by half."""
LOWEST_MEAN = 0.01


@dataclass(frozen=True)
class Intensity:
    """In photons for a response of 1, it is  envelope · (mean + departure). The first four are curves."""

    envelope: Array
    """A smooth fall with |s|, which leaves the rest of the order of 1."""
    mean: Array
    contrast: Array
    """The variance of the shots about the mean, less photon noise, over `error_scale` squared."""
    misfit: Array
    """The same about the whole intensity."""
    radius: float = 0.0
    """Beyond it there is only the mean."""
    departures: Array = field(default_factory=lambda: np.zeros((1, *Cube(0).shape), np.float32))
    """A cube for all shots, or one for each half of them."""
    is_map: bool = False

    @classmethod
    def round(cls, photons: Array, exposure: Array) -> "Intensity":
        """With no departure, from histograms of the particle's photons and of the exposure."""
        ones = np.ones(len(photons))
        width = MEAN_SMOOTHING[0]
        seen, due = radial.blurred(photons, width), radial.blurred(exposure, width)
        measured = exposure > 0
        logs = np.log((np.maximum(seen, 0.1 * np.abs(seen)) + 1) / np.where(measured, due, 1)) * measured
        # A line through the neighbours of each radius, which unlike their mean is right at both ends.
        radii = radial.radii_of(photons)
        n, x, xx, y, xy = (
            radial.blurred(measured * values, 1.5 * SMOOTHING)[measured]
            for values in (1, radii, radii**2, logs, radii * logs)
        )
        slope = (n * xy - x * y) / (n * xx - x * x + 1e-6)
        envelope = np.exp(np.interp(radii, radii[measured], (y + slope * (n * radii[measured] - x)) / n))
        mean = cls(envelope, ones, ones, ones).with_mean(photons, exposure).mean
        return cls(envelope, mean[np.minimum(np.arange(len(mean)), np.flatnonzero(measured)[-1])], ones, ones)

    @property
    def cube(self) -> Cube:
        return cube_within(self.radius)

    @cached_property
    def ring_mean(self) -> Array:
        """The mean, as a grid of rings or voxels can follow it."""
        return radial.averaged(self.mean, MEAN_SMOOTHING[0])

    @cached_property
    def error_scale(self) -> Array:
        """The mean with its minima filled: the departures are no smaller in a ball's dark fringes."""
        return np.maximum(self.ring_mean, radial.averaged(self.mean, SMOOTHING))

    def anisotropy(self, inner: float) -> float:
        """The variance of what is not round, over the smooth mean squared, from this radius outward."""
        cube, length = self.cube, len(self.mean)
        radii = cube.radii.ravel()[cube.inside]
        values = self.departures[0, cube.side // 2 :].ravel()[cube.inside]
        sums = (radial.histogram(radii, each, length)[:length] for each in (values, np.ones(len(radii))))
        ring = radial.ratio(next(sums), next(sums), MEAN_SMOOTHING[-1], np.zeros(length))
        smooth = radial.averaged(np.maximum(self.mean + ring, 0), SMOOTHING) + LOWEST_MEAN
        squares = ((values - radial.at(ring, radii)) / radial.at(smooth, radii)) ** 2
        return float(
            np.average(squares, weights=((radii > inner) & (radii < self.radius)) / radii**2 + 1e-30)
        )

    def table(self, half: int) -> Table:
        curves = np.array([self.envelope, self.mean], np.float32)
        return Table(self.departures[half % len(self.departures)], curves)

    def slices(self, half: int, vectors: Array, rotations: Array, warps: Array) -> Array:
        """(F, P). A row of `warps` is a shot's size, and its shift in x and y."""
        values = np.empty((len(rotations), len(vectors)), np.float32)
        single = (np.ascontiguousarray(each, np.float32) for each in (rotations, warps))
        predict(self.table(half), in_voxels(vectors), *single, values)
        return values

    def with_mean(self, photons: Array, exposure: Array) -> "Intensity":
        """As far as these histograms reach."""
        exposure = exposure * self.envelope
        mean = np.maximum(radial.ratio(photons, exposure, MEAN_SMOOTHING[0], self.mean), LOWEST_MEAN)
        for width in MEAN_SMOOTHING:
            found, expected = (radial.blurred(sums, width) for sums in (photons, exposure * mean))
            mean = mean * (np.maximum(found, 0) + FEWEST_PHOTONS) / (expected + FEWEST_PHOTONS)
        is_reached = np.arange(len(mean)) <= np.flatnonzero(exposure).max(initial=-2) + 1
        return replace(self, mean=np.where(is_reached, np.maximum(mean, LOWEST_MEAN), self.mean))

    def with_variances(
        self, about_mean: Array, about_fit: Array, norm: Array, noise: Array | None = None
    ) -> "Intensity":
        """From histograms of the `variances` of a `shots.comparison.Comparison`."""
        if noise is not None:  # a few dim shots may seem to fit perfectly, so one standard error is added
            error = np.sqrt(radial.blurred(noise, SMOOTHING / np.sqrt(2)))
            about_fit = about_fit + norm * error / np.maximum(radial.blurred(norm, SMOOTHING), 1e-30)
        return replace(
            self,
            contrast=radial.ratio(about_mean, norm, SMOOTHING, self.contrast).clip(*VARIANCE_LIMITS),
            misfit=radial.ratio(about_fit, norm, SMOOTHING, self.misfit).clip(*VARIANCE_LIMITS),
        )

    def with_departures(self, team: Team, cubes: Array) -> "Intensity":
        """Fitted side by side to (sets, 2, voxels): the departure times its weight, and that. Collective."""
        cube = self.cube
        variance = radial.averaged(self.error_scale**2 * self.contrast, SMOOTHING)
        mean, deviation = (radial.at(curve, cube.radii) for curve in (self.ring_mean, np.sqrt(variance)))
        fits = np.empty((len(cubes), *cube.shape), np.float32)
        for index in range(team.rank, len(cubes), team.size):
            fits[index] = cube.whole(cube.fit(cubes[index, 0], cubes[index, 1], mean, deviation))
        for index, fit in enumerate(fits):
            team.broadcast_into(fit, index % team.size)
        return replace(self, departures=fits)

    def with_random_speckle(self, group: Array, rng: np.random.Generator) -> "Intensity":
        """A start that has the symmetry of the group, and half the contrast that the shots show."""
        cube = self.cube
        noise = cube.correlated(rng.normal(size=cube.radii.shape).astype(np.float32))
        noise = cube.symmetrised(noise.ravel()[cube.inside], group)
        spread = radial.at(np.sqrt(np.log1p(self.contrast / 2)), cube.radii)
        speckle = radial.at(self.ring_mean, cube.radii) * np.expm1(
            spread * cube.half(noise / noise.std()) - spread**2 / 2
        )
        return replace(self, departures=cube.whole(speckle.ravel()[cube.inside])[None], misfit=self.contrast)

    def widened(self, radius: float, sets: int) -> "Intensity":
        """With no departures beyond the old cube."""
        margin = (cube_within(radius).side - self.cube.side) // 2
        padded = np.pad(self.departures, [(0, 0)] + 3 * [(margin, margin)])
        return replace(self, radius=radius, departures=np.resize(padded, (sets, *padded.shape[1:])))

    def dimmed(self, factors: Array) -> "Intensity":
        """By a curve. Merged shots take a background into their mean, and a map into its speckles too."""
        if self.is_map:
            return replace(self, envelope=self.envelope * factors)
        return replace(self, mean=self.mean * factors)
