"""Where each pixel of a scan lies in the crystal's reciprocal space. y is up, and the beam runs along z."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise, product
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction import ewald, rotations
from speden_hpc.diffraction.shots import Detector
from speden_hpc.io.frames.locate import panel_geometry
from speden_hpc.io.frames.orientation_tables import Orientations
from speden_hpc.io.frames.shot_selection import notes_on_order, own_orientations
from speden_hpc.io.frames.stack import Camera, PanelMap, Stack
from speden_hpc.io.scan.motors import Motors
from speden_hpc.settings.data import DataSettings
from speden_hpc.settings.scan import ScanSettings, Seams

KEV_ANGSTROM = ewald.HC_JOULE_ANGSTROM / ewald.JOULES_PER_EV / 1000
LARGEST_KEV = 1000.0
"""Beamlines log the energy in keV or in eV."""
ROCKING = (
    "the rocking angles (--set scan.step=DEGREES or data.angles=FILE, about data.axis; "
    "or scan.sample=MOTOR:AXIS with a SPEC file)"
)
ARM = "the detector's angles (--set scan.detector=DEGREES:AXIS,DEGREES:AXIS)"


@dataclass(frozen=True)
class ScanGeometry:
    detector: Callable[[int], Detector]
    """The whole detector in the laboratory, for a stored frame."""
    rotations: Array
    """(stored frames, 3, 3): the crystal is sampled at `detector.vectors @ rotations[frame]`."""
    notes: tuple[str, ...]


def unit_vector(axis: str) -> Array:
    return np.eye(3)["xyz".index(axis[-1])] * (-1 if axis[0] == "-" else 1)


def _about(axis: Array, degrees: Array) -> Array:
    return rotations.matrices_of(rotations.about_axis(axis, np.radians(degrees)))


def _degrees(angle: str, motors: Motors | None, setting: str) -> Array:
    """(1,) if the circle stands still, or one for each frame."""
    try:
        values = np.array([float(angle)])
    except ValueError:
        if motors is None:
            raise InputError(
                f"{setting} names the motor {angle!r}, but there is no SPEC file.\n"
                "Give it among the inputs or as scan.spec, or give the angle in degrees."
            ) from None
        values = motors.column(angle, setting)
    if not (np.abs(values) <= 720).all():
        raise InputError(f"{angle} in {setting} is no angle.\nGive degrees.")
    return values if np.ptp(values) else values[:1]


def rotation_of(circles: Sequence[str], motors: Motors | None, setting: str) -> Array:
    """(1 or frames, 3, 3) of circles that are mounted on each other, outermost first."""
    rotation = np.eye(3)[None]
    for circle in circles:
        angle, _, axis = circle.rpartition(":")
        rotation = rotation @ _about(unit_vector(axis), _degrees(angle, motors, setting))
    return rotation


def _header(stacks: Sequence[Stack]) -> Camera:
    """The cameras of all files as one."""
    if len(stacks) == 1:
        return stacks[0].camera
    joined: dict[str, Any] = {}
    for name in ("wavelength", "distance", "corners", "bases"):
        parts = [getattr(stack.camera, name) for stack in stacks]
        if all(part is not None for part in parts):
            pairs = zip(parts, stacks, strict=True)
            joined[name] = np.concatenate([np.broadcast_to(a, (b.count, *a.shape[1:])) for a, b in pairs])
    return replace(stacks[0].camera, **joined)


def unused_conventions(options: DataSettings) -> list[str]:
    """The notes for a scan whose rotations come from no table."""
    typed = {
        "data.quaternion_order": options.quaternion_order != "wxyz",
        "data.invert_rotations": options.invert_rotations,
    }
    return [
        f"{key} is not used: the scan has no table of orientations or angles."
        for key, is_typed in typed.items()
        if is_typed
    ]


def _crystal_rotations(
    name: str,
    stacks: Sequence[Stack],
    given: Orientations | None,
    motors: Motors | None,
    options: DataSettings,
    scan: ScanSettings,
) -> tuple[Array | None, list[str]]:
    """With notes. With `scan.step`, the crystal's frame is the laboratory's at the middle of the scan."""
    count = sum(stack.count for stack in stacks)
    mounted = rotation_of(scan.sample or (), motors, "scan.sample")
    if sum([len(mounted) > 1, scan.step is not None, given is not None]) > 1:
        raise InputError(
            f"the rocking angles of {name} are given twice.\n"
            "Give one of scan.sample, scan.step, data.angles and data.orientations."
        )
    unused = unused_conventions(options)
    if scan.step is not None:
        return _about(
            np.array(options.axis), scan.step * (np.arange(count) - (count - 1) / 2)
        ) @ mounted, unused
    if scan.sample is not None and given is None:
        return np.broadcast_to(mounted, (count, 3, 3)), unused
    found = given or own_orientations(name, stacks, options)
    if found is None:
        return None, unused
    if len(found.quaternions) not in (1, count) or not rotations.are_rotations(found.quaternions).all():
        raise InputError(
            f"{found.name} has {len(found.quaternions)} angles or orientations for {count} frames, or one "
            "that is no rotation.\nGive one for each frame."
        )
    turns = np.broadcast_to(rotations.matrices_of(found.quaternions), (count, 3, 3))
    return (turns.mT if options.invert_rotations else turns) @ mounted, [
        *found.notes,
        *notes_on_order(found, options),
    ]


def _on_arm(camera: Camera, arm: Array, beam: Array, shape: tuple[int, ...], scan: ScanSettings) -> Camera:
    """A panel that is square to the arm, which meets it at the pixel `beam`."""
    assert camera.bases is not None and camera.distance is not None
    directions = np.array([unit_vector(scan.rows or "-y"), unit_vector(scan.columns or "-x")])
    if abs(np.cross(*directions)[2]) != 1:
        raise InputError(
            f"scan.rows = {scan.rows or '-y'} and scan.columns = {scan.columns or '-x'} do not span a "
            "detector that faces the beam.\nGive x for one and y for the other, each with its sign."
        )
    steps = directions * np.linalg.norm(camera.bases[0, 0], axis=1, keepdims=True)
    along = zip((scan.row_seams, scan.column_seams), scan.region or (0, 0), shape, beam, strict=True)
    (rows, tops), (columns, lefts) = (_chips(*each) for each in along)
    corners = camera.distance[0] * ewald.BEAM + np.array(list(product(tops, lefts))) @ steps
    numbers = np.arange(shape[0] * shape[1]).reshape(shape)
    panels = (
        PanelMap.of([numbers[each] for each in product(rows, columns)], numbers.size)
        if len(corners) > 1
        else None
    )
    return replace(camera, corners=corners @ arm.mT, bases=(steps @ arm.mT)[:, None], panels=panels)


def _chips(seams: Seams | None, first: int, length: int, beam: float) -> tuple[list[slice], Array]:
    """Along one axis of the frames: each chip's pixels, and how many pixels its edge lies from the beam."""
    gaps = {pixel - first: gap for pixel, gap in seams or ()}
    starts = [0, *sorted(pixel for pixel in gaps if 0 < pixel < length)]
    places = np.array([at + sum(gap for pixel, gap in gaps.items() if pixel <= at) for at in (*starts, beam)])
    return [slice(*ends) for ends in pairwise([*starts, length])], places[:-1] - places[-1] - 0.5


