"""Adding up neighbouring pixels. A bin lies at the mean position of its good pixels."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Detector, SparseFrames
from speden_hpc.io.frames.calibrate.pixel_values import keep_entries
from speden_hpc.io.frames.stack import Stack


class Bins:
    """Squares of `side` pixels. None straddles two modules or panels."""

    def __init__(self, stack: Stack, detector: Detector, side: int) -> None:
        if detector.picture is None:
            raise InputError(f"the pixels of {stack.name} have no rows and columns.\nLeave out data.binning.")
        rows, columns = detector.picture.T.astype(np.int64)
        if len(stack.shape) > 2:
            module, row = np.divmod(rows, stack.shape[-2])
            rows = module * -(-stack.shape[-2] // side) * side + row
        width = int(columns.max()) // side + 1
        places = rows // side * width + columns // side
        panels = stack.camera.panels if stack.detector is None else None
        count = 1 if panels is None else len(panels.sizes)
        keys = places * count + (0 if panels is None else panels.panel)
        labels, self.bin_of = np.unique(keys, return_inverse=True)
        self.picture = np.stack(np.divmod(labels // count, width), axis=1)
        self.good = detector.good
        self.area = side**2
        self.order = np.argsort(self.bin_of, kind="stable")
        self.starts = np.searchsorted(self.bin_of[self.order], np.arange(len(labels)))

    def _sums(self, values: Array) -> Array:
        return np.add.reduceat(np.where(self.good, values, 0)[..., self.order], self.starts, axis=-1)

    def detector(self, detector: Detector) -> Detector:
        response = self._sums(detector.response)
        vectors = self._sums(detector.vectors.T * detector.response) / np.where(response > 0, response, 1)
        background = None if detector.background is None else self._sums(detector.background)
        return Detector(
            vectors.T.copy(),
            response / self.area,
            response > 0,
            self.picture,
            background,
            detector.wavelength,
        )

    def dense(self, frames: Array, sigmas: Array | None, amplitudes: bool) -> tuple[Array, Array | None]:
        """A bin has no value in a frame where one of its good pixels has none."""
        sums = np.sqrt(self._sums(frames**2)) if amplitudes else self._sums(frames)
        if sigmas is None:
            return sums, None
        variances = self._sums(sigmas**2)
        if amplitudes:
            variances /= np.maximum(self._sums(np.ones(len(self.good), np.float32)), 1)
        return sums, np.sqrt(np.where(variances > 0, variances, 1))

    def sparse(self, frames: SparseFrames) -> SparseFrames:
        frames = keep_entries(frames, self.good[frames.pixels])
        return SparseFrames(frames.offsets, self.bin_of[frames.pixels].astype(np.int32), frames.counts)
