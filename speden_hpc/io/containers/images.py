"""Detector images: TIFF through tifffile, and EDF, CBF and the makers' formats through FabIO."""

import bz2
import gzip
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import (
    Stored,
    deferred,
    file_size,
    first_bytes,
    raw_array,
    reading,
    reading_with,
    sides,
)
from speden_hpc.io.containers.limits import LARGEST_FILTER_RATIO, MOST_PIXELS, check_held, check_limit

FORMATS = {
    "SMV": ("dtrek", rb"\{\s*HEADER_BYTES\s*="),
    "EDF": ("edf", rb"\s*\{\s*\w[\w .-]*=[^\n]*;"),
    "CBF": ("cbf", rb"###CBF"),
    "Bruker 86": ("bruker", rb"FORMAT :\s*86"),
    "Bruker 100": ("bruker100", rb"FORMAT :\s*100"),
    "mar345": ("mar345", rb"(?s).{64}mar research"),
    "Oxford Diffraction": ("oxd", rb"OD ?SAPPHIRE"),
    "Esperanto": ("esperanto", rb"ESPERANTO FORMAT"),
    "R-AXIS": ("raxis", rb"R-AXIS"),
    "GE": ("ge", rb"ADEPT"),
    "Fit2D": ("fit2d", rb"\\\$FFF_START"),
    "Fit2D mask": ("fit2dmask", rb"M\0\0\0A\0\0\0S\0\0\0K\0\0\0"),
}
"""FabIO's name for each format, and how its files start. FabIO's own signatures also match raw data."""
SIGNATURE_BYTES = 1024
LONGEST_HEADER = 1 << 18
CBF_SECTION = b"--CIF-BINARY-FORMAT-SECTION--"
CBF_DATA = b"\x0c\x1a\x04\xd5"
EXTRA_AXIS = re.compile(rb"(?i)\bdim_(?:\d{2,30}|[4-9])")
"""FabIO counts up to the highest axis that an EDF header names."""
CLAIMED_SIDE = re.compile(
    rb"(?:\bDim_[123]|\bSIZE[12]|X-Binary-Size-(?:Fastest|Second)-Dimension|NROWS|NCOLS)\s*[=:]\s*(\d{1,30})"
)


def _head(path: str, count: int) -> bytes:
    """How a file starts, once it is unpacked. FabIO unpacks by the ending of the name."""
    head = first_bytes(path, count)
    if path.endswith(".gz") and head.startswith(b"\x1f\x8b"):
        with reading(path), gzip.open(path) as file:
            return file.read(count)
    if path.endswith(".bz2") and head.startswith(b"BZh"):
        with reading(path), bz2.open(path) as other:
            return other.read(count)
    return head


def image_format(path: str) -> str | None:
    head = _head(path, SIGNATURE_BYTES)
    return next((name for name, (_, start) in FORMATS.items() if re.match(start, head)), None)


@contextmanager
def _fabio_image(path: str, kind: str) -> Iterator[Any]:
    import fabio

    with reading_with("fabio", path), fabio.factory(f"{FORMATS[kind][0]}image") as image:
        image.read(path)
        if getattr(image, "incomplete_file", False):
            raise EOFError("it ends within a frame")
        yield image


def _check_header(path: str, kind: str) -> None:
    """FabIO allocates whatever a header claims, and searches for ever in a CBF file that lacks its data."""
    head = _head(path, LONGEST_HEADER)
    first_header = re.split(rb"\}\r?\n", head, maxsplit=1)[0]
    claimed = tuple(map(int, CLAIMED_SIDE.findall(first_header)[:3]))
    check_limit(path, "pixels in a frame", math.prod(claimed[:2]), MOST_PIXELS)
    check_held(path, f"{sides(claimed)} values", math.prod(claimed), file_size(path) * LARGEST_FILTER_RATIO)
    if kind == "EDF" and (axis := EXTRA_AXIS.search(head)):
        raise InputError(f"{path} is damaged: its header has {axis[0].decode()}.\nCopy or write it again.")
    if kind == "CBF":
        start = head.find(CBF_DATA, head.find(CBF_SECTION)) if CBF_SECTION in head else -1
        size = re.search(rb"X-Binary-Size:\s*(\d{1,30})", head[: max(start, 0)])
        if size is None:
            raise InputError(f"{path} is cut short or damaged: it has no binary section.\nCopy it again.")
        held = file_size(path) * (1 if first_bytes(path).startswith(b"###") else LARGEST_FILTER_RATIO)
        check_held(path, f"{sides(claimed)} values", start + len(CBF_DATA) + int(size[1]), held)


