"""Files that hold a bare array: NumPy, MATLAB, TIFF, MRC, or a dataset of any HDF5 file."""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import IO, Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import (
    Stored,
    file_size,
    first_bytes,
    in_memory,
    raw_array,
    reading,
    sides,
    split_member,
)
from speden_hpc.io.containers.limits import LARGEST_RATIO, MOST_WHOLE_BYTES, check_held, check_limit

DATA_NAMES = ("data", "iobs", "pattern", "intensity", "intensities", "frames")
LONGEST_NUMPY_HEADER = 1 << 16
SIGNATURES = {
    b"\x93NUMPY": "NumPy", b"PK\x03\x04": "NumPy archive", b"MATLAB": "MATLAB",
    b"II*\0": "TIFF", b"MM\0*": "TIFF", b"II+\0": "TIFF", b"MM\0+": "TIFF",
}  # fmt: skip


def container_of(path: str) -> str | None:
    head = first_bytes(path)
    for signature, kind in SIGNATURES.items():
        if head.startswith(signature):
            return kind
    if hdf5.is_hdf5(path):
        return "HDF5"
    from speden_hpc.io.containers.mrc import is_map

    return "MRC" if is_map(path) else None


def open_array(name: str, preferred: Sequence[str] = DATA_NAMES) -> Stored:
    """The array in a file or `file:member`. Among several, one with a `preferred` name is taken."""
    path, member = split_member(name)
    kind = container_of(path)
    if kind is None:
        from speden_hpc.io.containers.tables import read_table
        from speden_hpc.io.containers.text import text_head

        if text_head(path) is None:
            raise InputError(
                f"{path} is not an array.\nGive it as .npy, .npz, .mat, TIFF, MRC, HDF5 or text."
            )
        table = read_table(path)
        return in_memory(path, table.columns(range(table.width)))
    if kind in ("HDF5", "MATLAB") and hdf5.is_hdf5(path):
        return _dataset(path, member, preferred, kind == "MATLAB")
    if kind == "MATLAB":
        return _matlab(path, member, preferred)
    if kind == "NumPy archive":
        return _archive(path, member, preferred)
    if member is not None:
        raise InputError(f"{path} holds one array, with no name.\nLeave out ':{member}'.")
    return {"NumPy": _numpy, "TIFF": _tiff, "MRC": _map}[kind](path)


def _choose(path: str, shapes: Mapping[str, Any], member: str | None, preferred: Sequence[str]) -> str:
    names = ", ".join(f"{name} ({sides(shape) or 1})" for name, shape in list(shapes.items())[:12])
    if member is not None:
        if member.strip("/") not in shapes:
            raise InputError(f"{path} has no array named {member}.\nIt holds: {names or 'nothing'}.")
        return member.strip("/")
    pictures = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) >= 2]
    named = [[name for name in shapes if name.rsplit("/")[-1].lower() == wanted] for wanted in preferred]
    for candidates in (*named, pictures, list(shapes)):
        if len(candidates) == 1:
            return candidates[0]
    if not shapes:
        raise InputError(f"{path} holds no array of numbers.\nSave the data as a plain array.")
    raise InputError(
        f"{path} holds several arrays: {names}.\nName one, as in {path}:/{(pictures or list(shapes))[0]}"
    )


