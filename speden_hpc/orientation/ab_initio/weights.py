"""How much each count of a shot is believed.

The variance of a count is its photon noise plus the error of the model, which the held-out shots measure.
Weighting the Poisson likelihood by their ratio tempers it: a bright shot counts for little while the model
is poor, so that it does not freeze at its first guess, and a dim shot keeps its whole likelihood.
"""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.orientation.ab_initio.binning import BinnedFrames
from speden_hpc.orientation.ab_initio.model import Model, error_scale
from speden_hpc.orientation.ab_initio.rings import Rings

ERROR_AREA = 1.5
"""The Shannon pixels over which the model's error is correlated. Searches succeeded from 0.5 to 4."""
CLASS_RATIO = 1.6
"""Shots whose scales are within this ratio share their weights, and so one table of expected totals."""
TINY = np.float32(1e-12)


@dataclass(frozen=True)
class Weighted:
    """F shots in P bins, in single precision."""

    shots: Array
    counts: Array
    exposures: Array
    """(F, P), times the envelope."""
    background: Array
    """(F, P), at a level of 1."""
    mean: Array
    """(P,): the model's."""
    filling: Array
    """(P,): the square of the error's scale over the mean; above 1 in the mean's minima."""
    usual: Array
    """(P,): the photons that the mean gives at a scale of 1, where no pixel is missing."""
    scales: Array
    """(F,): against the spherical mean."""
    classes: Array
    """(F,): each shot's row of `class_weights`."""
    class_weights: Array
    weights: Array
    """(F, P), from 0 to 1."""


def weighted(frames: BinnedFrames, model: Model, rings: Rings) -> Weighted:
    envelope = model.envelope[: rings.count]
    mean = model.mean[: rings.count]
    pattern = model.background[: rings.count]
    usual = rings.exposure * envelope * mean
    filling = np.maximum(rings.on_bins(error_scale(model, rings)) / mean, 1) ** 2
    exposures = frames.exposures * envelope
    background = frames.exposures * (pattern / rings.exposure)

    def weights_at(scales: Array, variances: Array) -> Array:
        signal = scales[:, None].astype(np.float32) * usual + TINY
        error = filling * rings.on_bins(variances * (ERROR_AREA / rings.bin_area))
        return signal / (signal + pattern + error * signal**2)

    first = weights_at(np.ones(1), model.contrast)[0]
    scales = np.maximum((frames.counts - background) @ first, 0.5) / (exposures @ (first * mean) + TINY)
    scales = np.minimum(scales, 1e6)
    steps, classes = np.unique(np.rint(np.log(scales) / np.log(CLASS_RATIO)), return_inverse=True)
    class_weights = weights_at(CLASS_RATIO**steps, model.temperature * model.misfit)
    return Weighted(
        shots=frames.shots,
        counts=frames.counts,
        exposures=exposures,
        background=background,
        mean=mean,
        filling=filling,
        usual=usual,
        scales=scales,
        classes=classes,
        class_weights=class_weights,
        weights=class_weights[classes],
    )
