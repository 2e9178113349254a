"""Dragonfly's detector file, as HDF5 or text."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import ewald_radius, picture_of
from speden_hpc.diffraction.shots import Detector
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import split_member
from speden_hpc.io.containers.tables import read_table
from speden_hpc.io.containers.text import text_head
from speden_hpc.io.frames.locate.panel_geometry import listed_detector
from speden_hpc.io.frames.stack import Stack
from speden_hpc.settings.data import DataSettings

COLUMNS = ("qx", "qy", "qz", "corr", "mask")
BAD = 2
"""In the mask; 1 marks a good pixel that the search for orientations left out."""
SPARSEST_PICTURE = 64
"""Pixels that would fill less than one part in this many of their picture are not drawn as one."""


@dataclass(frozen=True, eq=False)
class DetectorFile:
    path: str
    voxels: Array
    """(P, 3): q in voxels of Dragonfly's volume."""
    corrections: Array
    good: Array
    distance: float
    """In pixels."""
    radius: float
    """Of the Ewald sphere, in voxels."""
    background: Array | None


def read_detector(name: str) -> DetectorFile:
    path = split_member(name)[0]
    background = None
    if hdf5.is_hdf5(path):
        with hdf5.open_hdf5(path) as file:
            columns = [hdf5.needed_numbers(file, column).ravel() for column in COLUMNS]
            distance = hdf5.scalar(file, "detd")
            radius = hdf5.scalar(file, "ewald_rad")
            background = hdf5.numbers(file, "background")
        if len({each.size for each in (*columns, *([] if background is None else [background]))}) > 1:
            raise InputError(f"the datasets of {path} differ in length.\nEach must have one value a pixel.")
    else:
        table = None if text_head(path) is None else read_table(path)
        if table is None or not (table.width == len(COLUMNS) or table.find_all(COLUMNS)):
            raise InputError(
                f"{path} is not a Dragonfly detector file.\nGive HDF5, or text with {', '.join(COLUMNS)}."
            )
        columns = list(table.columns(table.find_all(COLUMNS) or range(len(COLUMNS))).T)
        distance, radius = (*table.lead[1:], None, None)[:2]
    voxels = np.stack(columns[:3], axis=1)
    good = columns[4] < BAD
    radius = radius or ewald_radius(voxels[good]) or distance
    if radius is None or not 0 < radius < np.inf:
        raise InputError(
            f"{path} does not give the radius of the Ewald sphere, nor do its vectors lie on one.\n"
            "Add ewald_rad to it; in text, start with the line 'num_pix detd ewald_rad'."
        )
    background = None if background is None else background.ravel()
    return DetectorFile(path, voxels, columns[3], good, distance or radius, radius, background)


def _picture(file: DetectorFile) -> Array | None:
    """Project the pixels back on a plane, as seen from the sample with y up."""
    with np.errstate(all="ignore"):
        places = -file.voxels[:, 1::-1] * file.distance / (file.radius - np.abs(file.voxels[:, 2:]))
        places = np.rint(places - places.min(0))
        sound = np.isfinite(places).all() and np.prod(places.max(0) + 1) <= SPARSEST_PICTURE * len(places)
    return places.astype(np.int32) if sound else None


def with_detector(stack: Stack, file: DetectorFile, options: DataSettings) -> Stack:
    if len(file.good) != stack.pixels:
        raise InputError(
            f"{stack.name} has {stack.pixels} pixels a frame but {file.path} has {len(file.good)}.\n"
            "Give --detector the file that these frames were made with."
        )
    wavelength = options.wavelength
    if wavelength is None and stack.camera.wavelength is not None:
        wavelength = float(stack.camera.wavelength[0])
    if wavelength is None:
        raise InputError(
            f"neither {stack.name} nor {file.path} holds the wavelength.\n"
            "Give --wavelength; it is 'lambda' in Dragonfly's config.ini."
        )
    detector, notes = _detector(file, wavelength, stack.shape, options)
    files = (*stack.files, file.path)
    return replace(stack, detector=detector, layout="frames", files=files, notes=stack.notes + notes)


@lru_cache(maxsize=1)
def _detector(
    file: DetectorFile, wavelength: float, shape: tuple[int, ...], options: DataSettings
) -> tuple[Detector, tuple[str, ...]]:
    """Cached, so that many photon files share one."""
    with np.errstate(all="ignore"):
        vectors = file.voxels / (wavelength * file.radius)
    response = file.corrections
    notes = []
    if options.polarisation is not None or options.solid_angle is not None:
        computed, note = listed_detector(file.path, vectors, shape, options, "unpolarised", True)
        response = computed.response
        notes = [f"{note} These replace the corr of {file.path}."]
    picture = picture_of(shape) if len(shape) > 1 else _picture(file)
    return Detector(vectors, response, file.good, picture, file.background, wavelength), tuple(notes)
