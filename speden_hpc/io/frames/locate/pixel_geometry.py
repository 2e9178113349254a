"""Choosing where a stack's pixels are in reciprocal space: from its list, its camera, or its grid."""

from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Detector
from speden_hpc.io.frames.calibrate.frame_statistics import MeanFrame
from speden_hpc.io.frames.locate import grid_geometry, panel_geometry
from speden_hpc.io.frames.locate.panel_geometry import Geometry
from speden_hpc.io.frames.stack import Camera, Stack
from speden_hpc.settings.data import DataSettings

FAR_PIXELS = 2


def lacking(stack: Stack, options: DataSettings) -> list[str]:
    """What the geometry of oriented frames still needs."""
    return (
        []
        if stack.detector
        else panel_geometry.lacking(panel_geometry.overridden(stack, options), stack.shape)
    )


def _doubts(stated: Array, mean: MeanFrame) -> list[str]:
    """A curved sphere is only nearly symmetric, so oriented frames may warn but not overrule."""
    if not mean.symmetry.contradicts(stated) or np.abs(stated - mean.symmetry.centre).max() <= FAR_PIXELS:
        return []
    return [
        f"The header puts the beam at {grid_geometry.index_text(stated)}, which was used, but the frames are "
        f"symmetric about {grid_geometry.index_text(mean.symmetry.centre)}: check data.centre."
    ]


def _from_camera(
    stack: Stack, options: DataSettings, shots: Array, mean: MeanFrame, pattern: bool
) -> Geometry:
    camera, notes = panel_geometry.overridden(stack, options), []
    stated = stack.centre if camera.corners is None else panel_geometry.beam_index(camera, int(shots[0]))
    centre = grid_geometry.given_centre(stack.name, options, mean.picture.shape)
    if centre is not None and mean.picture.shape != stack.shape[-2:]:
        raise InputError(f"{stack.name} places each of its modules.\nLeave out data.centre.")
    if centre is None and (camera.corners is None or (pattern and stated is not None)):
        centre, note = grid_geometry.settle_centre(mean.symmetry, mean.picture.shape, stated)
        notes.append(note)
    elif centre is None and stated is not None and mean.files == 1:
        notes += _doubts(stated, mean)
    found = panel_geometry.panel_geometry(
        stack, camera if centre is None else panel_geometry.centred(camera, centre), options, shots
    )
    return replace(found, notes=(*notes, *found.notes))


def _small_angle_cell(camera: Camera) -> Array:
    """1/Δs near the beam, for an array that has been wrapped round and is no longer a flat detector."""
    depths = camera.distance if camera.corners is None else camera.corners[:, 0, 2]
    assert depths is not None and camera.wavelength is not None and camera.bases is not None
    with np.errstate(all="ignore"):
        return camera.wavelength[0] * depths[0] / np.linalg.norm(camera.bases[0, 0], axis=1)[[1, 0, 0]]


def _on_grid(stack: Stack, options: DataSettings, shots: Array, mean: MeanFrame) -> Geometry:
    missing = lacking(stack, options)
    if not missing and stack.cell is None:
        stack = replace(stack, cell=_small_angle_cell(panel_geometry.overridden(stack, options)))
    if stack.centre is None:
        stack = replace(stack, centre=panel_geometry.beam_index(stack.camera, int(shots[0])))
    found = grid_geometry.pattern_geometry(stack, options, mean.picture)
    if found.in_angstroms:
        return found
    return replace(found, notes=(*found.notes, f"Lengths are in pixels; for Å, give {', '.join(missing)}."))


def _flattened(found: Geometry) -> Geometry:
    def detector(shot: int) -> Detector:
        curved = found.detector(shot)
        return replace(curved, vectors=curved.vectors * [1, 1, 0])

    note = "One pattern is solved as a projection along the beam: the Ewald sphere is taken as flat."
    return replace(found, detector=detector, notes=(*found.notes, note))


def place_frames(
    stack: Stack, options: DataSettings, shots: Array, mean: MeanFrame | None, pattern: bool
) -> Geometry:
    if (listed := stack.detector) is not None:
        found = Geometry(lambda shot: listed)
    else:
        assert mean is not None  # only sparse frames have none, and they come with a detector
        wrapped = options.origin == "corner" or (options.origin is None and stack.corner_origin)
        if wrapped or options.cell is not None or lacking(stack, options):
            return _on_grid(stack, options, shots, mean)
        found = _from_camera(stack, options, shots, mean, pattern)
    return _flattened(found) if pattern else found
