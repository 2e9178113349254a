"""Faults that are planted in sound shots, and the words by which a run's first warning names each."""

import h5py
import numpy as np
from scipy import ndimage

CAUSES = {
    "noise": "only noise",
    "junk alone": "junk",
    "shuffled": "wrongly oriented",
    "size": "size is too small",
    "background": "background",
    "symmetry": "symmetry",
    "one view": "too few views",
    "moved panel": "part of the detector",
    "nonlinear detector": "not linear",
    "drifting background": "background",
    "repeated frames": "copies",
    "spoilt frame": "outweighs",
}
ORIENTATIONS = "entry_1/sample_1/geometry_1/orientation"


def asked_for(fault, rng):
    """What it changes in the experiment, and the flags that keep the solver from mending it."""
    kept_in = ["--set", "shots.junk=false"] * int(rng.integers(2))
    return {
        "junk alone": ({"junk": 1}, []),
        "shuffled": ({"photons": 40, "shots": 400}, []),
        "background": ({"background": rng.uniform(0.3, 1)}, ["--set", "shots.background=false"]),
        "symmetry": ({}, ["--symmetry", str(rng.choice(["C3", "C4", "D2", "D3"]))]),
        "one view": ({"orientations": "series", "wedge": 178}, []),
        "repeated frames": ({}, kept_in),
        "spoilt frame": ({}, kept_in),
    }.get(fault, ({}, []))


def plant(fault, path, rng):
    """Those that the simulator does not know."""
    with h5py.File(path, "r+") as file:
        stored = file["entry_1/data_1/data"]
        frames, good = stored[...], file["entry_1/data_1/mask"][...] == 0
        if fault == "shuffled":
            file[ORIENTATIONS][...] = rng.permutation(file[ORIENTATIONS][...])
        elif fault == "noise":
            frames = rng.poisson(frames.mean(), frames.shape)
        elif fault == "moved panel":
            frames = _with_moved_panel(frames, good, rng)
        elif fault == "nonlinear detector":  # a counter with a dead time
            limit = rng.uniform(0.02, 0.2) * np.quantile(frames.max((1, 2)), 0.5)
            frames = rng.binomial(frames, 1 / (1 + frames / limit))
        elif fault == "drifting background":
            frames = frames + rng.poisson(_drifting_glow(frames.shape, rng) * frames.sum((1, 2)).mean())
        elif fault == "repeated frames":
            frames[rng.random(len(frames)) < rng.uniform(0.3, 0.7)] = frames[0]
        elif fault == "spoilt frame":
            frames[rng.integers(len(frames))] *= 1000
        stored[...] = frames * good


def _with_moved_panel(frames, good, rng):
    """One quadrant lies two to four pixels from where the file says, which is about a speckle."""
    rows, columns = np.indices(good.shape) - np.array(good.shape)[:, None, None] // 2
    signs = rng.choice([-1, 1], 2)
    nearest = ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True)
    moved = np.roll(frames[:, *nearest], rng.choice([-3, -2, 2, 3], 2), (1, 2))
    return np.where((rows * signs[0] > 0) & (columns * signs[1] > 0), moved, frames)


def _drifting_glow(shape, rng):
    """It crosses the detector during the run, with up to as many photons as the particle."""
    y, x = (np.linspace(-1, 1, length) for length in shape[1:])
    first, last = rng.uniform(-0.5, 0.5, (2, 2))
    places, width = np.linspace(first, last, shape[0])[..., None, None], rng.uniform(0.1, 0.3)
    glow = np.exp(-((y[:, None] - places[:, 0]) ** 2 + (x - places[:, 1]) ** 2) / (2 * width**2))
    return glow * rng.uniform(0.2, 1) / glow.sum((1, 2), keepdims=True)
