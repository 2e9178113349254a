"""Shots beside what the intensity expects of them, and the sums that update it."""

from functools import cached_property

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.intensity import radial
from speden_hpc.intensity.intensity import Intensity
from speden_hpc.observations.observations import BRIGHT, Subset
from speden_hpc.optimise.improve import GROUPS
from speden_hpc.shots.posterior import Posterior
from speden_hpc.shots.unknowns import SCALE, SIZE, levels_of, warps_of
from speden_hpc.shots.weights import TINY, Weighted

FAINTEST = 1e-4
"""Photons, added to an expectation: a photon where none is expected costs much, but not everything."""


class Comparison:
    """Arrays are (F, P), and of the first of the `rotations`, unless they say otherwise."""

    def __init__(
        self, data: Weighted, intensity: Intensity, half: int, posterior: Posterior, rotations: Array
    ) -> None:
        """Each shot is compared at all its (F, K, 3, 3) `rotations`, at the scale that suits each."""
        self.data = data
        self.intensity = intensity
        self.half = half
        self.posterior = posterior
        self._rotations = rotations
        count, each = rotations.shape[:2]
        warps = np.repeat(warps_of(posterior.values), each, 0)
        slices = intensity.slices(half, data.bins.vectors, rotations.reshape(-1, 3, 3), warps)
        self._slices = slices.reshape(count, each, -1)
        self.predicted = self._slices[:, 0]
        self.levels = levels_of(posterior.values).astype(np.float32)[:, None]
        self.stray = self.levels * data.pattern * data.exposures
        self.weights = data.rung_weights[data.rungs]
        self.net = self.weights * (data.counts - self.stray)
        self.exposures = self.weights * data.exposures
        """These two are weighted."""
        self.photons = np.maximum(self.net.sum(1), np.float32(0.01))
        self._scales = self.photons[:, None] / (np.einsum("fkp,fp->fk", self._slices, self.exposures) + TINY)
        self.scales = self._scales.mean(1)
        self._round_scales = (self.photons / (self.exposures @ data.mean + TINY))[:, None]
        self.round = self._round_scales * self.exposures * data.mean
        self.signal = self._scales[:, :1] * self.exposures * self.predicted
        """The weighted photons of the spherical mean, and of the whole intensity."""

    @cached_property
    def variances(self) -> tuple[Array, Array, Array, Array]:
        """The excess over photon noise about the mean, and about the intensity; what a contrast of 1 would
        give; and the variance of the first two from photon noise."""
        noise = self.weights**2 * self.data.counts
        return (
            (self.net - self.round) ** 2 - noise,
            (self.net - self.signal) ** 2 - noise,
            self.round**2 * self.data.filling,
            2 * (self.weights * (self.signal + self.weights * self.stray)) ** 2,
        )

    def histograms(self, shares: Array) -> Array:
        """(6, radii): the four `variances`, the photons and the exposure. Each shot counts by its share."""
        sums = [shares @ each for each in (*self.variances, self.net)] + [
            shares * self.scales @ self.exposures
        ]
        length = len(self.intensity.mean)
        return np.array([radial.histogram(self.data.bins.radii, each, length) for each in sums])

    def inserted(self, shares: Array) -> Array:
        """(2, voxels). Inserting residuals, not counts, keeps the blur of interpolation out of the fit."""
        bins, shares = self.data.bins, shares[:, None] / np.float32(self._rotations.shape[1])
        values = np.empty(self._slices.shape, np.complex64)
        weights = (shares * self._scales)[:, :, None] * self.exposures[:, None]
        sizes = np.exp(self.posterior.values[:, SIZE, None, None])
        radii = bins.radii * sizes if (sizes != 1).any() else bins.radii
        values.imag = weights * radial.at(self.intensity.envelope, radii)
        values.real = (shares * self.net)[:, None] - weights * self._slices
        rotations = (self._rotations * sizes[..., None]).reshape(-1, 3, 3)
        sums = self.intensity.cube.inserted(bins.vectors, rotations, values.reshape(-1, len(bins)))
        return np.stack([sums.real, sums.imag])

    def losses(self, subset: Subset | None, is_used: Array) -> Array:
        """(2, GROUPS): the sums and counts of the losses in this subset, at the posterior's own scales.

        The yardstick is the same for every fit, whichever shots it takes for junk. A shot is as likely to
        follow the intensity, within the error of a `BRIGHT` count, as to be full speckle about its mean.
        """
        data, count = self.data, len(is_used)
        counts, exposures = data.frames.in_subset(data.bins, subset)
        rows, bins = np.nonzero(exposures * is_used[:, None])
        counts, exposures = np.maximum(counts[rows, bins], 0).astype(float), exposures[rows, bins]
        stray = self.levels[rows, 0] * data.pattern[rows % len(data.pattern), bins]
        single = np.exp(self.posterior.values[rows, SCALE]) * self.predicted[rows, bins]
        junk = self._round_scales[rows, 0] * data.mean[bins]
        good, bad = (
            np.bincount(rows, _loss(counts, exposures * (expected + stray), shape), count)
            for expected, shape in ((single, BRIGHT), (junk, 1.0))
        )
        sums = np.log(2) - np.logaddexp(-good, -bad), np.bincount(rows, None, count)
        return np.array([np.bincount(data.frames.shots % GROUPS, each, GROUPS) for each in sums])


def _loss(counts: Array, expected: Array, shape: float) -> Array:
    """Of a negative binomial, as the extended quasi-likelihood of Nelder and Pregibon (1987)."""
    expected = expected + FAINTEST
    deviance = counts * np.log((counts + TINY) / expected)
    deviance -= (counts + shape) * np.log((counts + shape) / (expected + shape))
    return deviance + np.log1p(counts / shape) / 2
