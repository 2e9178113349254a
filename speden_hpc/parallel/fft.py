"""What mpi4py-fft gives the transform: FFTW along one axis, and the transpose between two slab splits."""

import weakref
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.parallel.slabs import Slabs, share
from speden_hpc.parallel.team import Team
from speden_hpc.parallel.threads import threads

ALIGNMENT = 64
"""In bytes: that of the widest vector registers, AVX-512's."""
THREADED_BYTES = 1 << 20
"""A smaller transform is over before its threads have woken."""


@cache
def library() -> Any:
    """mpi4py-fft, or None in an install from wheels alone."""
    try:
        import mpi4py_fft
    except (ImportError, RuntimeError):
        return None
    return mpi4py_fft


def require_library(team: Team) -> None:
    if team.size > 1 and library() is None:
        raise InputError(
            f"{team.size} ranks need mpi4py-fft, which is not installed.\n"
            "Install the extra with `pip install '.[mpi]'` in the checkout, or run on one process."
        )


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """FFTW picks its method by alignment, so a fixed alignment also fixes the rounding."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % ALIGNMENT
    return raw[skip : skip + size].view(dtype).reshape(shape)


def plan_lines(source: Array, target: Array, axis: int, sign: int) -> Callable[[], Any]:
    """A function that sets `target` to Σ source · exp(sign · 2πi jk/n) along `axis`, and keeps `source`."""
    workers = threads() if source.nbytes >= THREADED_BYTES else 1
    if library() is not None:
        fftw = library().fftw
        plan = fftw.fftn if sign < 0 else fftw.ifftn
        # A measured plan would differ from run to run, and with it the last bits of the map.
        return plan(source, axes=(axis,), threads=workers, flags=(fftw.FFTW_ESTIMATE,), output_array=target)
    from scipy import fft

    function, norm = (fft.fft, "backward") if sign < 0 else (fft.ifft, "forward")
    return lambda: np.copyto(target, function(source, axis=axis, norm=norm, workers=workers))


class Transpose:
    """Between (all planes, this rank's rows, width) and (this rank's planes, all rows, width).

    mpi4py-fft needs a row and a plane on every rank. So ranks with no row stay out, and
    `shape` has at least as many planes as there are ranks with rows.
    """

    def __init__(self, team: Team, planes: int, rows: int, width: int, dtype: Any) -> None:
        require_library(team)
        active = min(team.size, rows)
        self.shape = (max(planes, active), rows, width)
        self.ranges = [share(self.shape[0], active, rank) for rank in range(active)]
        self.ranges += [range(0)] * (team.size - active)
        """The planes of each rank."""
        self._by_rows = (self.shape[0], len(Slabs(team, rows).mine), width)
        self._by_planes = (len(self.ranges[team.rank]), rows, width)
        self._transfer = None
        holders = team.leading(active)
        if active > 1 and team.rank < active:
            self._transfer = library().pencil.Transfer(
                holders.comm, self.shape, dtype, self._by_rows, 0, self._by_planes, 1
            )
            weakref.finalize(self, self._transfer.destroy).atexit = False

    def to_planes(self, by_rows: Array) -> Array:
        if self._transfer is None:
            return by_rows.reshape(self._by_planes)
        by_planes = np.empty(self._by_planes, by_rows.dtype)
        self._transfer.forward(by_rows.reshape(self._by_rows), by_planes)
        return by_planes

    def to_rows(self, by_planes: Array) -> Array:
        if self._transfer is None:
            return by_planes.reshape(self._by_rows)
        by_rows = np.empty(self._by_rows, by_planes.dtype)
        self._transfer.backward(by_planes, by_rows)
        return by_rows