def _values(frame: Any) -> Array:
    """An EDF header may give an offset to add, and a value that marks pixels with no measurement."""
    offset, dummy, margin = (
        float(frame.header.get(key) or 0) for key in ("DataValueOffset", "Dummy", "DDummy")
    )
    values = frame.data.astype(float) + offset if offset else frame.data
    if abs(dummy) <= margin:  # a dummy of zero stands for none
        return values
    return np.where(np.abs(values.astype(float) - dummy) <= margin, np.nan, values)


def open_image(path: str, kind: str) -> Stored:
    _check_header(path, kind)
    with _fabio_image(path, kind) as image:
        count = image.nframes
        shape = image.data.shape
        dtype = _values(image).dtype
        if not shape:
            raise ValueError("its header gives no size")

    def read(start: int, stop: int) -> Array:
        with _fabio_image(path, kind) as image:
            if count == 1:
                return _values(image)[start:stop]
            frames = [image.get_frame(index) for index in range(start, stop)]
            if any(tuple(frame.shape) != shape for frame in frames):
                raise InputError(f"not all frames of {path} are {sides(shape)}.\nGive frames of one size.")
            return np.array([_values(frame) for frame in frames]).reshape(stop - start, *shape)

    return Stored(path, shape if count == 1 else (count, *shape), dtype, read)


@contextmanager
def _tiff_file(path: str) -> Iterator[Any]:
    import tifffile

    # As OME, a file stands for all the files of its series, and any that are missing read as zeros.
    with reading_with("tifffile", path), tifffile.TiffFile(path, is_ome=False) as file:
        yield file


def _is_preview(other: Any, series: Any) -> bool:
    """Whether a later series of a TIFF file is one small picture, and not more frames."""
    is_single = other.size == other.keyframe.size
    return bool(
        other.keyframe.is_reduced or (is_single and other.keyframe.shape[0] < series.keyframe.shape[0])
    )


def open_tiff(path: str) -> Stored:
    with _tiff_file(path) as file:
        series = file.series[0]
        if series.keyframe.photometric.name in ("RGB", "YCBCR") and series.axes.endswith("S"):
            raise InputError(f"{path} is a colour picture.\nGive the detector's own values.")
        paged = (len(file.pages), *series.keyframe.shape)
        shape = tuple(series.shape)
        if len(file.series) > 1 and all(page.shape == paged[1:] for page in file.pages):
            shape = paged
        elif len(file.series) > 1 and not all(_is_preview(other, series) for other in file.series[1:]):
            shapes = ", ".join(sides(other.shape) for other in file.series[:4])
            raise InputError(f"{path} holds pictures of several sizes: {shapes}.\nSave the frames alone.")
        dtype = np.dtype(series.dtype)
        needed = math.prod(shape) * dtype.itemsize
        check_held(path, f"{sides(shape)} values", needed, file_size(path) * LARGEST_FILTER_RATIO)
        if shape != paged and series.dataoffset is not None:  # as in ImageJ's large stacks, with one header
            return raw_array(path, series.dataoffset, shape, dtype.newbyteorder(file.byteorder))

    def load() -> Array:
        with _tiff_file(path) as file:
            return file.series[0].asarray().reshape(shape)

    def read(start: int, stop: int) -> Array:
        with _tiff_file(path) as file:
            pages = [file.pages[page].asarray() for page in range(start, stop)]
            return np.array(pages).reshape(stop - start, *shape[1:])

    return Stored(path, shape, dtype, read) if shape == paged else deferred(path, shape, dtype, load)
