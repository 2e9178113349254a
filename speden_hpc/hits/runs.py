"""Runs: consecutive frames that are taken to share a detector, a beam centre and their stray light."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Detector, Segment, SparseFrames
from speden_hpc.diffraction.sparse import joined_frames
from speden_hpc.observations.from_frames import usable_pixels

FEWEST_FRAMES = 64
"""A file with fewer is joined to the run before it, if it has the same detector."""
MARGIN = 1.15
"""Pixels are kept so far beyond the resolution, since the beam may not be where the file puts it."""


@dataclass(frozen=True)
class Run:
    first: int
    """The number of its first frame among the chosen ones."""
    segments: tuple[Segment, ...]
    pixels: Array
    """Those of a whole frame that are kept."""
    detector: Detector
    """Of these pixels, all of which are good."""

    @property
    def name(self) -> str:
        more = len(self.segments) - 1
        return self.segments[0].name + f" and {more} more" * bool(more)

    @cached_property
    def count(self) -> int:
        return sum(segment.count for segment in self.segments)

    def column(self, name: str) -> Array | None:
        """One of the segments', for all frames."""
        parts = [getattr(segment, name) for segment in self.segments]
        return None if any(part is None for part in parts) else np.concatenate(parts)

    def values(self, frames: Array) -> Array | SparseFrames:
        firsts = np.cumsum([0, *(segment.count for segment in self.segments)])
        owners = np.searchsorted(firsts, frames, "right") - 1
        parts = [
            self.segments[owner].values(frames[owners == owner] - firsts[owner], self.pixels)
            for owner in np.unique(owners).tolist()
        ]
        sparse = [part for part in parts if isinstance(part, SparseFrames)]
        if sparse:
            return joined_frames(sparse)
        return parts[0] if len(parts) == 1 else np.concatenate([np.asarray(part) for part in parts])


def runs_of(segments: list[Segment], s_max: float) -> list[Run]:
    runs: list[Run] = []
    first = 0
    for segment in segments:
        whole = segment.detector()
        pixels = usable_pixels(whole, MARGIN * s_max)
        run = Run(first, (segment,), pixels, cropped(whole, pixels))
        if runs and min(runs[-1].count, segment.count) < FEWEST_FRAMES and _are_alike(runs[-1], run):
            runs[-1] = replace(runs[-1], segments=(*runs[-1].segments, segment))
        else:
            runs.append(run)
        first += segment.count
    return runs


def cropped(detector: Detector, pixels: Array) -> Detector:
    columns = {name: column[pixels] for name, column in vars(detector).items() if np.ndim(column)}
    return replace(detector, **columns)


def _are_alike(one: Run, other: Run) -> bool:
    def traits(run: Run) -> list[Array]:
        segment, detector = run.segments[0], run.detector
        kind = [segment.entries is None, segment.stretches is None, segment.has_gain, segment.has_centre]
        return [np.asarray(each) for each in (kind, run.pixels, detector.vectors, detector.background)]

    return all(map(np.array_equal, traits(one), traits(other)))
