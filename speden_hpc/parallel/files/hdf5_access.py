"""One rank's access to an HDF5 file, on a file system that may have no locks and no room."""

import ctypes
import errno
import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

FORMATS = ("v108", "v110")
"""HDF5 1.8 is the oldest format whose own records carry checksums; any library from 1.10 on reads ours."""


class _PatientFile(io.FileIO):
    """Keeps a write error to itself. HDF5 cannot close a file after one, and then crashes at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        length = len(left)
        try:
            while left and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error.with_traceback(None)  # its frame would keep HDF5's buffer
        return length

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def unlocked(path: Path, mode: str) -> Iterator[h5py.File]:
    """Open an HDF5 file ("r", "r+" or "w") without locking it. A failed write is a plain `OSError`."""
    if mode == "r":
        with path.open("rb") as source, h5py.File(source, "r") as file:
            yield file
        return
    with _PatientFile(path, "w+" if mode == "w" else "r+") as target:
        try:
            with h5py.File(target, mode, libver=FORMATS) as file:
                yield file
        finally:
            if target.failure is not None:
                raise target.failure


def has_format(path: str | Path, name: bytes) -> bool:
    """Whether `path` is an HDF5 file whose root attribute `format` is `name`."""
    try:
        with unlocked(Path(path), "r") as file:
            return bool(np.all(file.attrs.get("format") == name))
    except (OSError, RuntimeError, TypeError, ValueError):
        return False


def reserve(path: Path) -> None:
    """Take the disk space of a sparse file now, or raise `OSError` if there is too little."""
    size = path.stat().st_size
    # Not `os.posix_fallocate`: where it is unsupported, the C library writes to every block instead.
    allocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)
    if allocate is not None:
        with path.open("r+b") as file:
            if allocate(file.fileno(), 0, ctypes.c_int64(0), ctypes.c_int64(size)) == 0:
                return
            code = ctypes.get_errno()
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(code, os.strerror(code))
    disk = shutil.disk_usage(path)
    if disk.total and disk.free < size:  # some network file systems report no size at all
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
