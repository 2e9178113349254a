"""The detector of each shot, from what the file and the settings say about it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction import ewald
from speden_hpc.diffraction.shots import Detector
from speden_hpc.io.frames.stack import Camera, PanelMap, Stack
from speden_hpc.settings.data import DataSettings

WAVELENGTHS = (1e-3, 1e5)
"""In Å: from that of fast electrons to the infrared."""
DISTANCES_IN_PIXELS = (1e-3, 1e9)
"""From the sample to a panel's plane. Beyond these, a header is damaged."""
PANELS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Geometry:
    detector: Callable[[int], Detector]
    """Of a shot, by its number in the file."""
    changes: Array = field(default_factory=lambda: np.zeros(0, int))
    """The shots whose detector differs from that of the shot before."""
    widest: int | None = None
    """The shot with the largest s_max, if they differ."""
    notes: tuple[str, ...] = ()
    in_angstroms: bool = True
    s_max: float | None = None
    """The largest |s| that has a value, where no one detector shows it."""
    moves: Array | None = None
    """Those of the `changes` that are not of the wavelength alone."""
    wavelengths: Array | None = None
    """Of each shot, if they differ."""

    def noting(self, *notes: str) -> "Geometry":
        return replace(self, notes=(*self.notes, *notes))


def square_bases(row_step: Array | float, column_step: Array | float) -> Array:
    """(n, 1, 2, 3) for an upright panel, by how far y moves with a row and x with a column."""
    rows, columns = np.broadcast_arrays(np.atleast_1d(row_step), column_step)
    bases = np.zeros((len(rows), 1, 2, 3))
    bases[:, 0, 0, 1] = rows
    bases[:, 0, 1, 0] = columns
    return bases


def overridden(stack: Stack, options: DataSettings) -> Camera:
    """The file's camera, with the settings in place of what it says."""
    camera = stack.camera
    if options.wavelength is not None:
        camera = replace(camera, wavelength=np.array([options.wavelength]))
    if options.pixel_size is not None:
        size = options.pixel_size * ewald.METRES_PER_ANGSTROM
        if camera.bases is None:
            camera = replace(camera, bases=square_bases(-size, -size))
        else:  # the beam stays on the same pixel
            with np.errstate(all="ignore"):
                factor = size / np.linalg.norm(camera.bases[0, 0, 0])
                corners = None if camera.corners is None else camera.corners * [factor, factor, 1]
                camera = replace(camera, bases=camera.bases * factor, corners=corners)
    if options.distance is not None:
        distance = np.array([options.distance * ewald.METRES_PER_ANGSTROM])
        corners = camera.corners
        if corners is not None:
            corners = np.where(np.isfinite(corners) | (ewald.BEAM == 0), corners, 0)
            corners = corners + (distance - corners[..., 2].min(1))[:, None, None] * ewald.BEAM
        camera = replace(camera, distance=distance, corners=corners)
    return camera


def lacking(camera: Camera, shape: tuple[int, ...]) -> list[str]:
    """What is still unknown, each with the way to give it. The centre can be found from the data."""
    is_one_picture = len(shape) >= 2 and math.prod(shape[:-2]) == 1
    placed = 0 if camera.corners is None or len(shape) < 2 else camera.corners.shape[1]
    if camera.panels is None and not is_one_picture and placed != math.prod(shape[:-2]):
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
    if camera.corners is None or camera.bases is None or camera.corners.shape[1] > 1 or camera.panels:
        return None
    corner = _of(camera.corners, shot)[0, :2]
    basis = _of(camera.bases, shot)[0, :, :2]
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


def shifted(camera: Camera, beam: Array) -> Camera:
    """Move all panels so that the beam lies at what was this x and y, in pixels."""
    assert camera.corners is not None and camera.bases is not None
    return replace(camera, corners=camera.corners - np.r_[beam, 0] * np.linalg.norm(camera.bases[0, 0, 0]))


def small_angle_cell(camera: Camera) -> Array:
    """1/Δs near the beam along x, y and z, in Å, for an array that is no longer a flat detector."""
    depths = camera.distance if camera.corners is None else camera.corners[:, 0, 2]
    assert depths is not None and camera.wavelength is not None and camera.bases is not None
    with np.errstate(all="ignore"):
        return camera.wavelength[0] * depths[0] / np.linalg.norm(camera.bases[0, 0], axis=1)[[1, 0, 0]]


def _of(values: Array, shots: int | Array) -> Array:
    return values[shots if len(values) > 1 else 0 * shots]


def _within(values: Array, bounds: tuple[float, float]) -> Array:
    return (values > bounds[0]) & (values < bounds[1])


