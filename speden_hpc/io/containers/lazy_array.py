"""Arrays that stay in their files until part of one is needed. No file is kept open."""

import math
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.limits import MOST_WHOLE_BYTES, check_held, check_limit


@dataclass(frozen=True)
class Stored:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, int], Array]
    """Part of the first axis."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self) -> Array:
        check_limit(self.name, "bytes", self.size * self.dtype.itemsize, MOST_WHOLE_BYTES)
        return self.read(0, self.shape[0])

    def squeezed(self) -> "Stored":
        """Without its axes of length 1."""
        shape = tuple(n for n in self.shape if n != 1) or (1,)
        if self.shape[0] == 1:
            whole = cache(self.whole) if len(shape) > 2 else self.whole
            return Stored(self.name, shape, self.dtype, lambda a, b: whole().reshape(shape)[a:b])
        return Stored(self.name, shape, self.dtype, lambda a, b: self.read(a, b).reshape(-1, *shape[1:]))

    def as_one_frame(self) -> "Stored":
        return Stored(self.name, (1, *self.shape), self.dtype, lambda a, b: self.whole()[None])

    def real(self) -> "Stored":
        """Itself, once it is known to hold real numbers."""
        if self.dtype.kind not in "biuf":
            kind = "complex numbers" if self.dtype.kind == "c" else f"values of type {self.dtype}"
            raise InputError(f"{self.name} holds {kind}.\nGive an array of real numbers.")
        if self.size == 0:
            raise InputError(f"{self.name} is empty: its shape is {self.shape}.\nGive an array with values.")
        return self


def in_memory(name: str, values: Array) -> Stored:
    values = np.atleast_1d(values)
    return Stored(name, values.shape, values.dtype, lambda start, stop: values[start:stop])


def raw_array(path: str, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    """An array in C order that starts `offset` bytes into a file."""
    row = math.prod(shape[1:])
    needed = offset + shape[0] * row * dtype.itemsize
    check_held(path, f"{sides(shape)} values", needed if min(shape) >= 0 else -1, file_size(path))

    def read(start: int, stop: int) -> Array:
        with reading(path):
            values = np.fromfile(
                path, dtype, (stop - start) * row, offset=offset + start * row * dtype.itemsize
            )
            return values.reshape(stop - start, *shape[1:])

    return Stored(path, shape, dtype, read)


def sides(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


@contextmanager
def reading(name: str, *damage: type[Exception]) -> Iterator[None]:
    """Turn a failure to read, and the errors by which a library reports `damage`, into a message."""
    faults: tuple[type[Exception], ...] = (OSError, EOFError, ValueError, zlib.error, *damage)
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}.\nCheck the path.") from error
    except InputError:
        raise
    except faults as error:
        cause = " ".join(str(error).split()).rstrip(".")[:300]
        raise InputError(f"{name} is cut short or damaged: {cause}.\nCopy or write it again.") from error


def file_size(path: str) -> int:
    with reading(path):
        return Path(path).stat().st_size


def first_bytes(path: str, count: int = 4096) -> bytes:
    with reading(path):
        if Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir()):
            raise InputError(f"{path} is a pipe or a device, which cannot be read twice.\nSave it as a file.")
        with open(path, "rb") as file:
            head = file.read(count)
    if not head:
        raise InputError(f"{path} is empty.\nCopy or write it again.")
    return head


def split_member(name: str) -> tuple[str, str | None]:
    """`file.h5:/a/b` as the file and what to take from it. A file's own name may hold a colon."""
    with reading(name):
        if not Path(name).exists():
            for colon in re.finditer(":", name):
                if Path(name[: colon.start()]).is_file():
                    return name[: colon.start()], name[colon.end() :] or None
    return name, None
