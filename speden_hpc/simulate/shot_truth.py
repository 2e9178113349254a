"""What really happens in each simulated shot, and the orientation that the data state for it."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.simulate.experiment import Setup
from speden_hpc.simulate.streams import Stream, draw

MOST_DEVIATIONS = 3.5
"""Sizes and shifts are cut off here, which bounds the s that a shot can sample. It affects 1 draw in 2000."""
BACKGROUND_SPREAD = 0.15
"""Of ln(background level). Stray light follows the pulse's energy, and not where the particle was hit."""


class Kind(IntEnum):
    SINGLE = 0
    DROPLET = 1
    PAIR = 2
    BLANK = 3


@dataclass(frozen=True)
class ShotTruth:
    """F shots. Pixel s of a single particle's shot samples F at `size · (s + shift) @ rotation`."""

    orientations: Array
    """(F, 4): unit quaternions (w, x, y, z)."""
    fluence: Array
    """(F,), with a mean of 1."""
    kinds: Array
    """(F,): each shot's `Kind`."""
    sizes: Array
    """(F,): over the model's size. The number of electrons stays the same."""
    shifts: Array
    """(F, 3), in 1/Å in the laboratory; z is 0."""
    background_levels: Array
    """(F,): what multiplies the background pattern, with a mean of 1."""
    misoriented: Array
    """(F,) bool: the stated orientation is random."""

    @property
    def rotations(self) -> Array:
        return matrices_of(self.orientations)


def shot_truth(setup: Setup, shots: range) -> ShotTruth:
    experiment = setup.experiment
    seed = experiment.seed

    def log_normal(stream: Stream, spread: float) -> Array:
        return np.exp(spread * draw(seed, stream, shots, 1)[:, 0] - spread**2 / 2)

    def bounded(stream: Stream, width: int) -> Array:
        return draw(seed, stream, shots, width).clip(-MOST_DEVIATIONS, MOST_DEVIATIONS)

    chance, choice = draw(seed, Stream.KIND, shots, 2, uniform=True).T
    junk_kinds = np.array([Kind.DROPLET, Kind.PAIR, Kind.BLANK])[(3 * choice).astype(int)]
    kinds = np.where(chance < experiment.junk, junk_kinds, Kind.SINGLE)
    kinds[draw(seed, Stream.MISS, shots, 1, uniform=True)[:, 0] < experiment.blanks] = Kind.BLANK
    towards = (
        2
        * np.pi
        * draw(seed, Stream.CENTRE, range(experiment.runs or 1), 1, uniform=True)[setup.runs_of(shots)]
    )
    offsets = experiment.centre_error * np.c_[np.cos(towards), np.sin(towards), 0 * towards]
    return ShotTruth(
        orientations=true_orientations(setup, shots),
        fluence=log_normal(Stream.FLUENCE, experiment.fluence_spread),
        kinds=kinds.astype(np.uint8),
        sizes=np.exp(experiment.size_spread * bounded(Stream.SIZE, 1)[:, 0]),
        shifts=experiment.centre_wander * setup.pixel * bounded(Stream.SHIFT, 3) * (1, 1, 0)
        + setup.pixel * offsets,
        background_levels=log_normal(Stream.BACKGROUND_LEVEL, BACKGROUND_SPREAD),
        misoriented=draw(seed, Stream.MISORIENTED, shots, 1, uniform=True)[:, 0] < experiment.misoriented,
    )


def largest_s(setup: Setup) -> float:
    """The longest scattering vector at which any shot can sample the model."""
    experiment = setup.experiment
    shift = (np.sqrt(2) * MOST_DEVIATIONS * experiment.centre_wander + experiment.centre_error) * setup.pixel
    return float((1 / setup.resolution + shift) * np.exp(MOST_DEVIATIONS * experiment.size_spread))


def true_orientations(setup: Setup, shots: range) -> Array:
    experiment = setup.experiment
    if experiment.orientations == "random":
        return _random_orientations(experiment.seed, Stream.ORIENTATION, shots)
    step = (180 - experiment.wedge) / max(setup.shots - (experiment.wedge > 0), 1)
    halves = np.radians(step * (np.arange(shots.start, shots.stop) - (setup.shots - 1) / 2)) / 2
    return np.column_stack([np.cos(halves), 0 * halves, np.sin(halves), 0 * halves])


def stated_orientations(setup: Setup, shots: range, truth: ShotTruth) -> Array:
    """(F, 4): the quaternions that go with the frames. Unoriented shots all state the identity."""
    experiment = setup.experiment
    stated = truth.orientations
    if experiment.unoriented:
        return np.tile([1.0, 0, 0, 0], (len(shots), 1))
    if experiment.angle_error:
        from scipy.spatial.transform import Rotation

        per_axis = np.radians(experiment.angle_error) / np.sqrt(3)
        errors = Rotation.from_rotvec(per_axis * draw(experiment.seed, Stream.ANGLE_ERROR, shots, 3))
        stated = (Rotation.from_quat(stated, scalar_first=True) * errors).as_quat(scalar_first=True)
    if experiment.misoriented:
        wrong = _random_orientations(experiment.seed, Stream.WRONG_ORIENTATION, shots)
        stated = np.where(truth.misoriented[:, None], wrong, stated)
    return stated


def _random_orientations(seed: int, stream: Stream, shots: range) -> Array:
    drawn = draw(seed, stream, shots, 4)
    return drawn / np.linalg.norm(drawn, axis=1)[:, None]
