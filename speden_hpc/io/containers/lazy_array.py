"""Arrays that stay in their files until part of one is needed."""

import logging
import math
import re
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.limits import MOST_WHOLE_BYTES, check_held, check_limit


@dataclass(frozen=True, eq=False)
class Stored:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, int], Array]
    """Part of the first axis."""
    read_last: Callable[[int, int], Array] | None = None
    """Part of the last axis, if the file can give that without being read whole."""
    files: tuple[str, ...] = ()
    """The files that hold the values, where the one that was named only refers to them."""
    notes: tuple[str, ...] = ()
    """What was chosen or assumed in opening it, for the user to read."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self) -> Array:
        check_limit(self.name, "bytes", self.size * self.dtype.itemsize, MOST_WHOLE_BYTES)
        return self.read(0, self.shape[0])

    def viewed(self, shape: tuple[int, ...], read: Callable[[int, int], Array]) -> "Stored":
        """The same values in another arrangement."""
        return replace(self, shape=shape, read=read, read_last=None)

    def noting(self, *notes: str) -> "Stored":
        return replace(self, notes=(*self.notes, *notes))

    def squeezed(self) -> "Stored":
        """Without its axes of length 1."""
        shape = tuple(n for n in self.shape if n != 1) or (1,)
        if shape == self.shape:
            return self
        if self.shape[0] == 1:
            return self.viewed(shape, lambda a, b: _recent(self.whole).reshape(shape)[a:b])
        return self.viewed(shape, lambda a, b: self.read(a, b).reshape(-1, *shape[1:]))

    def as_one_frame(self) -> "Stored":
        return self.viewed((1, *self.shape), lambda a, b: self.whole()[None])

    def first_axes_joined(self) -> "Stored":
        """The first two as one."""
        inner = self.shape[1] if len(self.shape) > 1 else 1

        def read(start: int, stop: int) -> Array:
            part = self.read(start // inner, -(-stop // inner))
            return part.reshape(-1, *self.shape[2:])[start % inner :][: stop - start]

        return self.viewed((self.shape[0] * inner, *self.shape[2:]), read)

    def last_axis_first(self) -> "Stored":
        def read(start: int, stop: int) -> Array:
            part = self.read_last(start, stop) if self.read_last else _recent(self.whole)[..., start:stop]
            return np.ascontiguousarray(np.moveaxis(part, -1, 0))

        return self.viewed((self.shape[-1], *self.shape[:-1]), read)

    def transposed(self) -> "Stored":
        """With its axes in reverse order, as a program that stores columns first sees them."""
        reverse = self.viewed(self.shape[::-1], lambda a, b: _recent(self.whole).T[a:b])
        return replace(reverse, read_last=lambda a, b: self.read(a, b).T)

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


@lru_cache(maxsize=3)  # frames, masks and errors
def _recent(load: Callable[[], Array]) -> Array:
    return load()


def deferred(name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Array]) -> Stored:
    """An array that can only be loaded whole. Only the last few stay in memory, however many are open."""
    check_limit(name, "bytes", math.prod(shape) * dtype.itemsize, MOST_WHOLE_BYTES)
    return Stored(name, shape, dtype, lambda start, stop: _recent(load)[start:stop])


def joined(name: str, parts: Sequence[Stored]) -> Stored:
    """Arrays one after another along their first axis."""
    for part in parts:
        if part.shape[1:] != parts[0].shape[1:]:
            raise InputError(
                f"{part.name} is {sides(part.shape)}, but {parts[0].name} is {sides(parts[0].shape)}.\n"
                "Give frames of one size."
            )
    firsts = np.cumsum([0, *(part.shape[0] for part in parts)])
    dtype = np.result_type(*{part.dtype for part in parts})

    def read(start: int, stop: int) -> Array:
        pieces = [np.empty((0, *parts[0].shape[1:]), dtype)]
        for index in range(np.searchsorted(firsts, start, "right") - 1, np.searchsorted(firsts[:-1], stop)):
            first, end = firsts[index : index + 2].tolist()
            pieces.append(parts[index].read(max(start, first) - first, min(stop, end) - first))
        return np.concatenate(pieces)

    return Stored(
        name,
        (int(firsts[-1]), *parts[0].shape[1:]),
        dtype,
        read,
        files=tuple(dict.fromkeys(path for part in parts for path in part.files)),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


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


@contextmanager
def reading_with(library: str, name: str) -> Iterator[None]:
    """As `reading`, for a library that may raise anything, or log the damage and go on without the data."""
    faults: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.levelno >= logging.ERROR:
                faults.append(record.getMessage())

    logger = logging.getLogger(library)
    handler = Collector()
    propagated = logger.propagate
    logger.addHandler(handler)
    logger.propagate = False
    try:
        with reading(name, Exception), warnings.catch_warnings(action="ignore"):
            yield
            if faults:
                raise ValueError(faults[0])
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagated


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
