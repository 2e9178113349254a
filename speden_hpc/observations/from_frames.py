"""From frames to observations, one for each good pixel."""

from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.label_sums import summed_by_label
from speden_hpc.diffraction.shots import Batch, Detector, Quantity, Shots, SparseFrames
from speden_hpc.observations.observations import Observations, Subset
from speden_hpc.observations.placement import Placement, columns_at

VALUES_AT_ONCE = 1 << 20
RINGS = 32
FEWEST_LIT = 10
"""Pixels above zero that a ring needs, for its mean count to be known to a third."""
FEWEST_SPARSE_RINGS = 4
"""The edge of a region that was set to zero looks sparse too, but only in a ring or two."""


def no_pixel_error(name: str, s_max: float) -> InputError:
    return InputError(
        f"{name} has no usable pixel at a resolution of {1 / s_max:.4g} or coarser.\n"
        "Check the mask and the unit of --resolution with `speden inspect`."
    )


def usable_pixels(detector: Detector, s_max: float) -> Array:
    """The numbers of the good pixels with |s| up to `s_max`."""
    good = np.flatnonzero(detector.good)
    vectors = detector.vectors[good]
    return good[np.einsum("ij,ij->i", vectors, vectors) <= (s_max * (1 + 1e-6)) ** 2]


def known_scales(batch: Batch) -> Array:
    return np.ones(len(batch)) if batch.scales is None else batch.scales


def dense_values(batch: Batch, pixels: Array, frames: slice) -> Array:
    """In single precision. They may be the batch's own, so they must not be changed."""
    if not isinstance(batch.frames, SparseFrames):
        return columns_at(batch.frames[frames], pixels)
    first, last, _ = frames.indices(len(batch))
    places = np.full(len(batch.detector.good), -1, np.int32)
    places[pixels] = np.arange(len(pixels))
    return summed_by_label(batch.frames, first, last, places, len(pixels))


def weigh(batch: Batch, quantity: Quantity, pixels: Array, frames: slice) -> tuple[Array, Array, Array]:
    """Intensity, weight and exposure, each (frames, pixels). A missing value has no weight."""
    values = dense_values(batch, pixels, frames).astype(float)
    exposure = known_scales(batch)[frames, None] * batch.detector.response[pixels]
    missing = np.isnan(values)
    values[missing] = 0
    weight = exposure
    if batch.sigmas is not None and quantity != "counts":
        sigma = batch.sigmas[frames].take(pixels, axis=1).astype(float)
        if quantity == "intensity":  # σ/2√I, kept finite where I is lost in the noise
            root = np.sqrt(np.maximum(values, 0))
            sigma = sigma / (np.sqrt(root**2 + sigma) + root)
        weight = exposure / (2 * sigma) ** 2
    if quantity == "amplitude":
        values *= np.abs(values)
    return values / exposure, np.where(missing, 0, weight), exposure


def photon_value(shots: Shots) -> float | None:
    """What one photon reads as, where intensities are so sparse that their zeros tell: P(0) = exp(−mean)."""
    if shots.quantity != "intensity" or shots.has_sigmas or shots.layout not in ("frames", "pattern"):
        return None
    pixels = usable_pixels(shots.detector, np.inf)
    batch = next(iter(shots.batches(0, min(shots.count, max(1, VALUES_AT_ONCE // max(len(pixels), 1))))))
    pixels = usable_pixels(batch.detector, np.inf)
    values = dense_values(batch, pixels, slice(0, len(batch)))
    if not len(pixels) or (values < 0).any():
        return None
    radii = np.linalg.norm(batch.detector.vectors[pixels], axis=1)
    ring = (radii * (RINGS / max(radii.max(), 1e-30))).astype(int)
    columns = (np.isfinite(values), values > 0, np.nan_to_num(values))
    read, lit, total = (np.bincount(ring, column.sum(0, dtype=float)) for column in columns)
    sparse = (lit >= FEWEST_LIT) & (lit < read / 2)
    if sparse.sum() < FEWEST_SPARSE_RINGS:
        return None
    return float(np.median(total[sparse] / read[sparse] / -np.log1p(-lit[sparse] / read[sparse])))


def parts_of(batch: Batch, pixels: int) -> list[slice]:
    step = max(1, VALUES_AT_ONCE // max(pixels, 1))
    return [slice(first, min(first + step, len(batch))) for first in range(0, len(batch), step)]


def observations_of(batch: Batch, quantity: Quantity, placement: Placement, dtype: Any) -> list[Observations]:
    """Intensities and weights stay in double precision."""
    found = []
    for frames in parts_of(batch, len(batch.detector.good)):
        intensity, weight, exposure = weigh(batch, quantity, placement.used, frames)
        scales = placement.scales[frames, None]
        if (background := placement.background_of(frames)) is not None:
            background = placement.levels[frames, None] * background / (exposure * scales)
        shots = np.arange(frames.start, frames.stop, dtype=np.int32) + batch.first
        every = Observations(
            vectors=placement.vectors(batch, frames).astype(dtype).reshape(-1, 3),
            intensity=(intensity / scales).ravel(),
            weight=(weight * scales * placement.weights[frames, None]).ravel(),
            subset=placement.subsets[frames].take(placement.patches, axis=1).ravel(),
            shot=np.repeat(shots, len(placement.used)),
            background=None if background is None else background.ravel(),
        )
        found.append(every.where((every.weight > 0) & (every.subset != Subset.UNUSED)))
    return found
