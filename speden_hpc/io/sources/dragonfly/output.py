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
from speden_hpc.io.frames.orientation_tables import Orientations, open_table, orientations_of
from speden_hpc.io.frames.stack import Reader, Stack
from speden_hpc.io.sources.dragonfly.detector import read_detector
from speden_hpc.settings.data import DataSettings

SMALLEST_CUBE = 9


def _table(path: str, own: Array | None, options: DataSettings) -> Array:
    if options.rotation_table is not None:
        return orientations_of(open_table(options.rotation_table), options).quaternions
    if own is None or own.ndim != 2 or own.shape[1] not in (4, 5):
        raise InputError(
            f"{path} holds the index of each shot's rotation, but no table of rotations.\n"
            "Give the table that Dragonfly made for this num_div: --set data.rotation_table=FILE."
        )
    return own[:, :4]


def _check_mode(path: str, mode: int, modes: int) -> None:
    if mode >= modes:
        raise InputError(f"{path} has modes 0 to {modes - 1}, not {mode}.\nChoose one of them as data.mode.")


def _looked_up(
    path: str, indices: Array, table: Array, modes: int, still: int, mode: int | None
) -> Orientations:
    """`still` modes do not rotate; their indices follow those of the table."""
    wrong = ~(np.abs(indices) < len(table) * modes + max(still, 0)) | (indices != np.floor(indices))
    if (wrong := wrong & (indices != -1)).any():
        raise InputError(
            f"{path}: shot {np.argmax(wrong)} has rotation {indices[np.argmax(wrong)]:g}, but the table has "
            f"{len(table)} rotations in {modes} modes.\nGive this run's table as data.rotation_table."
        )
    rotation, own = np.divmod(indices.astype(np.int64), modes)
    usable, notes = (rotation >= 0) & (rotation < len(table)), []
    if not usable.all():
        notes.append(f"Left out {np.sum(~usable)} shots to which {path} gives no rotation.")
    if mode is None:
        kinds, counts = np.unique(own[usable], return_counts=True)
        mode = int(kinds[counts.argmax()]) if kinds.size else 0
    _check_mode(path, mode, modes)
    usable &= own == mode
    if modes > 1:
        notes.append(f"Mode {mode} of {modes} is used, with {usable.sum()} of {len(own)} shots (data.mode).")
    return Orientations(path, table[np.where(usable, rotation, 0)], usable=usable, notes=tuple(notes))


def _modes(file: Any) -> tuple[int, int]:
    """How many modes rotate, and how many do not."""
    stated, still = hdf5.scalar(file, "params/num_modes"), hdf5.scalar(file, "params/nonrot_modes") or 0
    volumes = hdf5.find(file, "intens")
    if stated is None:
        stated = volumes.shape[0] - still if volumes is not None and volumes.ndim == 4 else 1
    if not (1 <= stated < 1e6 and 0 <= still < 1e6):
        raise InputError(f"{file.filename} claims {stated:g} modes.\nGive an undamaged output of Dragonfly.")
    return int(stated), int(still)


def read_indexed(name: str, options: DataSettings) -> Orientations | None:
    """Orientations given as indices into a table; None if the file is of another kind."""
    path, member = split_member(name)
    if member is None and hdf5.is_hdf5(path):
        with hdf5.open_hdf5(path) as file:
            node = hdf5.find(file, "orientations")
            if node is None and "intens" in file:
                raise InputError(
                    f"{path} has no orientations: it is a starting guess.\nGive a later iteration."
                )
            if node is None or node.ndim != 1 or node.dtype.kind not in "iu":
                return None
            table = _table(path, hdf5.numbers(file, "quaternions"), options)
            found = _looked_up(
                path, hdf5.needed_numbers(file, "orientations"), table, *_modes(file), options.mode
            )
            scales = hdf5.numbers(file, "scale")
        if scales is not None and scales.shape != (len(found.quaternions),):
            raise InputError(
                f"{path} has {len(found.quaternions)} orientations but {scales.size} scales.\nWrite it again."
            )
        return replace(found, scales=scales)
    if container_of(path) is None and text_head(path) is None:
        if file_size(path) % 4:
            raise InputError(f"{path} is neither text nor an array.\nGive one quaternion a line, as w x y z.")
        indices = raw_array(path, 0, (file_size(path) // 4,), np.dtype("<i4")).whole()
    elif options.rotation_table is not None:
        listed = open_table(name)
        indices = listed.columns([listed.width - 1])[:, 0]
    else:
        return None
    return _looked_up(path, indices.astype(float), _table(path, None, options), 1, 0, options.mode)


def _as_volume(path: str, side: int, read: Reader, bad: Reader, options: DataSettings) -> Stack:
    cell, files = None, [path]
    notes = ["Lengths are in voxels; for Å, give --detector and --wavelength."] * (options.cell is None)
    if options.detector is not None and options.wavelength is not None:
        detector = read_detector(options.detector)
        cell, notes = np.full(3, options.wavelength * detector.radius), []
        files.append(detector.path)
    return Stack(
        path, "Dragonfly intensity", side, (side, side), read,
        layout="volume", quantity="intensity", centre=np.full(3, side // 2 * 1.0), corner_origin=False,
        cell=cell, x_first=True, bad=bad, files=tuple(files), notes=tuple(notes),
    )  # fmt: skip


def read_intensity(path: str, file: Any, options: DataSettings) -> Stack:
    volumes, mode = hdf5.stored(hdf5.require(file, "intens")).real(), options.mode or 0
    if len(volumes.shape) not in (3, 4) or len(set(volumes.shape[-3:])) > 1:
        raise InputError(
            f"{volumes.name} is {sides(volumes.shape)}, not a cube.\nGive the output of a 3D run."
        )
    modes = volumes.shape[0] if len(volumes.shape) == 4 else 1
    _check_mode(path, mode, modes)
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
