"""The detector of each shot, from what the file and the settings say about it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction import ewald
from speden_hpc.diffraction.shots import Detector
from speden_hpc.io.frames.stack import Camera, Stack
from speden_hpc.settings.data import DataSettings

METRES = 1e-10
LONGEST_WAVELENGTH = 1e5
SHORTEST_WAVELENGTH = 1e-3


@dataclass(frozen=True)
class Geometry:
    detector: Callable[[int], Detector]
    """Of a shot, by its number in the file."""
    changes: Array = field(default_factory=lambda: np.zeros(0, int))
    """The shots whose detector differs from that of the shot before."""
    widest: int | None = None
    """The shot that reaches furthest, if they differ."""
    notes: tuple[str, ...] = ()
    in_angstroms: bool = True
    reach: float | None = None
    """The largest |s| that has a value, where no one detector shows it."""


def square_bases(row_step: Array | float, column_step: Array | float) -> Array:
    """(n, 1, 2, 3) for an upright panel, by how far y moves with a row and x with a column."""
    rows, columns = np.broadcast_arrays(np.atleast_1d(row_step), column_step)
    bases = np.zeros((len(rows), 1, 2, 3))
    bases[:, 0, 0, 1], bases[:, 0, 1, 0] = rows, columns
    return bases


def overridden(stack: Stack, options: DataSettings) -> Camera:
    """The file's camera, with the settings in place of what it says."""
    camera = stack.camera
    if options.wavelength is not None:
        camera = replace(camera, wavelength=np.array([options.wavelength]))
    if options.pixel_size is not None:
        size = options.pixel_size * METRES
        if camera.bases is None:
            camera = replace(camera, bases=square_bases(-size, -size))
        else:  # the beam stays on the same pixel
            with np.errstate(all="ignore"):
                factor = size / np.linalg.norm(camera.bases[0, 0, 0])
                corners = None if camera.corners is None else camera.corners * [factor, factor, 1]
                camera = replace(camera, bases=camera.bases * factor, corners=corners)
    if options.distance is not None:
        distance, corners = np.array([options.distance * METRES]), camera.corners
        if corners is not None:
            corners = corners + (distance - corners[..., 2].min(1))[:, None, None] * ewald.BEAM
        camera = replace(camera, distance=distance, corners=corners)
    return camera


def lacking(camera: Camera, shape: tuple[int, ...]) -> list[str]:
    """What is still unknown, each with the way to give it. The centre can be found from the data."""
    if len(shape) < 2 or (math.prod(shape[:-2]) > 1 and camera.corners is None):
        return ["the place of each pixel (--detector FILE)"]
    unknown = {
        "the wavelength (--wavelength LENGTH)": camera.wavelength is None,
        "the detector's distance (--set data.distance=LENGTH)": camera.distance is None
        and camera.corners is None,
        "the pixel size (--set data.pixel_size=LENGTH)": camera.bases is None,
    }
    return [what for what, missing in unknown.items() if missing]


def beam_index(camera: Camera, shot: int) -> Array | None:
    """The row and column at which the beam meets a single panel."""
    if camera.corners is None or camera.bases is None or camera.corners.shape[1] > 1:
        return None
    corner, basis = _of(camera.corners, shot)[0, :2], _of(camera.bases, shot)[0, :, :2]
    if not (np.isfinite(corner).all() and np.isfinite(basis).all() and np.linalg.det(basis) != 0):
        return None
    return np.linalg.solve(basis.T, -corner) - 0.5


def centred(camera: Camera, centre: Array) -> Camera:
    """Move a single panel so that the beam meets it at this row and column."""
    assert camera.bases is not None
    depth = camera.distance if camera.corners is None else camera.corners[:, 0, 2]
    assert depth is not None
    corners = -((centre + 0.5) @ camera.bases) * [1, 1, 0] + depth[:, None, None] * ewald.BEAM
    return replace(camera, corners=corners)


def _of(values: Array, shots: int | Array) -> Array:
    return values[shots if len(values) > 1 else 0 * shots]


