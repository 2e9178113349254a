"""The compiled copies between the steps of the transform. Complex arrays are passed as real ones."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled, inlined
from speden_hpc.base.jit.simd import LANES, at, load, store


def runs_of(indices: Array) -> Array:
    """(R, 3): complex element i comes from `indices[i]`, unless −1, as runs of reals (to, from, count)."""
    firsts = np.flatnonzero(np.r_[True, (np.diff(indices) != 1) | (indices[:-1] < 0)])
    runs = np.c_[firsts, indices[firsts], np.diff(np.r_[firsts, len(indices)])]
    return np.ascontiguousarray(2 * runs[runs[:, 1] >= 0])


@inlined
def _copy(target: Array, to: int, source: Array, start: int, count: int) -> None:
    if count < LANES:
        for i in range(count):
            target[at(to + i)] = source[at(start + i)]
        return
    for i in range(0, count - LANES, LANES):
        store(target, to + i, load(source, start + i))
    store(target, to + count - LANES, load(source, start + count - LANES))


@inlined
def _add(target: Array, to: int, source: Array, start: int, count: int) -> None:
    whole = count - count % LANES
    for i in range(0, whole, LANES):
        store(target, to + i, load(target, to + i) + load(source, start + i))
    for i in range(whole, count):
        target[at(to + i)] += source[at(start + i)]


@compiled
def place(target: Array, source: Array, rows: Array, runs: Array) -> None:
    """In each plane, fill row r of `target` from row `rows[r]` of `source` (−1: none), by `runs`."""
    flat_target, flat_source = target.reshape(-1), source.reshape(-1)
    for plane in range(min(len(target), len(source))):
        for row in range(len(rows)):
            if rows[row] >= 0:
                to = (plane * target.shape[1] + row) * target.shape[2]
                start = (plane * source.shape[1] + rows[row]) * source.shape[2]
                for run in range(len(runs)):
                    _copy(flat_target, to + runs[run, 0], flat_source, start + runs[run, 1], runs[run, 2])


@compiled
def place_adjoint(target: Array, source: Array, rows: Array, runs: Array) -> None:
    """Set `source` to the sum of all the elements of `target` that `place` would fill from it."""
    flat_target, flat_source = target.reshape(-1), source.reshape(-1)
    size = source.shape[1] * source.shape[2]
    for plane in range(min(len(target), len(source))):
        for i in range(size):
            flat_source[at(plane * size + i)] = 0
        for row in range(len(rows)):
            if rows[row] >= 0:
                to = (plane * target.shape[1] + row) * target.shape[2]
                start = (plane * source.shape[1] + rows[row]) * source.shape[2]
                for run in range(len(runs)):
                    _add(flat_source, start + runs[run, 1], flat_target, to + runs[run, 0], runs[run, 2])


@compiled
def load_lines(lines: Array, sheets: Array, gains: Array, gains_yz: Array, first: int) -> None:
    """Scale the (y, z) sheets from `first` on, and wrap them round the origin of the longer y of `lines`."""
    count, ny, nz = sheets.shape
    for sheet in range(first, min(first + len(lines), count)):
        channel, gain = sheet % len(gains_yz), gains[sheet]
        for y in range(ny):
            to = (y - ny // 2) % lines.shape[1]
            for z in range(nz):
                lines[at(sheet - first), at(to), z] = (
                    sheets[at(sheet), y, z] * gain * gains_yz[at(channel), y, z]
                )


@compiled
def add_lines(lines: Array, sheets: Array, gains: Array, gains_yz: Array, first: int) -> None:
    """The adjoint of `load_lines`, added to `sheets`."""
    count, ny, nz = sheets.shape
    for sheet in range(first, min(first + len(lines), count)):
        channel, gain = sheet % len(gains_yz), gains[sheet]
        for y in range(ny):
            to = (y - ny // 2) % lines.shape[1]
            for z in range(nz):
                sheets[at(sheet), y, z] += (
                    lines[at(sheet - first), at(to), z] * gain * gains_yz[at(channel), y, z]
                )


@compiled
def unpair(lines: Array, planes: Array, lowest: int, first: int) -> None:
    """Part two real lines that were transformed as one, doubled, into the planes from `lowest` on."""
    period = lines.shape[1]
    for sheet in range(first, min(first + len(lines), planes.shape[1])):
        line, to = at(sheet - first), at(sheet)
        for plane in range(len(planes)):
            up, down = at((lowest + plane) % period), at(-(lowest + plane) % period)
            for z in range(lines.shape[2] // 2):
                a, b = lines[line, up, 2 * z], lines[line, up, 2 * z + 1]
                c, d = lines[line, down, 2 * z], lines[line, down, 2 * z + 1]
                planes[plane, to, 4 * z], planes[plane, to, 4 * z + 1] = a + c, b - d
                planes[plane, to, 4 * z + 2], planes[plane, to, 4 * z + 3] = b + d, c - a


@compiled
def pair_up(lines: Array, planes: Array, lowest: int, first: int) -> None:
    """The adjoint of `unpair`."""
    period = lines.shape[1]
    lines.reshape(-1)[:] = 0
    for sheet in range(first, min(first + len(lines), planes.shape[1])):
        line, to = at(sheet - first), at(sheet)
        for plane in range(len(planes)):
            up, down = at((lowest + plane) % period), at(-(lowest + plane) % period)
            for z in range(lines.shape[2] // 2):
                lines[line, up, 2 * z] += planes[plane, to, 4 * z] - planes[plane, to, 4 * z + 3]
                lines[line, up, 2 * z + 1] += planes[plane, to, 4 * z + 1] + planes[plane, to, 4 * z + 2]
            for z in range(lines.shape[2] // 2):
                lines[line, down, 2 * z] += planes[plane, to, 4 * z] + planes[plane, to, 4 * z + 3]
                lines[line, down, 2 * z + 1] += planes[plane, to, 4 * z + 2] - planes[plane, to, 4 * z + 1]
