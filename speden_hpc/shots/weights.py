"""The likelihood of a shot: Poisson's, with each count tempered by how well the intensity is known.

The variance of a count is its photon noise plus the error of the intensity, which the shots measure.
Weighting by their ratio makes a bright shot count for little while the intensity is poor, so that it does not
freeze at its first guess. A dim shot keeps its whole likelihood. Log-odds then mean the same for both.
"""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.intensity import radial
from speden_hpc.intensity.intensity import Intensity
from speden_hpc.intensity.kernels import Counts
from speden_hpc.shots.binning import BinnedFrames, Bins

ERROR_AREA = 1.5
"""The Shannon pixels over which the intensity's error is correlated. Searches succeeded from 0.5 to 4."""
RUNG_RATIO = 1.6
"""Shots whose scales are within this ratio share their weights, and so one table of expected totals."""
TINY = np.float32(1e-12)


@dataclass(frozen=True)
class Weighted:
    """The working pixels of F shots in P bins, in single precision."""

    frames: BinnedFrames
    bins: Bins
    counts: Array
    exposures: Array
    pattern: Array
    """(F or 1, P): the background at a level of 1, for an exposure of 1."""
    mean: Array
    """(P,): the intensity's spherical mean."""
    filling: Array
    """(P,): the square of the error's scale over the mean; above 1 in the mean's minima."""
    scales: Array
    """(F,): against the spherical mean."""
    rungs: Array
    """(F,): each shot's row of the next two."""
    rung_weights: Array
    """For counts from which the background is taken off."""
    rung_tempering: Array
    """For whole counts."""

    def about(self, intensity: Intensity) -> "Weighted":
        """With the same weights, and the mean of another intensity."""
        mean = radial.at(intensity.envelope * intensity.mean, self.bins.radii)
        exposures = self.rung_weights[self.rungs] * self.exposures
        scales = self.scales * (exposures @ self.mean + TINY) / (exposures @ mean + TINY)
        return replace(self, mean=mean, scales=scales)

    @property
    def for_kernel(self) -> Counts:
        return Counts(self.counts, self.exposures, self.pattern, self.rungs, self.rung_tempering)


def weighted(
    frames: BinnedFrames, bins: Bins, intensity: Intensity, background: Array, temperature: float = 1.0
) -> Weighted:
    """A `temperature` under 1 has the intensity believed more than it deserves."""
    counts, exposures = frames.in_subset(bins)
    background = background[: len(bins)]
    mean = radial.at(intensity.envelope * intensity.mean, bins.radii)
    filling = radial.at(np.maximum(intensity.error_scale / intensity.mean, 1), bins.radii) ** 2

    def weights_at(scales: Array, variances: Array) -> tuple[Array, Array]:
        signal = scales[:, None].astype(np.float32) * (bins.exposure * mean) + TINY
        error = filling * radial.at(variances * (ERROR_AREA / bins.width**2), bins.radii)
        variance = signal + background + error * signal**2
        return signal / variance, (signal + background) / variance

    first, pattern = weights_at(np.ones(1), intensity.contrast)[0][0], frames.stray(bins, background)
    photons = np.maximum((counts - exposures * pattern) @ first, 0.5)
    scales = np.minimum(photons / (exposures @ (first * mean) + TINY), 1e6)
    steps, rungs = np.unique(np.rint(np.log(scales) / np.log(RUNG_RATIO)), return_inverse=True)
    weights, tempering = weights_at(RUNG_RATIO**steps, temperature * intensity.misfit)
    return Weighted(
        frames, bins, counts, exposures, pattern, mean, filling, scales, rungs, weights, tempering
    )