def _check(name: str, wavelengths: Array, corners: Array, bases: Array, shots: Array) -> None:
    with np.errstate(all="ignore"):
        normals = np.cross(bases[:, :, 0], bases[:, :, 1])
        areas = np.linalg.norm(normals, axis=-1)
        gaps = np.abs((corners * normals).sum(-1)) / areas**1.5  # from the sample to the plane, in pixels
    tests = [
        ((areas > 0) & (areas < np.inf), "pixel size", "--set data.pixel_size=LENGTH"),
        ((gaps > 1e-3) & (gaps < 1e9), "detector position", "--set data.distance=LENGTH and data.centre"),
        (
            ((wavelengths > SHORTEST_WAVELENGTH) & (wavelengths < LONGEST_WAVELENGTH))[:, None],
            "wavelength or photon energy",
            "--wavelength LENGTH",
        ),
    ]
    for sound, what, flag in tests:
        if not (fine := _of(np.asarray(sound.all(1)), shots)).all():
            raise InputError(
                f"{name}, shot {shots[np.argmin(fine)]}: the {what} is zero, NaN or out of all range."
                f"\nCorrect the file, give {flag}, or leave the shot out with data.shots."
            )


def panel_geometry(stack: Stack, camera: Camera, options: DataSettings, shots: Array) -> Geometry:
    wavelengths, corners, bases = camera.wavelength, camera.corners, camera.bases
    assert wavelengths is not None and corners is not None and bases is not None
    bases = np.broadcast_to(bases, (len(bases), corners.shape[1], 2, 3))
    _check(stack.name, wavelengths, corners, bases, shots)
    polarisation, solid = options.polarisation or camera.polarisation, options.solid_angle is not False

    def detector(shot: int) -> Detector:
        """The response is in steradians until the data set's largest is divided out."""
        wavelength, basis = float(_of(wavelengths, shot)), _of(bases, shot)
        picture = ewald.picture_of(stack.shape)
        assert picture is not None
        rows, columns = picture[: math.prod(stack.shape[-2:])].T
        positions = ewald.pixel_positions(_of(corners, shot), basis, rows, columns)
        vectors = ewald.scattering_vectors(positions, wavelength).reshape(-1, 3)
        response = ewald.polarisation_factors(vectors * wavelength + ewald.BEAM, polarisation)
        if solid:
            response = response * ewald.solid_angles(positions, basis).ravel()
        if camera.flat_sphere:
            vectors[:, 2] = 0
        return Detector(vectors, response, response > 0, picture, None, wavelength)

    varying = [values.reshape(stack.count, -1) for values in (wavelengths, corners, bases) if len(values) > 1]
    changes = np.flatnonzero(np.any([(values[1:] != values[:-1]).any(1) for values in varying], axis=0)) + 1
    notes = (response_note(solid, polarisation),)
    if not changes.size:
        return Geometry(detector, notes=notes)
    ends = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) * (np.array(stack.shape[-2:])[:, None] - 1)
    reaches = []
    for part in np.array_split(shots, 1 + len(shots) * corners.shape[1] // 65536):
        positions = ewald.pixel_positions(_of(corners, part), _of(bases, part), *ends)
        outer = np.linalg.norm(ewald.scattering_vectors(positions, 1.0), axis=-1).max((1, 2))
        reaches.append(outer / _of(wavelengths, part))
    return Geometry(detector, changes, int(shots[np.concatenate(reaches).argmax()]), notes)


def response_note(solid_angle: bool, polarisation: ewald.Polarisation) -> str:
    factors = {"none": "no polarisation factor", "unpolarised": "the factor of an unpolarised beam"}
    return (
        f"The frames are taken to hold {'the' if solid_angle else 'no'} solid angle and "
        f"{factors.get(polarisation, f'the factor of a beam polarised along {polarisation}')} "
        "(data.solid_angle, data.polarisation)."
    )


def listed_detector(
    name: str,
    vectors: Array,
    shape: tuple[int, ...],
    options: DataSettings,
    polarisation: ewald.Polarisation = "none",
    solid_angle: bool = False,
) -> tuple[Detector, str]:
    """From scattering vectors in 1/Å; the factors are those of a flat detector square to the beam."""
    polarisation = options.polarisation or polarisation
    solid_angle = solid_angle if options.solid_angle is None else options.solid_angle
    radius = ewald.ewald_radius(vectors)
    wavelength = 1 / radius if radius else options.wavelength
    response = np.ones(len(vectors))
    if wavelength is not None:
        with np.errstate(all="ignore"):
            directions = vectors * wavelength
            directions[:, 2] = 1 - (directions**2).sum(1) / 2
            response = ewald.polarisation_factors(directions, polarisation)
            response *= directions[:, 2] ** 3 if solid_angle else 1
    elif options.solid_angle or options.polarisation not in (None, "none"):
        raise InputError(f"the vectors of {name} lie on no Ewald sphere, so their angles are unknown.\n"
                         "Give --wavelength.")  # fmt: skip
    else:
        solid_angle, polarisation = False, "none"
    detector = Detector(vectors, response, ~(response <= 0), ewald.picture_of(shape), None, wavelength)
    return detector, response_note(solid_angle, polarisation)
