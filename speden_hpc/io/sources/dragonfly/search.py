"""The rotations and modes that `emc` tried, and what its index for each shot means."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction import rotations
from speden_hpc.diffraction.point_groups import point_group
from speden_hpc.io.frames.orientation_tables import Orientations

POINT_GROUPS = {"A5": "I", "S4": "O"}
"""Dragonfly's names, and ours."""
FULL_LENGTHS = {10 * (5 * n**3 + n): n for n in range(1, 200)}
"""The rows of the table for each num_div."""
TIE = 1e-9
"""Rotations this close to the edge of the asymmetric unit lie on it; tables are written to 15 places."""
LEAST_CHANCE = 1e-9
"""A table is refused if indices as low as a run's would arise from it less often than this."""
WAY_OUT = "Give this run's table as data.rotation_table, or use --orientations find."


@dataclass(frozen=True)
class Search:
    """What is known of a run's search. None stands for what is not."""

    modes: int | None = None
    """How many modes rotate."""
    still_modes: int | None = None
    """How many do not. Their indices follow those of the table."""
    rotations: int | None = None
    """The length of the table to which the indices refer."""
    symmetry: str | None = None
    """`I` or `O`, if only the asymmetric unit of that group was searched."""


def _group(symmetry: str) -> Array:
    """The group's matrices in Dragonfly's frame, the identity first.

    Its icosahedron is ours, rotated by a right angle about z; that rotation leaves the cube as it is.
    """
    quarter = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
    return quarter @ point_group(symmetry).matrices @ quarter.T


def _reduced(path: str, table: Array, symmetry: str, length: int | None) -> Array:
    """The rows of a full table that the C program keeps: those whose nearest element is the identity."""
    nearest = np.zeros(len(table))
    for element in rotations.quaternions_of(_group(symmetry)[1:]):
        nearest = np.maximum(nearest, np.abs(table @ element))
    kept = table[np.abs(table[:, 0]) >= nearest - TIE]
    # Which rows on the edge the program kept depends on its rounding, so only its own count settles that.
    if length != len(kept):
        stated = "its log is missing" if length is None else f"its log has {length}"
        raise InputError(
            f"{path} refers to a table that was reduced by the point group. Of the {len(table)} rotations "
            f"given, {len(kept)} lie in the asymmetric unit, but {stated}.\n"
            f"Give the reduced table as data.rotation_table, or use --orientations find."
        )
    return kept


def searched_table(path: str, table: Array, search: Search) -> Array:
    """The rotations that the indices count, from a table that may be the full one."""
    if search.symmetry is not None and len(table) != search.rotations and len(table) in FULL_LENGTHS:
        return _reduced(path, table, search.symmetry, search.rotations)
    if search.rotations not in (None, len(table)):
        raise InputError(
            f"{path} comes from {search.rotations} rotations, but the table has {len(table)}.\n{WAY_OUT}"
        )
    return table


def check_table_is_used(path: str, found: Array, length: int) -> None:
    """Indices that keep to the start of one of Dragonfly's full tables refer to a shorter one."""
    distinct = np.unique(found)
    if (
        length in FULL_LENGTHS
        and distinct.size
        and ((distinct[-1] + 1) / length) ** distinct.size < LEAST_CHANCE
    ):
        # A preferred orientation leaves a few rows at the end unused; the next shorter table, far more.
        shorter = max((other for other in FULL_LENGTHS if other < length), default=length // 2)
        if distinct[-1] < shorter:
            raise InputError(
                f"{path} uses only the first {distinct[-1] + 1} of the table's {length} rotations, so its "
                f"run had a point group, or a num_div under {FULL_LENGTHS[length]}.\n"
                f"Give the run's config.ini as the input. {WAY_OUT}"
            )


def check_mode(path: str, mode: int, modes: int) -> None:
    if mode >= modes:
        raise InputError(f"{path} has modes 0 to {modes - 1}, not {mode}.\nChoose one of them as data.mode.")


def _spread(quaternions: Array, symmetry: str) -> Array:
    """Deal the shots round their symmetry mates, so that they fill reciprocal space."""
    group = _group(symmetry)
    mates = rotations.matrices_of(quaternions) @ group[np.arange(len(quaternions)) % len(group)]
    return rotations.quaternions_of(mates)


def look_up(path: str, indices: Array, table: Array, search: Search, mode: int | None) -> Orientations:
    """The orientations of the shots in one mode. An index is rotation × modes + mode, or −1 for none."""
    modes = search.modes or 1
    end = len(table) * modes + (search.still_modes or 0)
    wrong = ~((indices >= -1) & (indices < end)) | (indices != np.floor(indices))
    if wrong.any():
        raise InputError(
            f"{path}: shot {np.argmax(wrong)} has rotation {indices[np.argmax(wrong)]:g}, but the table has "
            f"{len(table)} rotations in {modes} modes.\n{WAY_OUT}"
        )
    rotation, own = np.divmod(indices.astype(np.int64), modes)
    usable = (rotation >= 0) & (rotation < len(table))
    if search.rotations is None:
        check_table_is_used(path, rotation[usable], len(table))
    notes = []
    if not usable.all():
        notes.append(f"Left out {np.sum(~usable)} shots to which {path} gives no rotation.")
    if mode is None:
        kinds, counts = np.unique(own[usable], return_counts=True)
        mode = int(kinds[counts.argmax()]) if kinds.size else 0
    check_mode(path, mode, modes)
    usable &= own == mode
    if modes > 1:
        notes.append(f"Mode {mode} of {modes} is used, with {usable.sum()} of {len(own)} shots (data.mode).")
    quaternions = table[np.where(usable, rotation, 0)]
    if search.symmetry is not None:
        sound = usable & rotations.are_rotations(quaternions)  # the others are refused if they are chosen
        quaternions[sound] = _spread(quaternions[sound], search.symmetry)
        notes.append(
            f"Dragonfly searched one asymmetric unit of the point group {search.symmetry}, so the shots are "
            f"spread over their symmetry mates. --symmetry {search.symmetry} imposes it on the density."
        )
    return Orientations(path, quaternions, usable=usable, notes=tuple(notes))
