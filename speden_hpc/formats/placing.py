"""Choosing where a stack's pixels are in reciprocal space: from its list, its camera, or its grid."""

from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.data import friedel
from speden_hpc.data.shots import Detector
from speden_hpc.formats import cameras, grids
from speden_hpc.formats.cameras import Geometry
from speden_hpc.formats.options import DataSettings
from speden_hpc.formats.stack import Stack

FAR_PIXELS = 2


def lacking(stack: Stack, options: DataSettings) -> list[str]:
    """What the geometry of oriented frames still needs."""
    return [] if stack.detector else cameras.lacking(cameras.overridden(stack, options), stack.shape)


def _mean_picture(sample: Array, shape: tuple[int, ...]) -> Array:
    known = np.isfinite(sample).sum(0)
    mean = np.where(known > 0, np.nansum(sample, axis=0, dtype=float) / np.maximum(known, 1), np.nan)
    return mean.reshape(-1, shape[-1])


def _from_camera(stack: Stack, options: DataSettings, shots: Array, sample: Array, pattern: bool) -> Geometry:
    camera, notes = cameras.overridden(stack, options), []
    if stack.pixels == np.prod(stack.shape[-2:]):
        picture = _mean_picture(sample, stack.shape)
        stated = stack.centre if camera.corners is None else cameras.beam_index(camera, int(shots[0]))
        centre = grids.given_centre(stack.name, options, picture.shape)
        if centre is None and (camera.corners is None or (pattern and stated is not None)):
            centre, note = grids.find_centre(lambda a, b: picture[a:b], picture.shape, stated)
            notes.append(note)
        elif (
            centre is None and stated is not None and camera.corners is not None and len(camera.corners) == 1
        ):
            # A curved sphere is only nearly symmetric, so the data may warn but not overrule.
            symmetry = friedel.find_symmetry(lambda a, b: picture[a:b], picture.shape)
            if symmetry.contradicts(stated) and np.abs(stated - symmetry.centre).max() > FAR_PIXELS:
                notes.append(
                    f"The header puts the beam at {grids.index_text(stated)}, which was used, but the frames "
                    f"are symmetric about {grids.index_text(symmetry.centre)}: check data.centre."
                )
        if centre is not None:
            camera = cameras.centred(camera, centre)
    elif options.centre is not None:
        raise InputError(f"{stack.name} places each of its modules.\nLeave out data.centre.")
    found = cameras.panel_geometry(stack, camera, options, shots)
    return replace(found, notes=(*notes, *found.notes))


def _flattened(found: Geometry) -> Geometry:
    def detector(shot: int) -> Detector:
        curved = found.detector(shot)
        return replace(curved, vectors=curved.vectors * [1, 1, 0])

    note = "One pattern is solved as a projection along the beam: the Ewald sphere is taken as flat."
    return replace(found, detector=detector, notes=(*found.notes, note))


def place_frames(
    stack: Stack, options: DataSettings, shots: Array, sample: Array, pattern: bool
) -> tuple[Geometry, bool]:
    """The geometry, and whether it is in ångström. `sample` holds a few of the frames."""
    missing, listed = lacking(stack, options), stack.detector
    gridded = stack.corner_origin or options.origin == "corner" or options.cell is not None
    if listed is not None:
        found = Geometry(lambda shot: listed)
    elif not missing and not gridded:
        found = _from_camera(stack, options, shots, sample, pattern)
    else:
        if not missing:  # a camera on a wrapped array: the small-angle spacing
            camera = cameras.overridden(stack, options)
            assert camera.wavelength is not None and camera.bases is not None
            depth = camera.distance[0] if camera.corners is None else camera.corners[0, 0, 2]  # type: ignore[index]
            with np.errstate(all="ignore"):
                steps = np.linalg.norm(camera.bases[0, 0], axis=1)[[1, 0, 0]]
                stack = replace(stack, cell=camera.wavelength[0] * depth / steps)
        picture = _mean_picture(sample, stack.shape)
        if stack.centre is None:
            stack = replace(stack, centre=cameras.beam_index(stack.camera, int(shots[0])))
        found = grids.pattern_geometry(stack, options, picture)
        if grids.grid_cell(stack, options) is not None:
            return found, True
        note = f"Lengths are in pixels; for Å, give {', '.join(missing)}."
        return replace(found, notes=(*found.notes, note)), False
    return _flattened(found) if pattern else found, True
