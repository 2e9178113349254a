"""One input file, ready to yield batches."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.diffraction.shots import Batch, Detector, SparseFrames
from speden_hpc.io.containers.limits import BATCH_VALUES
from speden_hpc.io.frames.calibrate.pixel_values import CalibratedFrames
from speden_hpc.io.frames.locate.binning import Bins
from speden_hpc.io.frames.locate.panel_geometry import Geometry

LARGEST_VECTOR = 1e4
"""In 1/Å: far beyond any beam, and small enough for single precision."""


@dataclass
class Part:
    values: CalibratedFrames
    geometry: Geometry
    shots: Array
    """The chosen shots, by their numbers in the file."""
    quaternions: Array | None
    """One for each chosen shot; None for the identity."""
    scales: Array | None
    background: Array | None
    response_unit: float = 1.0
    bins: Bins | None = None
    latest: dict[tuple[int, int], Detector] = field(default_factory=dict)
    """The detector last made. All parts share this, so that many files take no more memory than one."""

    def unbinned(self, shot: int) -> Detector:
        stack = self.values.stack
        with np.errstate(all="ignore"):
            detector = self.geometry.detector(shot)
            good = detector.good if stack.good is None else detector.good & stack.good
            background = detector.background if self.background is None else self.background
            sound = (np.abs(detector.vectors) < LARGEST_VECTOR).all(1) & np.isfinite(detector.response)
            if background is not None:
                sound &= (background >= 0) & (background < np.inf)
                background = np.where(good, background / self.values.unit, 0)
        if (good & ~sound).any():
            raise InputError(
                f"{stack.name}: the position, correction or background of pixel {np.argmax(good & ~sound)} "
                "is not a number, or is out of all range.\nCorrect it, or leave the pixel out with --mask."
            )
        good = good & (detector.response > 0)
        if not good.any():
            raise InputError(
                f"every pixel of {stack.name} is masked or missing.\n"
                "Check the mask, and its polarity: --set data.mask_marks=good or bad."
            )
        vectors = detector.vectors if sound.all() else np.where(sound[:, None], detector.vectors, 0)
        response = np.where(sound, np.maximum(detector.response, 0), 0) / self.response_unit
        return replace(detector, vectors=vectors, response=response, good=good, background=background)

    def detector(self, shot: int) -> Detector:
        """The same object for as long as the geometry stays the same."""
        key = id(self), int(np.searchsorted(self.geometry.changes, shot, "right"))
        if key not in self.latest:
            detector = self.unbinned(shot)
            self.latest.clear()
            self.latest[key] = self.bins.detector(detector) if self.bins else detector
        return self.latest[key]

    def extremes(self) -> tuple[float, float]:
        """The largest response and the largest |s| of any good pixel."""
        first, response, reach = int(self.shots[0]), 0.0, 0.0
        for shot in {first, first if self.geometry.widest is None else self.geometry.widest}:
            detector = self.bins.detector(self.unbinned(shot)) if self.bins else self.unbinned(shot)
            response = max(response, float(detector.response[detector.good].max()))
            reach = max(reach, float(np.sqrt((detector.vectors[detector.good] ** 2).sum(1).max())))
        if not (reach := self.geometry.reach or reach) > 0:
            raise InputError(f"{self.values.stack.name} has no pixel away from s = 0.\nCheck its geometry.")
        return response, reach

    def batches(self, start: int, stop: int, first: int) -> Iterator[Batch]:
        """Chosen shots `start` to `stop` of this file, whose first chosen shot has the number `first`."""
        stack = self.values.stack
        step = max(1, BATCH_VALUES // (stack.pixels if stack.entries is None else 2 * stack.entries + 32))
        while start < stop:
            end = min(stop, start + step)
            if stack.entries is not None:  # sparse frames are read together with those between them
                end = min(end, int(np.searchsorted(self.shots, self.shots[start] + step)))
            yield from self._read(start, end, first)
            start = end

    def _read(self, start: int, stop: int, first: int) -> Iterator[Batch]:
        shots, sigmas = self.shots[start:stop], None
        frames: Array | SparseFrames
        if self.values.stack.entries is not None:
            frames = self.values.sparse(shots)
            frames = self.bins.sparse(frames) if self.bins else frames
        else:
            frames, sigmas = self.values.dense(shots)
            if self.bins:
                frames, sigmas = self.bins.dense(frames, sigmas, self.values.quantity == "amplitude")
        runs = np.searchsorted(self.geometry.changes, shots, "right")
        edges = [0, *(np.flatnonzero(np.diff(runs)) + 1).tolist(), len(shots)]
        for low, high in pairwise(edges):
            own, chosen = slice(low, high), slice(start + low, start + high)
            yield Batch(
                first + chosen.start,
                self.detector(int(shots[low])),
                frames if isinstance(frames, SparseFrames) else frames[own],
                np.tile(np.eye(3), (high - low, 1, 1))
                if self.quaternions is None
                else matrices_of(self.quaternions[chosen]),
                None if self.scales is None else self.scales[chosen],
                None if sigmas is None else sigmas[own],
            )
