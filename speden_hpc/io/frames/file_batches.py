"""The chosen shots of one file, calibrated and located, as batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import cast

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.diffraction.shots import Batch, Detector, SparseFrames
from speden_hpc.diffraction.sparse import joined_frames
from speden_hpc.io.containers.limits import BATCH_VALUES
from speden_hpc.io.frames.calibrate.pixel_values import CalibratedFrames, keep_entries
from speden_hpc.io.frames.locate.binning import Bins
from speden_hpc.io.frames.locate.panel_geometry import Geometry
from speden_hpc.io.frames.shot_selection import Choice
from speden_hpc.io.frames.stack import Reader

LARGEST_VECTOR = 1e4
"""In 1/Å: far beyond any beam, and small enough for single precision."""
SPARSE_FRAME_OVERHEAD = 32
"""What a sparse frame takes besides its photons, for its rotation and the like, counted in values."""


@lru_cache(maxsize=1)
def _last_detector(of_shot: Callable[[int], Detector], shot: int) -> Detector:
    """Opening asks for the same one several times."""
    return of_shot(shot)


@dataclass(frozen=True)
class FileShots:
    frames: CalibratedFrames
    geometry: Geometry
    choice: Choice
    """With the shots numbered within the file."""
    background: Array | None
    blanks: Reader | None = None
    """A background for each frame. `background` is then the first one's."""
    bins: Bins | None = None
    response_unit: float = 1.0
    """The largest response of the data set, which is divided out."""

    def unbinned(self, shot: int) -> Detector:
        """The geometry's detector, with the masks and the background, once it is known to be sound."""
        stack = self.frames.stack
        with np.errstate(all="ignore"):
            detector = _last_detector(self.geometry.detector, shot)
            if stack.flat is not None:
                detector = replace(detector, response=detector.response * stack.flat)
            good = detector.good if stack.good is None else detector.good & stack.good
            background = detector.background if self.background is None else self.background
            sound = (np.abs(detector.vectors) < LARGEST_VECTOR).all(1) & np.isfinite(detector.response)
            if background is not None:
                sound &= (background >= 0) & (background < np.inf)
                background = np.where(good, background / self.frames.unit, 0)
                if self.frames.quantity == "amplitude":  # a background is an intensity even then
                    background /= self.frames.unit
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
        detector = self.unbinned(shot)
        return self.bins.detector(detector) if self.bins else detector

    def leaders(self, shots: Array) -> Array:
        """For each shot, the first of the run of chosen shots that have its detector."""
        run_starts = np.concatenate([[0], self.geometry.changes])
        starts = run_starts[np.searchsorted(run_starts, shots, "right") - 1]
        return self.choice.shots[np.searchsorted(self.choice.shots, starts)]

    def extremes(self) -> tuple[float, float]:
        """The largest response and the largest |s| of any good pixel."""
        first = int(self.choice.shots[0])
        response = s_max = 0.0
        for shot in {first, first if self.geometry.widest is None else self.geometry.widest}:
            detector = self.detector(shot)
            response = max(response, float(detector.response[detector.good].max()))
            s_max = max(s_max, float(np.sqrt((detector.vectors[detector.good] ** 2).sum(1).max())))
        s_max = self.geometry.s_max or s_max
        if not s_max > 0:
            raise InputError(f"{self.frames.stack.name} has no pixel away from s = 0.\nCheck its geometry.")
        return response, s_max

    def batches(
        self, start: int, stop: int, first: int, detector_of: Callable[[int], Detector]
    ) -> Iterator[Batch]:
        """Chosen shots `start` to `stop` of this file, whose first chosen shot has the number `first`.

        `detector_of` does what `detector` does, and may remember its last answer.
        """
        shots = self.choice.shots
        for begin, end in self._parts(shots, start, stop):
            frames, sigmas = self._read(shots[begin:end])
            leaders = self.leaders(shots[begin:end])
            edges = [0, *(np.flatnonzero(np.diff(leaders)) + 1).tolist(), end - begin]
            for low, high in pairwise(edges):
                chosen = slice(begin + low, begin + high)
                yield Batch(
                    first=first + chosen.start,
                    detector=detector_of(int(leaders[low])),
                    frames=frames if isinstance(frames, SparseFrames) else frames[low:high],
                    rotations=self._rotations(chosen),
                    scales=None if self.choice.scales is None else self.choice.scales[chosen],
                    sigmas=None if sigmas is None else sigmas[low:high],
                    backgrounds=self._backgrounds(shots[chosen]),
                )

    def _backgrounds(self, shots: Array) -> Array | None:
        if self.blanks is None:
            return None
        detectors = (
            replace(self, background=self.blanks(shot, shot + 1)[0].astype(float)).detector(int(shots[0]))
            for shot in shots.tolist()
        )
        return np.array([each.background for each in detectors], np.float32)

    def values(self, shots: Array, pixels: Array) -> Array | SparseFrames:
        """Only these pixels, which are then numbered in turn."""
        parts = (shots[start:end] for start, end in self._parts(shots, 0, len(shots)))
        if self.frames.stack.entries is None:
            if self.bins:
                return np.concatenate([np.take(np.asarray(self._read(part)[0]), pixels, 1) for part in parts])
            return np.concatenate([self.frames.dense(part, pixels)[0] for part in parts])
        places = np.full(self.frames.stack.pixels, -1, np.int32)
        places[pixels] = np.arange(len(pixels))
        frames = joined_frames([cast(SparseFrames, self._read(part)[0]) for part in parts])
        frames = replace(frames, pixels=places[frames.pixels])
        return keep_entries(frames, frames.pixels >= 0)

    def _parts(self, shots: Array, start: int, stop: int) -> Iterator[tuple[int, int]]:
        stack = self.frames.stack
        values_in_frame = stack.pixels if stack.entries is None else 2 * stack.entries + SPARSE_FRAME_OVERHEAD
        step = max(1, BATCH_VALUES // values_in_frame)
        while start < stop:
            end = min(stop, start + step)
            if stack.entries is not None:  # sparse frames are read together with those between them
                end = min(end, int(np.searchsorted(shots, shots[start] + step)))
            yield start, end
            start = end

    def _read(self, shots: Array) -> tuple[Array | SparseFrames, Array | None]:
        if self.frames.stack.entries is not None:
            photons = self.frames.sparse(shots)
            return self.bins.sparse(photons) if self.bins else photons, None
        frames, sigmas = self.frames.dense(shots)
        if self.bins:
            return self.bins.dense(frames, sigmas, self.frames.quantity == "amplitude")
        return frames, sigmas

    def _rotations(self, chosen: slice) -> Array:
        if self.choice.quaternions is None:
            return np.tile(np.eye(3), (chosen.stop - chosen.start, 1, 1))
        return matrices_of(self.choice.quaternions[chosen])