def _wavelengths(energy: float | str, motors: Motors | None) -> Array:
    """(1,), or one for each frame of an energy scan."""
    if not isinstance(energy, str):
        return np.array([KEV_ANGSTROM / energy])
    if motors is None:
        raise InputError(
            f"scan.energy names the motor {energy!r}, but no input holds motors.\nGive it in keV."
        )
    values = motors.column(energy, "scan.energy")
    if not values.min() > 0:
        raise InputError(f"{motors.name} has an {energy} of {values.min():g}.\nGive --set scan.energy=KEV.")
    values = values if np.ptp(values) else values[:1]
    return KEV_ANGSTROM / values * (1000 if values.min() > LARGEST_KEV else 1)


def _typed(options: DataSettings, scan: ScanSettings) -> bool:
    """Whether the user means there to be a geometry."""
    lengths = (options.wavelength, options.distance, options.pixel_size, options.centre)
    rocking = (options.angles, options.orientations, scan.sample, scan.step)
    detector = (scan.detector, scan.rows, scan.columns)
    return any(each is not None for each in (*lengths, *rocking, *detector, scan.energy, scan.spec))


def _camera(stack: Stack, motors: Motors | None, options: DataSettings, scan: ScanSettings) -> Camera:
    """The header's, with the settings in place of what it says."""
    if scan.energy is not None:
        if options.wavelength is not None:
            raise InputError("both scan.energy and data.wavelength are set.\nGive one of them.")
        stack = replace(stack, camera=replace(stack.camera, wavelength=_wavelengths(scan.energy, motors)))
    if scan.detector is not None:
        stack = replace(stack, camera=replace(stack.camera, corners=None))
    elif stack.camera.corners is not None:
        moved = (options.distance, options.pixel_size, options.centre, scan.rows, scan.columns)
        if any(each is not None for each in moved):
            raise InputError(
                f"{stack.name} says where its detector stands, and the settings change only a part of that.\n"
                f"Leave them out, or also give {ARM}."
            )
    return panel_geometry.overridden(stack, options)


