"""Which of the arrays in a file is meant: the one named, or the only one whose name and shape suit."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import sides

Shape = tuple[int, ...]

DATA_NAMES = (
    "data",
    "iobs",
    "pattern",
    "intensity",
    "intensities",
    "frames",
    "patterns",
    "images",
    "photons",
    "counts",
)
COMPANION = re.compile(
    r"^(?!.*(?:masked|corrected|subtracted)).*"
    r"(?:mask|dark|flat_?field|white|background|gain|pedestal|error|sigma|variance|support|weight|position)",
    re.IGNORECASE,
)
"""In the name of an array that goes with the frames, such as their mask."""
MOST_LISTED = 12
NARROWEST_FRAME = 10
"""An array with fewer columns is a table, of orientations perhaps."""


@dataclass(frozen=True)
class Wanted:
    names: Sequence[str] = DATA_NAMES
    """What such an array is usually called, the likeliest first."""
    frame: Shape | None = None
    """The shape of the frames, for an array that goes with them."""


def _long_axes(shape: Shape) -> Shape:
    return tuple(length for length in shape if length > 1)


def fits_frame(shape: Shape, frame: Shape) -> bool:
    """Whether an array has a value for each pixel, once or for each frame."""
    return math.prod(shape) == math.prod(frame) or _long_axes(shape)[1:] == _long_axes(frame)


def _shortlists(shapes: Mapping[str, Shape], wanted: Wanted) -> Iterator[list[str]]:
    """Ever weaker reasons to take an array, each as the arrays for which it holds."""
    pictures = [name for name, shape in shapes.items() if len(_long_axes(shape)) >= 2]
    suitable = list(shapes)
    if wanted.frame is not None:
        suitable = [name for name in shapes if fits_frame(shapes[name], wanted.frame)] or suitable
    elif wanted.names == DATA_NAMES:
        suitable = (
            [name for name in pictures if not COMPANION.search(name.rsplit("/")[-1])] or pictures or suitable
        )
    for usual in wanted.names:
        named = [name for name in suitable if name.rsplit("/")[-1].lower() == usual]
        yield named
        if len(named) > 1:
            suitable = named
            if wanted.names == DATA_NAMES:  # as with dark/data beside scan/data
                suitable = [name for name in named if not COMPANION.search(name)] or named
            break
    if wanted.names == DATA_NAMES:
        frames = [
            name for name in suitable if min(_long_axes(shapes[name])[-2:], default=0) >= NARROWEST_FRAME
        ]
        yield frames
        yield [name for name in frames if len(_long_axes(shapes[name])) > 2]
    else:
        yield [name for name in suitable if wanted.names and wanted.names[0] in name.lower()]
    yield [name for name in suitable if name in pictures]
    yield suitable


def _listing(shapes: Mapping[str, Shape]) -> str:
    largest = sorted(shapes, key=lambda name: -math.prod(shapes[name]))[:MOST_LISTED]
    return ", ".join(f"{name} ({sides(shapes[name]) or 1})" for name in shapes if name in largest)


def choose(
    path: str, shapes: Mapping[str, Shape], member: str | None, wanted: Wanted
) -> tuple[str, tuple[str, ...]]:
    """The array's name, and a note if there was a choice."""
    if member is not None:
        if member.strip("/") not in shapes:
            raise InputError(
                f"{path} has no array named {member}.\nIt holds: {_listing(shapes) or 'nothing'}."
            )
        return member.strip("/"), ()
    if not shapes:
        raise InputError(f"{path} holds no array of numbers.\nSave the data as a plain array.")
    example = None
    for names in _shortlists(shapes, wanted):
        if len(names) == 1:
            note = (
                f"Of the {len(shapes)} arrays in {path}, /{names[0]} ({sides(shapes[names[0]])}) was taken "
                f"as the {wanted.names[0] if wanted.names else 'one meant'}; name another as {path}:/NAME."
            )
            return names[0], (note,) if len(shapes) > 1 else ()
        example = example or next(iter(names), None)
    raise InputError(f"{path} holds several arrays: {_listing(shapes)}.\nName one, as in {path}:/{example}")
