"""The distributed transform of a box in its cell, and its adjoint, one axis at a time.

Along y it is done on the x slabs. The result is transposed while it is still only as wide as the
box, and each rank fetches the planes of constant h_y that it wants. A few planes at a time are
then transformed along x and z. The padding is never transformed along an axis where it is all zero,
and the whole cell never exists. The sign here is exp(−2πi h·x); `Sampler` turns it round.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.nufft import packing
from speden_hpc.parallel.exchange import RowExchange
from speden_hpc.parallel.fft import Transpose, aligned_zeros, plan_lines
from speden_hpc.parallel.team import Team

BLOCK_BYTES = 1 << 18
"""Of a buffer that one FFT call fills; several such must share the second-level cache."""


def padded_depth(lattice: Lattice) -> int:
    """The box's z, made even, and kept off the powers of two at which strided lines share cache sets."""
    depth = lattice.box[2] + lattice.box[2] % 2
    return depth + 4 * (depth % 32 == 0)


def _block(count: int, item_bytes: int) -> int:
    """How many of `count` items to take at once, so that the last block is nearly full."""
    blocks = max(1, math.ceil(count / max(1, BLOCK_BYTES // item_bytes)))
    return max(1, math.ceil(count / blocks))


def _wrapped(box: int, cell: int) -> Array:
    """The site at each index of the cell, or −1."""
    sites = (np.arange(cell) + box // 2) % cell
    return np.where(sites < box, sites, -1)


class SlabTransform:
    """From a density's slab to this rank's `planes` of h_y, each still in real space along x and z.

    `gains` holds a factor for each channel and site along each axis. Building and using it are collective.
    """

    def __init__(self, team: Team, lattice: Lattice, planes: range, gains: list[Array], dtype: Any) -> None:
        self._dtype, self._complex = np.dtype(dtype), np.result_type(dtype, np.complex64)
        wanted = [range(*ends) for ends in team.gather_array(np.array([planes.start, planes.stop])).tolist()]
        self._lowest = min((part.start for part in wanted if part), default=0)
        count = max((part.stop for part in wanted if part), default=1) - self._lowest
        depth = padded_depth(lattice)
        self._transpose = Transpose(team, count, lattice.box[0], lattice.channels * depth, self._complex)
        held = [range(p.start + self._lowest, p.stop + self._lowest) for p in self._transpose.ranges]
        self._exchange = RowExchange(team, held, wanted)
        self._gains = (0.5 * gains[0].T[lattice.slabs(team).slice]).astype(dtype).ravel()
        self._gains_yz = (gains[1][:, :, None] * gains[2][:, None, :]).astype(dtype)
        self._sheets = (len(self._gains), *lattice.box[1:])
        self._parted = (self._transpose.shape[0], len(self._gains), 2 * depth)
        block = _block(len(self._gains), lattice.cell[1] * depth * self._dtype.itemsize)
        padded, lines, back = (
            aligned_zeros((block, lattice.cell[1], depth // 2), self._complex) for _ in "abc"
        )
        self._forth, self._back = plan_lines(padded, lines, 1, -1), plan_lines(lines, back, 1, +1)
        self._padded, self._lines, self._returned = (part.view(dtype) for part in (padded, lines, back))

    def blank(self, times: int = 1) -> Array:
        """Room for this rank's planes, so many times over."""
        return np.empty((times * len(self._exchange.wanted), *self._transpose.shape[1:]), self._complex)

    def forward(self, density: Density) -> Array:
        """(planes, x, channels · padded depth), complex."""
        sheets = np.ascontiguousarray(density, self._dtype).reshape(self._sheets)
        planes = np.empty(self._parted, self._dtype)
        for first in range(0, len(sheets), len(self._lines)):
            packing.load_lines(self._padded, sheets, self._gains, self._gains_yz, first)
            self._forth()
            packing.unpair(self._lines, planes, self._lowest, first)
        planes = self._transpose.to_planes(planes.view(self._complex))
        return self._exchange.fetch(planes)

    def add_adjoint(self, planes: Array, gradient: Density) -> None:
        planes = self._transpose.to_rows(self._exchange.add_back(planes))
        planes = planes.view(self._dtype).reshape(self._parted)
        sheets = gradient.reshape(self._sheets)
        for first in range(0, len(sheets), len(self._lines)):
            packing.pair_up(self._lines, planes, self._lowest, first)
            self._back()
            packing.add_lines(self._returned, sheets, self._gains, self._gains_yz, first)


class _Window(NamedTuple):
    """The steps along z for one block of planes, cut down to the rows and columns that it needs."""

    padded: Array
    lines: Array
    returned: Array
    forth: Callable[[], Any]
    back: Callable[[], Any]
    rows: Array
    """Those of the transform along x that the lines come from."""
    band: tuple[Array, Array]
    """From the lines to the band: rows and runs, as `packing.place` takes them."""


class PlaneTransform:
    """Finishes a `block` of planes at a time, for h_x in `rows` and h_z in `columns`. Local to a rank.

    The indices are the true ones, and may lie beyond the cell's Nyquist index. `needed` has, for each
    plane, the first row and column of this band that are used, and the ones after the last. Data fill a
    sphere, so that spares a third of the work. The rest of the band is left as it is.
    """

    def __init__(
        self, lattice: Lattice, planes: list[int], rows: range, columns: range, needed: Array, dtype: Any
    ) -> None:
        (nx, _, nz), (kx, ky, kz), channels = lattice.box, lattice.cell, lattice.channels
        self._dtype, self._complex = np.dtype(dtype), np.result_type(dtype, np.complex64)
        self._planes, depth = planes, padded_depth(lattice)
        self.block = _block(len(planes), len(rows) * channels * kz * self._complex.itemsize)
        tall = [aligned_zeros((self.block, kx, channels * depth), self._complex) for _ in "abc"]
        self._x_forth, self._x_back = plan_lines(tall[0], tall[1], 1, -1), plan_lines(tall[1], tall[2], 1, 1)
        self._tall = [part.view(dtype) for part in tall]
        self._tall_by_channel = self._tall[1].reshape(self.block, kx * channels, 2 * depth)
        self._pad_x = _wrapped(nx, kx), packing.runs_of(np.arange(channels * depth))
        self._pad_z = packing.runs_of(_wrapped(nz, kz))
        self._wide = [aligned_zeros((self.block * len(rows) * channels, kz), self._complex) for _ in "abc"]
        sources = (np.array(rows)[:, None] % kx * channels + np.arange(channels)).ravel()
        self._windows = [
            self._window(needed[first : first + self.block], sources, np.array(columns) % kz, channels)
            for first in range(0, len(planes), self.block)
        ]
        self._both = None
        if channels == 2:
            self._both = np.zeros((self.block, len(rows), 2, len(columns)), self._complex)
            turns = np.array(rows)[:, None] / kx + np.array(columns) / kz * (kz > 1)
            self._half_step, self._ky = np.exp(-1j * np.pi * turns).astype(self._complex), ky

    def _window(self, needed: Array, rows: Array, columns: Array, channels: int) -> _Window:
        (top, left), (bottom, right) = needed[:, :2].min(0), needed[:, 2:].max(0)
        top, bottom = (top * channels, bottom * channels) if top < bottom else (0, channels)
        a, b, c = (
            part[: self.block * (bottom - top)].reshape(self.block, bottom - top, -1) for part in self._wide
        )
        band_rows, band_columns = np.full(len(rows), -1), np.full(len(columns), -1)
        band_rows[top:bottom], band_columns[left:right] = np.arange(bottom - top), columns[left:right]
        return _Window(
            a.view(self._dtype),
            b.view(self._dtype),
            c.view(self._dtype),
            plan_lines(a, b, 2, -1),
            plan_lines(b, c, 2, 1),
            rows[top:bottom],
            (band_rows, packing.runs_of(band_columns)),
        )

    def expand(self, planes: Array, first: int, band: Array) -> None:
        """Fill `band` (planes, rows, 2 · columns), a real array, from this rank's planes from `first` on."""
        window = self._windows[first // self.block]
        packing.place(self._tall[0], planes.view(self._dtype), *self._pad_x)
        self._x_forth()
        packing.place(window.padded, self._tall_by_channel, window.rows, self._pad_z)
        window.forth()
        if self._both is None:
            packing.place(band, window.lines, *window.band)
            return
        both = self._both[: len(band)]
        packing.place(self._flat(both), window.lines, *window.band)
        band.view(self._complex)[:] = both[:, :, 0] + self._phases(first, len(band)) * both[:, :, 1]

    def contract(self, planes: Array, first: int, band: Array) -> None:
        """The adjoint of `expand`: overwrite `planes`."""
        window = self._windows[first // self.block]
        if self._both is not None:
            both = self._both[: len(band)]
            both[:, :, 0] = band.view(self._complex)
            both[:, :, 1] = self._phases(first, len(band)).conj() * both[:, :, 0]
            band = self._flat(both)
        packing.place_adjoint(band, window.lines, *window.band)
        window.back()
        packing.place_adjoint(window.returned, self._tall_by_channel, window.rows, self._pad_z)
        self._x_back()
        packing.place_adjoint(self._tall[2], planes.view(self._dtype), *self._pad_x)

    def _flat(self, both: Array) -> Array:
        return both.view(self._dtype).reshape(len(both), -1, 2 * both.shape[-1])

    def _phases(self, first: int, count: int) -> Array:
        """Of the second channel, which is half a step further along each axis."""
        along_y = np.exp(-1j * np.pi * np.array(self._planes[first : first + count]) / self._ky).astype(
            self._complex
        )
        return along_y[:, None, None] * self._half_step
