"""Runs as they are recorded, from direct sums over a few atoms. Nothing here comes from `speden simulate`."""

from dataclasses import dataclass

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from speden_hpc.hits.find import find_hits, with_galleries
from speden_hpc.io.open_shots import open_shots
from speden_hpc.parallel.team import Team
from speden_hpc.run.runfile import load_settings

SIDE, MIDDLE, WAVELENGTH, DISTANCE, PIXEL_M = 40, 19.7, 1.0, 100.0, 1e-4
SIZE = 30.0
ROWS, COLUMNS = np.indices((SIDE, SIDE))
GOOD = (np.hypot(ROWS - MIDDLE, COLUMNS - MIDDLE) > 2.6) & (ROWS != 27)
_BALL = np.random.default_rng(5).uniform(-1, 1, (80, 3))
ATOMS = 0.48 * SIZE * _BALL[np.linalg.norm(_BALL, axis=1) < 1][:24]


def vectors(centre=(MIDDLE, MIDDLE), wavelength=WAVELENGTH):
    rays = np.stack([centre[1] - COLUMNS, centre[0] - ROWS, np.full(ROWS.shape, DISTANCE)], -1).reshape(-1, 3)
    return (rays / np.linalg.norm(rays, axis=1, keepdims=True) - [0, 0, 1]) / wavelength


def blob(row, column, width, photons):
    """Stray light that lies off the beam, and does not fade away from it."""
    shape = np.exp(-((ROWS - row) ** 2 + (COLUMNS - column) ** 2) / (2 * width**2)) * GOOD
    return photons * shape / shape.sum()


GAS = blob(MIDDLE, MIDDLE, 14, 250)
STRAY = GAS + blob(11, 25, 2.5, 300)


@dataclass
class Recorded:
    counts: np.ndarray
    fluence: np.ndarray
    quaternions: np.ndarray
    stray: np.ndarray


def recorded(
    count,
    photons=3000,
    blanks=0.0,
    stray=(),
    centre=(MIDDLE, MIDDLE),
    seed=0,
    wavelengths=WAVELENGTH,
    spread=0.6,
):
    """Each pattern of `stray` has a level of its own in each frame."""
    rng = np.random.default_rng(seed)
    turns = Rotation.random(count, rng)
    fluence = rng.lognormal(-(spread**2) / 2, spread, count) * (rng.random(count) >= blanks)
    signal = np.zeros((count, SIDE * SIDE))
    for shot in np.flatnonzero(fluence):
        s = vectors(centre, np.broadcast_to(wavelengths, count)[shot]).astype(np.float32)
        phases = 2 * np.pi * s @ (turns[shot].as_matrix() @ ATOMS.T).astype(np.float32)
        signal[shot] = (np.cos(phases).sum(1) ** 2 + np.sin(phases).sum(1) ** 2) * np.exp(
            -50 * (s * s).sum(1)
        )
    signal = signal.reshape(-1, SIDE, SIDE) * GOOD
    signal *= (photons / signal.sum((1, 2))[fluence > 0].mean() * fluence)[:, None, None]
    light = sum((rng.uniform(0.6, 1.4, (count, 1, 1)) * pattern for pattern in stray), np.zeros(signal.shape))
    return Recorded(rng.poisson(signal + light), fluence, turns.as_quat(scalar_first=True), light)


def write_run(path, frames, events=None, wavelengths=WAVELENGTH):
    with h5py.File(path, "w") as file:
        file["cxi_version"] = 160
        file["entry_1/instrument_1/source_1/energy"] = 1.98644586e-15 / np.asarray(wavelengths)
        detector = file.create_group("entry_1/instrument_1/detector_1")
        detector["x_pixel_size"] = detector["y_pixel_size"] = PIXEL_M
        detector["corner_position"] = np.array([MIDDLE + 0.5, MIDDLE + 0.5, DISTANCE]) * PIXEL_M
        detector["mask"] = np.where(GOOD, 0, 1).astype("u4")
        detector["data"] = frames
        detector["data"].attrs["axes"] = "experiment_identifier:y:x"
        file["entry_1/data_1"] = h5py.SoftLink(detector.name)
        if events is not None:
            file["entry_1/experiment_identifier"] = [event.encode() for event in events]
    return str(path)


def opened(*paths, **changes):
    settings = load_settings(list(map(str, paths)), changes)
    return open_shots(settings.inputs, settings.data, False), settings


def found_in(*paths, **changes):
    shots, settings = opened(*paths, **changes)
    found = find_hits(Team(), shots, settings, None, lambda: None)
    return found and with_galleries(Team(), found, settings, lambda: None)


def pictures(shots, name="frames"):
    """Of a data set whose pixels were not added up. They are cropped to the rows and columns that it has."""
    found = []
    for batch in shots.batches(0, shots.count):
        rows = getattr(batch, name)
        if not isinstance(rows, np.ndarray):
            dense = np.zeros((len(batch), len(batch.detector.good)))
            dense[np.repeat(np.arange(len(batch)), np.diff(rows.offsets)), rows.pixels] = rows.counts
            rows = dense
        found.append(np.zeros((len(batch), *(batch.detector.picture.max(0) + 1))))
        found[-1][(slice(None), *batch.detector.picture.T)] = rows
    return np.concatenate(found)
