"""Which shots are used, and the orientation and scale of each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.rotations import are_rotations
from speden_hpc.diffraction.shots import Origin, Reason
from speden_hpc.io.frames.calibrate.sampling import Selection, shot_list
from speden_hpc.io.frames.locate.panel_geometry import overridden
from speden_hpc.io.frames.orientation_tables import Orientations, scalar_first
from speden_hpc.io.frames.shot_list import listed_shots
from speden_hpc.io.frames.stack import Stack
from speden_hpc.settings.data import SHOT_RANGE, DataSettings, are_ranges


@dataclass(frozen=True)
class Choice:
    shots: Array
    """Increasing, and numbered through all inputs."""
    quaternions: Array | None = None
    scales: Array | None = None
    notes: tuple[str, ...] = ()

    def within(self, first: int, count: int) -> "Choice":
        """The part that lies in one file, with its shots numbered from the file's first."""
        own = slice(*np.searchsorted(self.shots, [first, first + count]))
        quaternions = None if self.quaternions is None else self.quaternions[own]
        return Choice(self.shots[own] - first, quaternions, None if self.scales is None else self.scales[own])


def chosen_shots(name: str, origins: Sequence[Origin], options: DataSettings) -> Array:
    count = sum(origin.count for origin in origins)
    if options.shots is None:
        return np.arange(count)
    if not are_ranges(options.shots):
        return listed_shots(options.shots, origins)
    wanted = np.zeros(count, bool)
    for part in options.shots.split(","):
        match = SHOT_RANGE.fullmatch(part)
        assert match is not None
        single, start, stop, step = (int(group) if group else None for group in match.groups())
        if single is not None:
            start, stop = single, single + 1
        if max((start or 0) + 1, stop or 0) > count or not range(count)[start:stop:step]:
            raise InputError(
                f"data.shots asks for {part}, but {name} has shots 0 to {count - 1}.\n"
                f"Choose among them; a range leaves out its end, so all are 0:{count}."
            )
        wanted[start:stop:step] = True
    return np.flatnonzero(wanted)


def reasons_of(count: int, chosen: Array, used: Array) -> Array:
    reasons = np.full(count, Reason.NOT_CHOSEN, np.uint8)
    reasons[chosen] = Reason.NO_DATA
    reasons[used] = Reason.USED
    return reasons


def _has_geometry(stack: Stack, options: DataSettings) -> Array:
    """For each shot, whether its wavelength and its detector's position were recorded."""
    camera = overridden(stack, options.for_file(stack.name))
    recorded = np.ones(stack.count, bool)
    if stack.detector is None and options.cell is None:
        depths = camera.distance if camera.corners is None else np.abs(camera.corners[..., 2]).max(1)
        for values in (camera.wavelength, depths):
            if values is not None and len(values) > 1:
                recorded &= (values > 0) & (values < np.inf)
    return recorded


def with_geometry(selections: Sequence[Selection], options: DataSettings) -> tuple[Array, list[str]]:
    """The shots whose geometry was recorded, and a note on the others. If none was, a later check says so."""
    shots = np.concatenate([each.first + each.shots for each in selections])
    recorded = np.concatenate([_has_geometry(each.stack, options)[each.shots] for each in selections])
    if recorded.all() or not recorded.any():
        return shots, []
    return shots[recorded], [
        f"Left out {np.sum(~recorded)} shots whose photon energy or detector distance is missing: "
        f"{shot_list(shots[~recorded])}. With --wavelength and data.distance they are used."
    ]


def own_orientations(name: str, stacks: Sequence[Stack], options: DataSettings) -> Orientations | None:
    tables = [stack.quaternions for stack in stacks if stack.quaternions is not None]
    if len(tables) < len(stacks):
        return None
    for stack, table in zip(stacks, tables, strict=True):
        if len(stacks) > 1 and len(table) != stack.count:
            raise InputError(
                f"{stack.name} has {stack.count} shots but {len(table)} orientations.\n"
                "Give one for each shot with --orientations."
            )
    stored = [stack.stores_quaternions for stack in stacks]
    tables = [
        scalar_first(table, options) if own else table for table, own in zip(tables, stored, strict=True)
    ]
    return Orientations(name, np.concatenate(tables), follows_order=any(stored))