def _numpy_header(name: str, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    # NumPy parses the header as Python, so damage can surface as almost any error.
    with reading(name, Exception), warnings.catch_warnings(action="ignore"):
        old = np.lib.format.read_magic(file) == (1, 0)
        length = file.read(2 if old else 4)
        header = io.BytesIO(length + file.read(min(int.from_bytes(length, "little"), LONGEST_NUMPY_HEADER)))
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(header)
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which are never loaded.\nSave a plain array.")
    if dtype.kind not in "biufc":
        raise InputError(f"{name} holds values of type {dtype}.\nSave a plain array of numbers.")
    return shape or (1,), fortran, dtype


def _numpy(path: str) -> Stored:
    with reading(path), open(path, "rb") as file:
        shape, fortran, dtype = _numpy_header(path, file)
        offset = file.tell()
    array = raw_array(path, offset, shape, dtype)
    if not fortran:
        return array

    def read(start: int, stop: int) -> Array:
        with reading(path):
            return np.ascontiguousarray(np.memmap(path, dtype, "r", offset, shape, "F")[start:stop])

    return Stored(path, shape, dtype, read)


def _archive(path: str, member: str | None, preferred: Sequence[str]) -> Stored:
    import zipfile

    with reading(path, zipfile.BadZipFile, RuntimeError), zipfile.ZipFile(path) as archive:
        shapes = {}
        for entry in archive.namelist():
            if entry.endswith(".npy"):
                with archive.open(entry) as file:
                    try:
                        shapes[entry[:-4]] = _numpy_header(f"{path}:/{entry[:-4]}", file)[0]
                    except InputError:
                        if (
                            entry[:-4] in ((member or "").strip("/"), *preferred)
                            or len(archive.namelist()) == 1
                        ):
                            raise
        key = _choose(path, shapes, member, preferred)
        name = f"{path}:/{key}"
        with archive.open(f"{key}.npy") as file:
            shape, fortran, dtype = _numpy_header(name, file)
            needed = math.prod(shape) * dtype.itemsize
            check_held(name, f"{sides(shape)} values", needed, file_size(path) * LARGEST_RATIO)
            check_limit(name, "bytes", needed, MOST_WHOLE_BYTES)
            values = np.frombuffer(file.read(needed + 1), dtype)  # one more, so that the checksum is tested
            return in_memory(name, values.reshape(shape, order="F" if fortran else "C"))


def _matlab(path: str, member: str | None, preferred: Sequence[str]) -> Stored:
    from speden_hpc.io.containers.matlab import read_variables

    variables = read_variables(path)
    key = _choose(path, {name: values.shape for name, values in variables.items()}, member, preferred)
    return in_memory(path, variables[key])


def _dataset(path: str, member: str | None, preferred: Sequence[str], matlab: bool) -> Stored:
    with hdf5.open_hdf5(path) as file:
        if member is None:
            nodes = [node for node in hdf5.datasets(file) if node.dtype.kind in "biufc"]
            shapes = {node.name[1:]: node.shape for node in nodes if not node.name.startswith("/#")}
            member = _choose(path, shapes, None, preferred)
        array = hdf5.stored(hdf5.require(file, member, f"{member}/data"))
    # MATLAB stores columns first; give the array the axes that its user saw.
    return in_memory(array.name, array.whole().T) if matlab else array


def _tiff(path: str) -> Stored:
    import logging

    import tifffile

    class Damage(logging.Handler):
        """The library logs a broken chain of pages and goes on with fewer."""

        def emit(self, record: logging.LogRecord) -> None:
            if record.levelno >= logging.ERROR:
                faults.append(record.getMessage())

    faults: list[str] = []
    logging.getLogger("tifffile").addHandler(handler := Damage())
    try:
        with reading(path, Exception), tifffile.TiffFile(path) as file:
            series, pages = file.series[0], len(file.pages)
            plane, dtype, shape = series.keyframe.shape, np.dtype(series.dtype), tuple(series.shape)
            if series.keyframe.photometric == tifffile.PHOTOMETRIC.RGB and series.axes.endswith("S"):
                raise InputError(f"{path} is a colour picture.\nGive the detector's own values.")
            if len(file.series) > 1 and all(page.shape == plane for page in file.pages):
                shape = (pages, *plane)
            if faults:
                raise ValueError(faults[0])
            needed = math.prod(shape) * dtype.itemsize
            check_held(path, f"{sides(shape)} values", needed, file_size(path) * 64 * LARGEST_RATIO)
            if shape != (pages, *plane):
                check_limit(path, "bytes", needed, MOST_WHOLE_BYTES)
                return in_memory(path, series.asarray())
    finally:
        logging.getLogger("tifffile").removeHandler(handler)

    def read(start: int, stop: int) -> Array:
        with reading(path, Exception), tifffile.TiffFile(path) as file:
            return np.stack([file.pages[page].asarray() for page in range(start, stop)])

    return Stored(path, shape, dtype, read)


def _map(path: str) -> Stored:
    from speden_hpc.io.containers.mrc import open_map

    file = open_map(path, skewed=True)
    if file.compressed:
        check_limit(path, "bytes", 4 * math.prod(file.shape), MOST_WHOLE_BYTES)
        return in_memory(path, file.read().values.T)

    def read(start: int, stop: int) -> Array:
        return file.read((slice(None), slice(None), slice(start, stop))).values.T

    return Stored(path, file.shape[::-1], np.dtype("f4"), read)
