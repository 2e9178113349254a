"""NumPy's .npy files and .npz archives. Nothing is ever unpickled."""

import math
import zipfile
from functools import lru_cache
from typing import IO

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.choice import Shape, Wanted, choose
from speden_hpc.io.containers.lazy_array import Stored, deferred, file_size, reading_with, sides
from speden_hpc.io.containers.limits import LARGEST_RATIO, check_held

LARGEST_LOADED_BYTES = 1 << 28
"""A larger array in an archive is inflated as it is read, which is slow only for reading backwards."""


def _header(name: str, file: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    """The shape, whether columns come first, and the type."""
    with reading_with("numpy", name):
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which are never loaded.\nSave a plain array.")
    if dtype.kind not in "biufc":
        raise InputError(f"{name} holds values of type {dtype}.\nSave a plain array of numbers.")
    return shape or (1,), fortran, dtype


def _check_size(name: str, shape: Shape, dtype: np.dtype, held: int) -> None:
    needed = math.prod(shape) * dtype.itemsize if min(shape) >= 0 else -1
    check_held(name, f"{sides(shape)} values", needed, held)


def open_npy(path: str) -> Stored:
    with reading_with("numpy", path), open(path, "rb") as file:
        shape, _, dtype = _header(path, file)
        _check_size(path, shape, dtype, file_size(path) - file.tell())

    def part(*index: slice) -> Array:
        with reading_with("numpy", path):
            return np.array(np.atleast_1d(np.load(path, mmap_mode="r"))[index], order="C")

    others = [slice(None)] * (len(shape) - 1)
    return Stored(path, shape, dtype, lambda a, b: part(slice(a, b)), lambda a, b: part(*others, slice(a, b)))


def _streamed(name: str, path: str, entry: str, offset: int, shape: Shape, dtype: np.dtype) -> Stored:
    row = math.prod(shape[1:]) * dtype.itemsize
    identity = object()

    def read(start: int, stop: int) -> Array:
        with reading_with("numpy", name):
            file = _open_entry(path, entry, identity)
            file.seek(offset + start * row)
            return np.frombuffer(file.read((stop - start) * row), dtype).reshape(stop - start, *shape[1:])

    return Stored(name, shape, dtype, read)


@lru_cache(maxsize=3)  # frames, masks and errors
def _open_entry(path: str, entry: str, reader: object) -> IO[bytes]:
    """It stays open for its `reader`, so that each batch is inflated from where the last one ended."""
    with zipfile.ZipFile(path) as archive:
        return archive.open(entry)


def open_npz(path: str, member: str | None, wanted: Wanted) -> Stored:
    headers = {}
    with reading_with("numpy", path), zipfile.ZipFile(path) as archive:
        keys = [entry.removesuffix(".npy") for entry in archive.namelist() if entry.endswith(".npy")]
        for key in keys:
            with archive.open(f"{key}.npy") as file:
                try:
                    headers[key] = (*_header(f"{path}:/{key}", file), file.tell())
                except InputError:
                    if key in ((member or "").strip("/"), *wanted.names) or len(keys) == 1:
                        raise
    key, notes = choose(path, {key: header[0] for key, header in headers.items()}, member, wanted)
    name = f"{path}:/{key}"
    shape, fortran, dtype, offset = headers[key]
    _check_size(name, shape, dtype, file_size(path) * LARGEST_RATIO)
    needed = math.prod(shape) * dtype.itemsize
    if needed > LARGEST_LOADED_BYTES:
        array = _streamed(name, path, f"{key}.npy", offset, shape[::-1] if fortran else shape, dtype)
        return (array.transposed() if fortran else array).noting(*notes)

    def load() -> Array:
        with (
            reading_with("numpy", name),
            zipfile.ZipFile(path) as archive,
            archive.open(f"{key}.npy") as file,
        ):
            file.read(offset)
            values = np.frombuffer(file.read(needed + 1), dtype)  # one more, so that the checksum is tested
            return values.reshape(shape, order="F" if fortran else "C")

    return deferred(name, shape, dtype, load).noting(*notes)
