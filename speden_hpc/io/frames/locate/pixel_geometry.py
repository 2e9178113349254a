"""Choosing where a stack's pixels are in reciprocal space: from its list, its camera, or its grid."""

from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Detector, Layout
from speden_hpc.io.containers.lazy_array import sides
from speden_hpc.io.frames.calibrate.frame_statistics import MeanFrame
from speden_hpc.io.frames.calibrate.pixel_values import CalibratedFrames
from speden_hpc.io.frames.locate import grid_geometry, panel_geometry
from speden_hpc.io.frames.locate.panel_geometry import Geometry
from speden_hpc.io.frames.stack import Stack
from speden_hpc.settings.data import DataSettings

FAR_PIXELS = 2
"""The Ewald sphere's curvature can move the centre of symmetry about this far from the beam."""
SLABS = {
    (1480, 1552): "a CSPAD",
    (5920, 388): "a CSPAD",
    (8192, 128): "an AGIPD",
    (4096, 256): "an LPD",
    (5632, 384): "an ePix10k",
    (4096, 1024): "a JUNGFRAU 4M",
    (16384, 1024): "a JUNGFRAU 16M",
}
"""The shapes in which tiled detectors store their panels, side by side and not as they are mounted."""


def lacking(stack: Stack, options: DataSettings) -> list[str]:
    """What the geometry of oriented frames still needs."""
    if stack.detector is not None:
        return []
    return panel_geometry.lacking(panel_geometry.overridden(stack, options), stack.shape)


def is_on_grid(stack: Stack, options: DataSettings) -> bool:
    """Whether frames are placed by their indices, and not as a flat detector."""
    wrapped = options.origin == "corner" or (options.origin is None and stack.corner_origin)
    return bool(wrapped or options.cell is not None or lacking(stack, options))


def are_placed_alike(one: Stack, other: Stack) -> bool:
    """Whether two files have frames of one shape and no header, so that only the settings place them."""
    headers = [
        value
        for stack in (one, other)
        for value in (stack.detector, stack.centre, stack.corner_origin, stack.cell, *stack.camera.stated)
    ]
    return one.shape == other.shape and all(value is None for value in headers)


def _slab_notes(stack: Stack, options: DataSettings, only_inspected: bool) -> tuple[str, ...]:
    if stack.shape not in SLABS or stack.camera.panels is not None:
        return ()
    fact = (
        f"has frames of {sides(stack.shape)} pixels, as the unassembled panels of {SLABS[stack.shape]} have"
    )
    if options.centre is None and not only_inspected:
        raise InputError(
            f"{stack.name} {fact}.\nGive their places with --detector FILE.geom, or data.centre if it is one "
            "flat panel after all."
        )
    return (f"The input {fact}, but is taken as one flat panel; if it is not, give --detector FILE.geom.",)


def _doubts(stated: Array, mean: MeanFrame) -> list[str]:
    """A curved sphere is only nearly symmetric, so oriented frames may warn but not overrule."""
    if not mean.friedel.contradicts(stated) or np.abs(stated - mean.friedel.centre).max() <= FAR_PIXELS:
        return []
    return [
        f"The header puts the beam at {grid_geometry.index_text(stated)}, which was used, but the frames are "
        f"symmetric about {grid_geometry.index_text(mean.friedel.centre)}: check data.centre."
    ]


def _from_camera(
    stack: Stack, options: DataSettings, shots: Array, mean: MeanFrame, is_pattern: bool
) -> Geometry:
    camera = panel_geometry.overridden(stack, options)
    stated = stack.centre if camera.corners is None else panel_geometry.beam_index(camera, int(shots[0]))
    if options.centre is not None and (camera.panels is not None or mean.picture.shape != stack.shape[-2:]):
        if len(options.centre) != 2:
            raise InputError(
                f"{stack.name} has a place for each of its panels.\n"
                "Give data.centre as the beam's [x, y] among them, in pixels."
            )
        camera = panel_geometry.shifted(camera, np.array(options.centre))
        return panel_geometry.panel_geometry(stack, camera, options, shots)
    centre = grid_geometry.given_centre(stack.name, options, mean.picture.shape)
    notes = []
    if centre is None and (camera.corners is None or (is_pattern and stated is not None)):
        centre, note = grid_geometry.settle_centre(mean.friedel, mean.picture.shape, stated)
        notes.append(note)
    elif centre is None and stated is not None and mean.files == 1:
        notes += _doubts(stated, mean)
    if centre is not None:
        camera = panel_geometry.centred(camera, centre)
    found = panel_geometry.panel_geometry(stack, camera, options, shots)
    return replace(found, notes=(*notes, *found.notes))


def _typed_scale(options: DataSettings) -> bool:
    return any((options.wavelength, options.distance, options.pixel_size)) and options.detector is None


def _on_grid(stack: Stack, options: DataSettings, shots: Array, mean: MeanFrame) -> Geometry:
    missing = lacking(stack, options)
    if not missing and (stack.cell is None or _typed_scale(options)):
        stack = replace(
            stack, cell=panel_geometry.small_angle_cell(panel_geometry.overridden(stack, options))
        )
    if stack.centre is None:
        stack = replace(stack, centre=panel_geometry.beam_index(stack.camera, int(shots[0])))
    found = grid_geometry.pattern_geometry(stack, options, mean.picture)
    return (
        found
        if found.in_angstroms
        else found.noting(f"Lengths are in pixels; for Å, give {', '.join(missing)}.")
    )


def _of_volume(frames: CalibratedFrames, planes: Array) -> Geometry:
    stack = frames.stack
    options = frames.options
    notes = []
    if _typed_scale(options) and not lacking(stack, options):
        cell = panel_geometry.small_angle_cell(panel_geometry.overridden(stack, options))
        stack = replace(stack, cell=cell)
        notes.append(
            f"A voxel is taken to be as long on every axis as a pixel at the beam, 1/({cell[0]:.5g} Å); "
            "if it is not, give data.cell."
        )

    def read(start: int, stop: int) -> Array:
        return frames.exact(np.arange(start, stop)).reshape(-1, *stack.shape)

    found = grid_geometry.volume_geometry(stack, options, read, planes)
    if not found.in_angstroms and not any(note.startswith("Lengths are in") for note in stack.notes):
        notes.append("Lengths are in pixels; for Å, give data.cell, which is 1/Δs along x, y and z.")
    return found.noting(*notes)


def _flattened(found: Geometry) -> Geometry:
    def detector(shot: int) -> Detector:
        curved = found.detector(shot)
        return replace(curved, vectors=curved.vectors * [1, 1, 0])

    note = "One pattern is solved as a projection along the beam: the Ewald sphere is taken as flat."
    return replace(found, detector=detector).noting(note)


def locate(frames: CalibratedFrames, shots: Array, mean: MeanFrame | None, layout: Layout) -> Geometry:
    """The geometry of a file's chosen `shots`."""
    stack = frames.stack
    options = frames.options
    if layout == "volume":
        return _of_volume(frames, shots)
    if (listed := stack.detector) is not None:
        found = Geometry(lambda shot: listed)
    elif mean is None:
        raise InputError(f"{stack.name} lists photons, and has no geometry.\nGive --detector FILE.")
    elif is_on_grid(stack, options):
        notes = _slab_notes(stack, options, layout == "frames" and options.cell is None)
        return _on_grid(stack, options, shots, mean).noting(*notes)
    else:
        notes = _slab_notes(stack, options, False)
        found = _from_camera(stack, options, shots, mean, layout == "pattern").noting(*notes)
    return _flattened(found) if layout == "pattern" else found
