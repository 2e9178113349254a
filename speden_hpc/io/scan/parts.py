"""A scan as the parts of a volume: one for each frame, with its own scattering vectors."""

from collections.abc import Iterator

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import picture_of
from speden_hpc.diffraction.shots import Batch, Detector
from speden_hpc.io.scan.frames import ScanFrames
from speden_hpc.io.scan.sampling import Sampling


class Parts:
    """The frames that come within `s_max` of the peak, cropped to the rows and columns that do."""

    def __init__(
        self,
        frames: ScanFrames,
        sampling: Sampling,
        flat: Array,
        background: Array,
        monitor: Array | None,
        s_max: float,
    ) -> None:
        reached = np.zeros(frames.values.shape[1:], bool)
        self.frames = []
        self.s_max = 0.0
        for number, values in enumerate(frames.values):
            vectors, response = sampling.frame(number)
            squares = np.einsum("rci,rci->rc", vectors, vectors)
            measured = np.isfinite(values) & (response > 0)
            if (inside := measured & (squares <= s_max**2)).any():
                reached |= inside
                self.frames.append(number)
                self.s_max = max(self.s_max, min(s_max, float(squares[measured].max()) ** 0.5))
        if not self.s_max:
            raise InputError(
                f"no pixel of {frames.name} is as near to the peak as a resolution of {1 / s_max:.4g} asks.\n"
                "Check the unit of --resolution, and the geometry."
            )
        self._crop = tuple(slice(indices.min(), indices.max() + 1) for indices in np.nonzero(reached))
        self._values = frames.values[:, *self._crop]
        self._sampling = sampling
        self._flat = flat[self._crop].ravel()
        self._background = background[self._crop].ravel() if background.any() else None
        self._monitor = monitor

    def batches(self, start: int, stop: int) -> Iterator[Batch]:
        for first, number in enumerate(self.frames[start:stop], start):
            vectors, response = (each[self._crop] for each in self._sampling.frame(number))
            values = self._values[number].reshape(1, -1)
            response = response.ravel() * self._flat
            good = (response > 0) & np.isfinite(values[0])
            picture = picture_of(self._values.shape[1:])
            detector = Detector(
                vectors.reshape(-1, 3), response, good, picture, self._background, self._sampling.wavelength
            )
            scales = None if self._monitor is None else self._monitor[number : number + 1]
            yield Batch(first, detector, values, np.eye(3)[None], scales)
