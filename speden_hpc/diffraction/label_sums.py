"""Listed photons, added up by each pixel's label. Readers use `sparse`, so that module loads no Numba."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.diffraction.shots import SparseFrames


def summed_by_label(frames: SparseFrames, first: int, last: int, labels: Array, count: int) -> Array:
    """(last − first, count) in single precision. A pixel with the label −1 is left out."""
    return _summed(frames.offsets[first : last + 1], frames.pixels, frames.counts, labels, count)


@compiled
def _summed(offsets: Array, pixels: Array, counts: Array, labels: Array, count: int) -> Array:
    sums = np.zeros((len(offsets) - 1, count), np.float32)
    for frame in range(len(sums)):
        for entry in range(offsets[frame], offsets[frame + 1]):
            label = labels[pixels[entry]]
            if label >= 0:
                sums[frame, label] += counts[entry]
    return sums
