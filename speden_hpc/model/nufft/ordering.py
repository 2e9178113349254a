"""The order in which a pass meets the observations, and the part of each plane that they touch.

A vector with s_y < 0 is inverted first. Planes go along y, their rows along x and their columns along z.
"""

import math

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.model.nufft.kernel import TAPS


@inlined
def _place(vectors: Array, m: int, periods: Array) -> tuple[float, float, float]:
    sign = -1.0 if vectors[m, 1] < 0 else 1.0
    return (
        sign * vectors[m, 0] * periods[0],
        sign * vectors[m, 1] * periods[1],
        sign * vectors[m, 2] * periods[2],
    )


@compiled
def extent(vectors: Array, periods: Array) -> Array:
    """(2, 3): the lowest and highest grid cell of any vector."""
    ends = np.zeros((2, 3), np.int64)
    for m in range(len(vectors)):
        for axis, place in enumerate(_place(vectors, m, periods)):
            cell = math.floor(place)
            ends[0, axis] = cell if m == 0 else min(cell, ends[0, axis])
            ends[1, axis] = cell if m == 0 else max(cell, ends[1, axis])
    return ends


@compiled
def arrange(
    vectors: Array,
    periods: Array,
    lowest: Array,
    shape: Array,
    sides: int,
    order: Array,
    cells: Array,
    fractions: Array,
) -> Array:
    """Sort by plane and row, fill the last three arrays in that order, and return where each plane starts.

    With two `sides`, the inverted vectors have planes of their own, after those of the others.
    """
    starts = np.zeros(sides * shape[0] * shape[1] + 1, np.int64)
    for filling in range(2):
        for m in range(len(vectors)):
            x, y, z = _place(vectors, m, periods)
            row = math.floor(x) - lowest[0]
            side = sides - 1 if vectors[m, 1] < 0 else 0
            line = (side * shape[1] + math.floor(y) - lowest[1]) * shape[0] + row
            if filling:
                order[starts[line]], cells[starts[line]] = m, row * shape[2] + math.floor(z) - lowest[2]
            starts[line + 1 - filling] += 1
        if not filling:
            for line in range(1, len(starts)):  # np.cumsum would have Numba import SciPy at every start
                starts[line] += starts[line - 1]
            line_starts = starts.copy()
    _pair_up(line_starts, order, cells, shape[0] * shape[2])
    for i in range(len(order)):
        x, y, z = _place(vectors, order[i], periods)
        for slot, place in enumerate((y, x, z)):
            fractions[i, slot] = place - np.floor(place)
    return line_starts[:: shape[0]].copy()


@inlined
def _pair_up(starts: Array, order: Array, cells: Array, cells_of_plane: int) -> None:
    """Within each row, put pairs that share a cell first. The scatter writes once for both."""
    longest = 0
    for line in range(len(starts) - 1):
        longest = max(longest, starts[line + 1] - starts[line])
    waiting = np.full(cells_of_plane, -1, np.int64)
    new_order, new_cells = np.empty(longest + 1, order.dtype), np.empty(longest + 1, cells.dtype)
    for line in range(len(starts) - 1):
        first, last = starts[line], starts[line + 1]
        done = 0
        # Each is written whether or not it is kept: a branch here would be mispredicted half the time.
        for i in range(first, last):
            partner = waiting[cells[i]]
            new_order[done], new_order[done + 1] = partner, order[i]
            new_cells[done] = new_cells[done + 1] = cells[i]
            done += 2 * (partner >= 0)
            waiting[cells[i]] = -1 if partner >= 0 else order[i]
        for i in range(first, last):
            new_order[done], new_cells[done] = waiting[cells[i]], cells[i]
            done += waiting[cells[i]] >= 0
            waiting[cells[i]] = -1
        for i in range(done):
            order[first + i], cells[first + i] = new_order[i], new_cells[i]


@compiled
def windows(starts: Array, cells: Array, rows: int, columns: int) -> Array:
    """For each plane, the first row and column that any tap touches, and the ones after the last."""
    needed = np.zeros((len(starts) - 1, 4), np.int64)
    needed[:, 0], needed[:, 1] = rows, columns
    for plane in range(len(starts) - TAPS):
        if starts[plane] == starts[plane + 1]:
            continue
        top, bottom = cells[starts[plane]] // columns, cells[starts[plane + 1] - 1] // columns
        left, right = columns, 0
        for cell in cells[starts[plane] : starts[plane + 1]]:
            column = cell % columns
            left, right = min(left, column), max(right, column)
        for ends in needed[plane : plane + TAPS]:
            ends[0], ends[1] = min(ends[0], top), min(ends[1], left)
            ends[2], ends[3] = max(ends[2], bottom + TAPS), max(ends[3], right + TAPS)
    return needed