def _check(name: str, wavelengths: Array, corners: Array, bases: Array, shots: Array) -> None:
    with np.errstate(all="ignore"):
        normals = np.cross(bases[:, :, 0], bases[:, :, 1])
        areas = np.linalg.norm(normals, axis=-1)
        gaps = np.abs((corners * normals).sum(-1)) / areas**1.5  # from the sample to the plane, in pixels
    tests = [
        (_within(areas, (0, np.inf)), "pixel size", "--set data.pixel_size=LENGTH"),
        (
            _within(gaps, DISTANCES_IN_PIXELS),
            "detector position",
            "--set data.distance=LENGTH and data.centre",
        ),
        (
            _within(wavelengths, WAVELENGTHS)[:, None],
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


def _pixels(
    shape: tuple[int, ...], panels: PanelMap | None, corners: Array, bases: Array
) -> tuple[Array, Array]:
    """The position (P, 3) of each pixel, and its solid angle."""
    if panels is None:  # the last two axes of a frame are one panel
        positions = ewald.pixel_positions(corners, bases, *np.indices(shape[-2:]).reshape(2, -1))
        return positions.reshape(-1, 3), ewald.solid_angles(positions, bases).ravel()
    positions = corners.take(panels.panel, axis=0)
    for axis, places in enumerate((panels.row, panels.column)):
        positions += (places[:, None] + 0.5) * bases[:, axis].take(panels.panel, axis=0)
    volumes = np.abs(np.einsum("mi,mi->m", corners, np.cross(bases[:, 0], bases[:, 1])))
    squares = np.einsum("pi,pi->p", positions, positions)
    return positions, volumes[panels.panel] / (squares * np.sqrt(squares))


def _widest(stack: Stack, wavelengths: Array, corners: Array, bases: Array, shots: Array) -> int:
    """The shot in which the corner of a panel has the largest |s|."""
    panels = stack.camera.panels
    last = (np.array([stack.shape[-2:]]) if panels is None else panels.sizes) - 1
    rows = last[:, :1] * [0, 0, 1, 1]
    columns = last[:, 1:] * [0, 1, 0, 1]
    edges = []
    for part in np.array_split(shots, 1 + len(shots) * corners.shape[1] // PANELS_AT_ONCE):
        positions = ewald.pixel_positions(_of(corners, part), _of(bases, part), rows, columns)
        outer = np.linalg.norm(ewald.scattering_vectors(positions, 1.0), axis=-1).max((1, 2))
        edges.append(outer / _of(wavelengths, part))
    return int(shots[np.concatenate(edges).argmax()])


def panel_geometry(stack: Stack, camera: Camera, options: DataSettings, shots: Array) -> Geometry:
    wavelengths, corners, bases = camera.wavelength, camera.corners, camera.bases
    assert wavelengths is not None and corners is not None and bases is not None
    bases = np.broadcast_to(bases, (len(bases), corners.shape[1], 2, 3))
    _check(stack.name, wavelengths, corners, bases, shots)
    polarisation = options.polarisation or camera.polarisation
    has_solid_angle = options.solid_angle is not False

    def detector(shot: int) -> Detector:
        """The response is in steradians until the data set's largest is divided out."""
        wavelength = float(_of(wavelengths, shot))
        positions, solid_angles = _pixels(stack.shape, camera.panels, _of(corners, shot), _of(bases, shot))
        vectors = ewald.scattering_vectors(positions, wavelength)
        response = ewald.polarisation_factors(vectors * wavelength + ewald.BEAM, polarisation)
        if has_solid_angle:
            response = response * solid_angles
        if camera.flat_sphere:
            vectors[:, 2] = 0
        return Detector(vectors, response, response > 0, ewald.picture_of(stack.shape), None, wavelength)

    def changes_of(*stated: Array) -> Array:
        varying = [values.reshape(stack.count, -1) for values in stated if len(values) > 1]
        return np.flatnonzero(np.any([(values[1:] != values[:-1]).any(1) for values in varying], axis=0)) + 1

    changes = changes_of(wavelengths, corners, bases)
    widest = _widest(stack, wavelengths, corners, bases, shots) if changes.size else None
    return Geometry(
        detector,
        changes,
        widest,
        (response_note(has_solid_angle, polarisation),),
        moves=changes_of(corners, bases),
        wavelengths=wavelengths if len(wavelengths) > 1 else None,
    )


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
        raise InputError(
            f"the vectors of {name} lie on no Ewald sphere, so their angles are unknown.\nGive --wavelength."
        )
    else:
        solid_angle = False
        polarisation = "none"
    detector = Detector(vectors, response, ~(response <= 0), ewald.picture_of(shape), None, wavelength)
    return detector, response_note(solid_angle, polarisation)
