"""What Dragonfly's `emc` writes: each shot's likeliest rotation and its scale, and the merged intensity."""

from dataclasses import replace
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import file_size, raw_array, sides, split_member
from speden_hpc.io.containers.open_array import container_of
from speden_hpc.io.containers.text import text_head
from speden_hpc.io.frames.orientation_tables import Orientations, open_table, orientations_of, scalar_first
from speden_hpc.io.frames.stack import Reader, Stack
from speden_hpc.io.sources.dragonfly.detector import read_detector
from speden_hpc.io.sources.dragonfly.search import Search, check_mode, look_up, searched_table
from speden_hpc.settings.data import DataSettings

SMALLEST_CUBE = 9
"""Smaller files too often have the size of a cube by chance."""
MOST_MODES = 1_000_000


def _table(path: str, own: Array | None, options: DataSettings) -> Orientations:
    if options.rotation_table is not None:
        return orientations_of(open_table(options.rotation_table), options)
    if own is None or own.ndim != 2 or own.shape[1] not in (4, 5):
        raise InputError(
            f"{path} holds the index of each shot's rotation, but no table of rotations.\n"
            "Give the table that Dragonfly made for this num_div (--set data.rotation_table=FILE), "
            "or use --orientations find."
        )
    return Orientations(path, scalar_first(own[:, :4], options), follows_order=True)


def _read_as(found: Orientations, table: Orientations) -> Orientations:
    """What was looked up in a table was read as that table was."""
    return replace(
        found, named=table.named, follows_order=table.follows_order, notes=table.notes + found.notes
    )


def _modes(file: Any, indices: Array, rotations: int, search: Search) -> Search:
    """The Python package states its modes. The C program only stores a volume for each, rotating or not."""
    modes = hdf5.scalar(file, "params/num_modes")
    still = hdf5.scalar(file, "params/nonrot_modes")
    if modes is None:
        modes = search.modes
        still = search.still_modes
    if modes is None:
        volumes = hdf5.find(file, "intens")
        count = volumes.shape[0] if volumes is not None and volumes.ndim == 4 else 1
        # With m rotating modes the indices run up to m × rotations + (count − m). Take the least m that fits.
        needed = (indices.max(initial=0) + 1 - count) / max(rotations - 1, 1)
        modes = float(np.clip(np.ceil(needed), 1, count))
        still = count - modes
    if not (1 <= modes < MOST_MODES and 0 <= (still or 0) < MOST_MODES):
        raise InputError(f"{file.filename} claims {modes:g} modes.\nGive an undamaged output of Dragonfly.")
    return replace(search, modes=int(modes), still_modes=int(still or 0))


def _read_output(path: str, file: Any, options: DataSettings, search: Search) -> Orientations | None:
    node = hdf5.find(file, "orientations")
    if node is None and "intens" in file:
        raise InputError(f"{path} has no orientations: it is a starting guess.\nGive a later iteration.")
    if node is None or node.ndim != 1 or node.dtype.kind not in "iu":
        return None
    if hdf5.words(hdf5.find(file, "params/rtype")) in ("recon2d", "reconrz"):
        raise InputError(f"{path} is from a run that sorted patterns in 2D.\nUse --orientations find.")
    indices = hdf5.needed_numbers(file, "orientations")
    own = hdf5.numbers(file, "quaternions")
    given = _table(path, own, options)
    if own is not None and options.rotation_table is None:
        search = replace(search, rotations=len(own))
    table = searched_table(path, given.quaternions, search)
    found = look_up(path, indices, table, _modes(file, indices, len(table), search), options.mode)
    scales = hdf5.numbers(file, "scale")
    if scales is not None and scales.shape != indices.shape:
        raise InputError(f"{path} has {len(indices)} orientations but {scales.size} scales.\nWrite it again.")
    return replace(_read_as(found, given), scales=scales)


def read_indexed(name: str, options: DataSettings, search: Search | None = None) -> Orientations | None:
    """Orientations given as indices into a table; None if the file is of another kind."""
    path, member = split_member(name)
    search = search or Search()
    if member is None and hdf5.is_hdf5(path):
        with hdf5.open_hdf5(path) as file:
            return _read_output(path, file, options, search)
    if container_of(path) is None and text_head(path) is None:
        if file_size(path) % 4:
            raise InputError(f"{path} is neither text nor an array.\nGive one quaternion a line, as w x y z.")
        indices = raw_array(path, 0, (file_size(path) // 4,), np.dtype("<i4")).whole()
    elif options.rotation_table is not None:
        listed = open_table(name)
        indices = listed.columns([listed.width - 1])[:, 0]
    else:
        return None
    given = _table(path, None, options)
    table = searched_table(path, given.quaternions, search)
    return _read_as(look_up(path, indices.astype(float), table, search, options.mode), given)


def _as_volume(path: str, side: int, read: Reader, bad: Reader, options: DataSettings) -> Stack:
    cell = None
    files = [path]
    notes = ["Lengths are in voxels; for Å, give --detector and --wavelength."] * (options.cell is None)
    if options.detector is not None and options.wavelength is not None:
        detector = read_detector(options.detector)
        cell = np.full(3, options.wavelength * detector.radius)
        notes = []
        files.append(detector.path)
    return Stack(
        path,
        "Dragonfly intensity",
        side,
        (side, side),
        read,
        layout="volume",
        quantity="intensity",
        centre=np.full(3, side // 2 * 1.0),
        corner_origin=False,
        cell=cell,
        x_first=True,
        bad=bad,
        files=tuple(files),
        notes=tuple(notes),
    )


def read_intensity(path: str, file: Any, options: DataSettings) -> Stack:
    volumes = hdf5.stored(hdf5.require(file, "intens")).real()
    mode = options.mode or 0
    if len(volumes.shape) not in (3, 4) or len(set(volumes.shape[-3:])) > 1:
        raise InputError(
            f"{volumes.name} is {sides(volumes.shape)}, not a cube.\nGive the output of a 3D run."
        )
    modes = volumes.shape[0] if len(volumes.shape) == 4 else 1
    check_mode(path, mode, modes)
    weights = hdf5.find(file, "inter_weight")
    weighted = weights is not None and weights.shape == volumes.shape

    def planes(name: str, start: int, stop: int) -> Array:
        with hdf5.open_hdf5(path) as opened:
            return opened[name][(mode,) * (len(volumes.shape) - 3) + (slice(start, stop),)]

    def unmeasured(start: int, stop: int) -> Array:
        return planes("inter_weight", start, stop) == 0 if weighted else planes("intens", start, stop) <= 0

    stack = _as_volume(path, volumes.shape[-1], lambda a, b: planes("intens", a, b), unmeasured, options)
    note = f"Mode {mode} of {modes} is used (data.mode)."
    return replace(stack, notes=stack.notes + (note,) * (modes > 1))


def cube_side(path: str) -> int | None:
    """The side of a headerless cube of float64, if the file's size is that of one."""
    side = round((file_size(path) / 8) ** (1 / 3))
    return side if 8 * side**3 == file_size(path) and side >= SMALLEST_CUBE else None


def read_cube(path: str, side: int, options: DataSettings) -> Stack:
    cube = raw_array(path, 0, (side,) * 3, np.dtype("<f8"))
    return _as_volume(path, side, cube.read, lambda a, b: cube.read(a, b) <= 0, options)