def locate_scan(
    name: str,
    stacks: Sequence[Stack],
    peak_pixel: Array,
    given: Orientations | None,
    motors: Motors | None,
    options: DataSettings,
    scan: ScanSettings,
) -> ScanGeometry | None:
    """None if neither the files nor the settings give a geometry. `given` is from `data.angles` or so."""
    count = sum(stack.count for stack in stacks)
    stack = replace(stacks[0], name=name, count=count, camera=_header(stacks))
    turns, notes = _crystal_rotations(name, stacks, given, motors, options, scan)
    camera = _camera(stack, motors, options, scan)
    listed = stack.detector if scan.detector is None else None
    missing = []
    if listed is None:
        missing = panel_geometry.lacking(camera, stack.shape)
        missing += [ARM] * (camera.corners is None and scan.detector is None)
    if turns is None and (camera.wavelength is None or not np.ptp(camera.wavelength)):
        missing.append(ROCKING)
    if missing and not _typed(options, scan):
        return None
    if missing:
        raise InputError(
            f"the geometry of {name} is not complete.\nGive {'; '.join(missing)}. "
            "Or give none of it, and the map is in pixels."
        )
    if turns is None:  # a scan of the energy
        turns = np.broadcast_to(np.eye(3), (count, 3, 3))
    if listed is not None:
        return ScanGeometry(lambda _: listed, turns, tuple(notes))
    if scan.detector is not None:
        if options.centre is not None and len(options.centre) != 2:
            raise InputError("data.centre has three numbers.\nGive the direct beam's [row, column].")
        beam = peak_pixel if options.centre is None else np.array(options.centre)
        camera = _on_arm(camera, rotation_of(scan.detector, motors, "scan.detector"), beam, stack.shape, scan)
        if options.centre is None:
            notes.append(
                "The detector's angles are taken to point at the peak. For an exact d-spacing, give the "
                "pixel of the direct beam at zero angles (data.centre)."
            )
    placed = panel_geometry.panel_geometry(replace(stack, camera=camera), camera, options, np.arange(count))
    starts = np.r_[0, placed.changes]
    detector = lru_cache(maxsize=1)(placed.detector)
    return ScanGeometry(
        lambda shot: detector(int(starts[np.searchsorted(starts, shot, "right") - 1])),
        turns,
        (*notes, *placed.notes),
    )
