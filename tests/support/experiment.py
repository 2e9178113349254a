"""A small experiment, written in other programs' formats with none of the product's code."""

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import SparseFrames
from speden_hpc.io.open_shots import open_shots
from speden_hpc.settings.data import DataSettings

ATOMS = np.array([[0, 0, 0], [6, 1, -2], [-3, 5, 1], [2, -4, 7], [-5, -2, -3.0]])
ELECTRONS = np.array([8, 6, 7, 5, 9.0])
SHAPE, CENTRE = (11, 14), (4.3, 7.6)
WAVELENGTH, PIXEL_M, DISTANCE_M = 2.0, 1e-4, 4e-3
JOULES = 1.98644586e-15 / WAVELENGTH
CAMERA = {"wavelength": WAVELENGTH, "distance": "4mm", "pixel_size": "100um", "centre": CENTRE}
TURNS = Rotation.from_quat(np.random.default_rng(0).normal(size=(7, 4)))
QUATERNIONS = TURNS.as_quat(scalar_first=True)
DETECTOR = "entry_1/instrument_1/detector_1"
ENERGY = "entry_1/instrument_1/source_1/energy"
ORIENTATION = "entry_1/sample_1/geometry_1/orientation"


def intensity(s):
    return np.abs(np.exp(2j * np.pi * s @ ATOMS.T) @ ELECTRONS) ** 2 * np.exp(-30 * (s * s).sum(-1))


def directions(centre=CENTRE, distance=DISTANCE_M):
    rows, columns = np.indices(SHAPE).reshape(2, -1)
    rays = np.c_[(centre[1] - columns) * PIXEL_M, (centre[0] - rows) * PIXEL_M, np.full(rows.size, distance)]
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


VECTORS = (directions() - [0, 0, 1]) / WAVELENGTH
RESPONSE = directions()[:, 2] ** 3 * (1 + directions()[:, 2] ** 2) / 2
SAMPLED = np.array([turn.inv().apply(VECTORS) for turn in TURNS])
EXPECTED = intensity(SAMPLED) * RESPONSE
PHOTONS = np.random.default_rng(1).poisson(EXPECTED / 100).astype("i4")
FRAMES = PHOTONS.reshape(-1, *SHAPE)


def write_hdf5(path, contents):
    """Values of None are left out; a key `dataset@name` is an attribute."""
    with h5py.File(path, "w") as file:
        for key, value in contents.items():
            name, _, attribute = key.partition("@")
            if attribute:
                file[name].attrs[attribute] = value
            elif value is not None:
                file[name] = value
    return path


def write_cxi(path, changes=(), shots=slice(None)):
    corner = [(CENTRE[1] + 0.5) * PIXEL_M, (CENTRE[0] + 0.5) * PIXEL_M, DISTANCE_M]
    contents = {
        ENERGY: JOULES,
        ORIENTATION: TURNS.as_matrix().transpose(0, 2, 1)[shots, :2].reshape(-1, 6),
        f"{DETECTOR}/data": FRAMES[shots],
        f"{DETECTOR}/distance": DISTANCE_M,
        f"{DETECTOR}/x_pixel_size": PIXEL_M,
        f"{DETECTOR}/y_pixel_size": PIXEL_M,
        f"{DETECTOR}/corner_position": corner,
        "entry_1/data_1/data": h5py.SoftLink(f"/{DETECTOR}/data"),
    }
    own = {key if "/" in key else f"{DETECTOR}/{key}": value for key, value in dict(changes).items()}
    return write_hdf5(path, contents | own)


def write_skopi(path, changes=()):
    contents = {
        "photons": FRAMES[:, None],
        "pixel_position_reciprocal": VECTORS.reshape(1, *SHAPE, 3) * 1e10,
        "orientations": QUATERNIONS,
    }
    return write_hdf5(path, contents | dict(changes))


def write_photons(path, photons=PHOTONS, order="<"):
    header = np.zeros(256, int)
    header[:2] = photons.shape
    ones, multi = photons == 1, photons > 1
    parts = [header, ones.sum(1), multi.sum(1), np.nonzero(ones)[1], np.nonzero(multi)[1], photons[multi]]
    np.concatenate(parts).astype(order + "i4").tofile(path)
    return path


def write_detector(path, changes=()):
    voxels = VECTORS * WAVELENGTH * 25
    contents = dict(zip(("qx", "qy", "qz"), voxels.T, strict=True))
    contents |= {
        "corr": 3e-5 * RESPONSE,
        "mask": np.zeros(len(voxels), "u1"),
        "detd": 40.0,
        "ewald_rad": 25.0,
    }
    return write_hdf5(path, contents | dict(changes))


def write_dragonfly(folder):
    """The photon file, and the settings that go with it."""
    np.savetxt(folder / "turns.txt", QUATERNIONS)
    detector = write_detector(folder / "detector.h5")
    settings = {"detector": detector, "orientations": folder / "turns.txt", "wavelength": WAVELENGTH}
    return write_photons(folder / "photons.emc"), settings


def saved(path, array):
    np.save(path, array)
    return path


def opened(*paths, need_orientations=True, **settings):
    return open_shots([str(path) for path in paths], DataSettings(**settings), need_orientations)


def dense(batch):
    if not isinstance(batch.frames, SparseFrames):
        return batch.frames
    frames, offsets = np.zeros((len(batch), len(batch.detector.good))), batch.frames.offsets
    np.add.at(
        frames, (np.repeat(np.arange(len(batch)), np.diff(offsets)), batch.frames.pixels), batch.frames.counts
    )
    return frames


def readings(shots, start=0, stop=None):
    """Vectors in the particle's frame, values with NaN where there is none, and responses, shot by shot."""
    batches = list(shots.batches(start, shots.count if stop is None else stop))
    assert [batch.first for batch in batches] == np.cumsum([start, *map(len, batches)])[:-1].tolist()
    return (
        np.concatenate([batch.detector.vectors @ batch.rotations for batch in batches]),
        np.concatenate([np.where(batch.detector.good, dense(batch), np.nan) for batch in batches]),
        np.concatenate([np.tile(batch.detector.response, (len(batch), 1)) for batch in batches]),
    )


def assert_is_the_experiment(shots, chosen=slice(None), values=PHOTONS, response=RESPONSE, tolerance=1e-9):
    vectors, found, factors = readings(shots)
    np.testing.assert_allclose(vectors, SAMPLED[chosen], atol=tolerance)
    np.testing.assert_allclose(found, values[chosen], rtol=1e-6)
    np.testing.assert_allclose(factors / factors.max(), np.tile(response / response.max(), (len(found), 1)))


def refusal(*paths, **settings):
    """The message with which opening, or else reading, fails."""
    with pytest.raises(InputError) as caught:
        readings(opened(*paths, **settings))
    return str(caught.value)