def notes_on_order(found: Orientations, options: DataSettings) -> list[str]:
    """Why `data.quaternion_order` was not applied, if it is set."""
    if options.quaternion_order == "wxyz" or found.follows_order:
        return []
    if found.named:
        return [f"The header of {found.name} names its columns, and overrules data.quaternion_order."]
    return [f"data.quaternion_order is not used: the rotations of {found.name} are not quaternions."]


def _check_count(
    name: str, count: int, shots: Array, found: Orientations, options: DataSettings
) -> list[str]:
    """Rows go to shots in turn, so their numbers may differ only if shots are chosen. Returns notes."""
    held = len(found.quaternions)
    if held == count:
        return []
    span = None if found.labels is None else f"{found.labels[0]:.15g} to {found.labels[-1]:.15g}"
    if options.shots is not None and shots[-1] < held:
        note = f"The rows of {found.name} go to the shots in turn; their numbers, {span}, are not used."
        return [note] if span else []
    subject = "" if found.name == name else f"{found.name} has "
    fault = f"{name} has {count} shots but {subject}{held} orientations"
    if span:
        raise InputError(
            f"{fault}, numbered {span}.\n"
            f"Give one for each shot, or number each row by its shot, from 0 to {count - 1}."
        )
    raise InputError(
        f"{fault}.\nGive one for each shot, or choose shots with --set data.shots=0:{min(count, held)}."
    )


def _usable_scales(name: str, scales: Array, shots: Array, notes: list[str]) -> Array:
    usable = (scales[shots] > 0) & (scales[shots] < np.inf)
    if not usable.any():
        raise InputError(f"no shot of {name} has a positive scale.\nGive orientations without scales.")
    if not usable.all():
        notes.append(f"Left out {np.sum(~usable)} shots whose scale is not a positive number.")
    return shots[usable]


def _check_rotations(name: str, quaternions: Array, shots: Array) -> None:
    wrong = np.flatnonzero(~are_rotations(quaternions))
    if not wrong.size:
        return
    with np.errstate(all="ignore"):
        length = np.linalg.norm(quaternions[wrong[0]])
    fault = f"its quaternion has length {length:.3g}, not 1"
    if not np.isfinite(length):
        fault = "it holds NaN or infinity, or its axes are not orthonormal"
    others = f"; {len(wrong)} shots are like it" if len(wrong) > 1 else ""
    raise InputError(
        f"{name}: the orientation of shot {shots[wrong[0]]} (counting from 0) is not a rotation: "
        f"{fault}{others}.\nCorrect it, or leave the shot out with --set data.shots=..."
    )


def choose(
    name: str,
    count: int,
    scales: Array | None,
    shots: Array,
    found: Orientations | None,
    options: DataSettings,
) -> Choice:
    """Those of `shots`, among `count` stored ones, that have an orientation and a scale if the others do."""
    found = found and found.for_shots(count)
    notes = list(found.notes if found else ())
    if found is not None:
        notes += _check_count(name, count, shots, found, options)
        shots = shots if found.usable is None else shots[found.usable[shots]]
        if not shots.size:
            raise InputError(
                f"{found.name} orients none of the chosen shots.\nChoose other shots, or another data.mode."
            )
        scales = scales if found.scales is None else found.scales
    if scales is not None:
        shots = _usable_scales(name, scales, shots, notes)
        scales = scales[shots] / scales[shots].max()
        scales /= scales.mean()
    if found is None:
        return Choice(shots, None, scales, tuple(notes))
    quaternions = found.quaternions if len(shots) == len(found.quaternions) else found.quaternions[shots]
    _check_rotations(found.name, quaternions, shots)
    notes += notes_on_order(found, options)
    if options.invert_rotations:
        quaternions = quaternions * [1, -1, -1, -1]
    return Choice(shots, quaternions, scales, tuple(notes))
