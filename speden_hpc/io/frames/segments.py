"""The files' frames in segments that each have one detector, as finding the hits reads them."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Segment
from speden_hpc.io.frames.file_batches import FileShots

JITTER = 0.05
"""A wavelength that differs by more from one shot to the next is another setting of the source."""
SHORTEST_MEAN = 8
"""A detector that moves more often than once in so many frames of a file has no runs."""


def segments_of(files: Sequence[FileShots]) -> list[Segment]:
    segments = []
    for file in files:
        edges = _edges(file)
        if len(edges) > 2 + len(file.choice.shots) // SHORTEST_MEAN:
            return []
        segments += [_segment(file, slice(start, stop)) for start, stop in pairwise(edges)]
    return segments


def _edges(file: FileShots) -> list[int]:
    """Among the chosen shots."""
    geometry, shots = file.geometry, file.choice.shots
    edges = np.searchsorted(shots, geometry.changes if geometry.moves is None else geometry.moves)
    if geometry.wavelengths is not None:
        jumps = np.abs(np.diff(np.log(geometry.wavelengths[shots]))) > JITTER
        edges = np.r_[edges, 1 + np.flatnonzero(jumps)]
    return np.unique(np.r_[0, edges, len(shots)]).tolist()


def _segment(file: FileShots, part: slice) -> Segment:
    stack, options, choice = file.frames.stack, file.frames.options, file.choice
    shots, wavelengths = choice.shots[part], file.geometry.wavelengths
    usual = int(shots[0 if wavelengths is None else np.argsort(wavelengths[shots])[len(shots) // 2]])
    return Segment(
        name=stack.name,
        count=len(shots),
        detector=partial(file.detector, usual),
        values=lambda frames, pixels: file.values(shots[frames], pixels),
        panels=partial(_panels, file),
        entries=stack.entries,
        stretches=None if wavelengths is None else wavelengths[usual] / wavelengths[shots],
        quaternions=None if choice.quaternions is None else choice.quaternions[part],
        scales=None if choice.scales is None else choice.scales[part],
        has_gain=options.gain is not None or stack.gains is not None,
        has_centre=options.centre is not None,
    )


def _panels(file: FileShots) -> Array | None:
    stack = file.frames.stack
    if file.bins or len(stack.shape) < 2:
        return None
    if (panels := stack.camera.panels) is not None:
        return np.stack([panels.panel, panels.row, panels.column], axis=1)
    shape = (stack.pixels // (stack.shape[-2] * stack.shape[-1]), *stack.shape[-2:])
    return np.indices(shape, np.int32).reshape(3, -1).T
