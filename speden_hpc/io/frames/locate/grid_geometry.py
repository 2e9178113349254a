"""Patterns and volumes on a regular grid: where their origin is, and their scattering vectors."""

from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction import beam_centre, ewald
from speden_hpc.diffraction.shots import Detector
from speden_hpc.io.containers.lazy_array import sides
from speden_hpc.io.frames.locate.panel_geometry import Geometry
from speden_hpc.io.frames.stack import Reader, Stack
from speden_hpc.settings.data import DataSettings

LEAST_CORRELATION = 0.2
"""Between Friedel mates. Below it, the best centre is as likely one of noise."""


def index_text(centre: Array) -> str:
    return "(" + ", ".join(f"{round(float(index), 2):g}" for index in centre) + ")"


def given_centre(name: str, options: DataSettings, shape: tuple[int, ...]) -> Array | None:
    if options.centre is not None and len(options.centre) != len(shape):
        raise InputError(
            f"data.centre has {len(options.centre)} numbers, but {name} is {sides(shape)}.\n"
            "Give one index for each axis."
        )
    return None if options.centre is None else np.array(options.centre)


def settle_centre(
    friedel: beam_centre.FriedelMatch, shape: tuple[int, ...], stated: Array | None
) -> tuple[Array, str]:
    """The header's centre, unless the data contradict it."""
    found = f"{index_text(friedel.centre)}, from Friedel symmetry (correlation {friedel.best:.2f})"
    if stated is not None and np.isfinite(stated).all():
        if friedel.contradicts(stated):
            return friedel.centre, f"The header puts the centre at {index_text(stated)}; used {found}."
        return stated, f"The centre is the header's, {index_text(stated)}; the data do not contradict it."
    if friedel.best < LEAST_CORRELATION:
        middle = np.array(shape) // 2 * 1.0
        return (
            middle,
            f"No Friedel symmetry was found, so the centre is taken as {index_text(middle)} (data.centre).",
        )
    return friedel.centre, f"The centre is {found}."


def _in_corner(
    stack: Stack, options: DataSettings, read: Reader, shape: tuple[int, ...]
) -> tuple[bool, list[str]]:
    if options.origin is not None or options.centre is not None:
        return options.origin == "corner", []
    seen = beam_centre.origin_is_in_corner(beam_centre.thumbnail(read, shape))
    stated = stack.corner_origin
    corner = bool(stated if seen is None else seen)
    places = {True: "in the corner", False: "in the middle"}
    if stated is not None and stated != corner:
        return corner, [
            f"The header puts the origin {places[stated]}, but the data have it {places[corner]}, "
            "which was used (data.origin)."
        ]
    return corner, ["The origin is in the corner of the array (data.origin)."] if corner else []


def grid_offsets(
    stack: Stack, options: DataSettings, read: Reader, shape: tuple[int, ...]
) -> tuple[list[Array], list[str]]:
    """For each axis of the stored array, how far each index is from s = 0."""
    corner, notes = _in_corner(stack, options, read, shape)
    centre = given_centre(stack.name, options, shape)
    half = np.array(shape) // 2
    indices = [(np.arange(n) + n // 2 * corner) % n for n in shape]
    if centre is not None:
        centre = (centre + half) % shape if corner else centre
        if len(shape) == 2 and (friedel := beam_centre.match_friedel_mates(read, shape)).contradicts(centre):
            notes.append(f"data.centre was used, but Friedel symmetry gives {index_text(friedel.centre)}.")
    elif corner:

        def unwrapped(start: int, stop: int) -> Array:
            planes = [read(k, k + 1) for k in ((np.arange(start, stop) - half[0]) % shape[0]).tolist()]
            return np.roll(np.concatenate(planes), half[1:], tuple(range(1, len(shape))))

        centre, _ = settle_centre(beam_centre.match_friedel_mates(unwrapped, shape), shape, half * 1.0)
        if (centre != half).any():
            notes.append(f"Friedel symmetry puts s = 0 at {index_text(centre - half)}, which was used.")
    else:
        stated = stack.centre if stack.centre is not None and len(stack.centre) == len(shape) else None
        centre, note = settle_centre(
            beam_centre.match_friedel_mates(read, shape), shape, None if stack.corner_origin else stated
        )
        notes.append(note)
    return [index - at for index, at in zip(indices, centre, strict=True)], notes


def grid_cell(stack: Stack, options: DataSettings) -> Array | None:
    """1/Δs along x, y and z in Å, if it is known."""
    if options.cell is None:
        return stack.cell
    if options.cell[3:] not in ((), (90, 90, 90)):
        raise InputError(f"the axes of {stack.name} must be at right angles.\nGive data.cell three edges.")
    return np.array(options.cell[:3])


def _plane(rows: Array, columns: Array, height: float, axes: list[int], cell: Array) -> Detector:
    """`axes` says which of x, y, z runs along the planes, the rows and the columns."""
    vectors = np.empty((len(rows), len(columns), 3))
    vectors[..., axes[0]] = height
    vectors[..., axes[1]] = rows[:, None]
    vectors[..., axes[2]] = columns
    places = [np.rint(offsets - offsets.min()).astype(np.int32) for offsets in (rows, columns)]
    picture = np.stack(np.meshgrid(*places, indexing="ij"), axis=-1).reshape(-1, 2)
    return Detector(
        vectors.reshape(-1, 3) / cell, np.ones(len(picture)), np.ones(len(picture), bool), picture
    )


def pattern_geometry(stack: Stack, options: DataSettings, picture: Array) -> Geometry:
    """Columns run along x and rows along y."""
    (rows, columns), notes = grid_offsets(stack, options, lambda a, b: picture[a:b], picture.shape)
    cell = grid_cell(stack, options)
    detector = _plane(rows, columns, 0, [2, 1, 0], np.full(3, max(picture.shape)) if cell is None else cell)
    return Geometry(lambda shot: detector, notes=tuple(notes), in_angstroms=cell is not None)


def volume_geometry(stack: Stack, options: DataSettings, read: Reader, planes: Array) -> Geometry:
    """Each plane is a frame with a detector of its own."""
    shape = (stack.count, *stack.shape)
    notes: list[str] = []
    listed = stack.vectors
    if listed is None:
        (heights, rows, columns), notes = grid_offsets(stack, options, read, shape)
        cell = grid_cell(stack, options)
        axes = [0, 1, 2] if stack.x_first else [2, 1, 0]
        edges = np.full(3, max(shape)) if cell is None else cell

        def detector(plane: int) -> Detector:
            return _plane(rows, columns, heights[plane], axes, edges)
    else:
        ones = np.ones(stack.pixels)
        flat = Detector(ones, ones, ones > 0, ewald.picture_of(stack.shape))

        def detector(plane: int) -> Detector:
            return replace(flat, vectors=listed(plane, plane + 1).reshape(-1, 3))

    s_max = 0.0
    for plane in planes.tolist():
        vectors = detector(plane).vectors[np.isfinite(read(plane, plane + 1)).ravel()]
        s_max = max(s_max, float(np.sqrt((vectors**2).sum(1).max(initial=0))))
    if not 0 < s_max < np.inf:
        raise InputError(f"{stack.name} has no value away from the origin.\nCheck its mask and its cell.")
    in_angstroms = listed is not None or grid_cell(stack, options) is not None
    return Geometry(
        detector, np.arange(1, stack.count), notes=tuple(notes), in_angstroms=in_angstroms, s_max=s_max
    )
