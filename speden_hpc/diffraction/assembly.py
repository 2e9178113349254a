"""A detector as it is mounted: one value for each pixel, drawn where that pixel lies across the beam."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Detector

LONGEST_SIDE = 480


def assembled(detector: Detector, values: Array, pixel: float) -> tuple[Array, Array, float]:
    """The picture, with s_y up its rows and s_x along them, and NaN where there is no value; the row and
    column of the beam; and the side of an element in s. `pixel` is the distance between pixels in s."""
    places = detector.vectors[:, 1::-1]
    if detector.wavelength is not None and detector.vectors[:, 2].any():  # onto a flat screen
        places = places / np.maximum(1 - np.abs(detector.vectors[:, 2:]) * detector.wavelength, 0.2)
    good = np.flatnonzero(detector.good)
    places, values = places[good], values[good]
    low, high = np.minimum(places.min(0), 0), np.maximum(places.max(0), 0)
    step = pixel * max(1, np.ceil((high - low).max() / pixel / LONGEST_SIDE))
    low = places.min(0) - step * np.ceil((places.min(0) - low) / step) - pixel / 2
    indices = ((places - low) / step).astype(int)
    shape = ((high - low) / step).astype(int) + 1
    flat, is_known = indices @ [shape[1], 1], np.isfinite(values)
    sums, counts = (np.bincount(flat[is_known], each, shape.prod()) for each in (values[is_known], None))
    return (sums / np.where(counts, counts, np.nan)).reshape(shape), -low / step - 0.5, float(step)
