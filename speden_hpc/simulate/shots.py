"""The shots of a particle, made block by block so that no rank or batch size shows in them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Batch, Shots, SparseFrames
from speden_hpc.particle.atoms import Atoms
from speden_hpc.simulate import sparse_photons
from speden_hpc.simulate.experiment import PHOTON_STREAM, Experiment, Setup, rotations_of

BLOCK_PIXELS = 1 << 20
CALIBRATION_SHOTS = 256
"""The photons asked for are the mean over at most so many shots, spread over the run."""
LARGEST_COUNT = 2e9
"""Both formats hold counts in 32 bits."""


class Simulation:
    """`setup.size` and `setup.resolution` are what a solver needs beside the shots."""

    def __init__(self, atoms: Atoms, experiment: Experiment) -> None:
        self.setup = setup = Setup.of(atoms, experiment)
        self.atoms = replace(atoms, resolution=setup.resolution)
        self.detector = setup.detector()
        self.block_shots = max(1, BLOCK_PIXELS // len(self.detector.good))
        self.blocks = -(-setup.shots // self.block_shots)
        self._lit = np.flatnonzero(self.detector.good).astype(np.int32)
        self._vectors = self.detector.vectors[self._lit]
        self._exposures = self.detector.response[self._lit]
        self._ceilings: Array | None = None
        readings = setup.shots * len(self._lit)
        self._transform = atoms.transform(1 / setup.resolution, readings)
        self.scale = 1.0
        """A pixel's mean value is scale × fluence × response × |F|²."""
        if experiment.photons:
            self.scale = experiment.photons / self._mean_signal()
            self._exposures = self._exposures * self.scale
            few_photons = 10 * experiment.photons < len(self._lit)
            if few_photons and 2 * sparse_photons.probes_needed(setup.size, 1 / setup.resolution) < readings:
                lengths = np.linalg.norm(self._vectors, axis=1)
                ceilings = sparse_photons.ceiling(self._intensity, setup.size, lengths)
                self._ceilings = ceilings if ceilings @ self._exposures < len(self._lit) else None

    @property
    def is_thinned(self) -> bool:
        return self._ceilings is not None

    def _intensity(self, s: Array) -> Array:
        factors = self._transform(s)
        return factors.real**2 + factors.imag**2

    def _expected(self, rotations: Array) -> Array:
        s = (self._vectors @ rotations).reshape(-1, 3)
        return self._intensity(s).reshape(len(rotations), -1) * self._exposures

    def _mean_signal(self) -> float:
        count = min(self.setup.shots, CALIBRATION_SHOTS, max(self.block_shots, 8))
        chosen = ((np.arange(count) + 0.5) * self.setup.shots / count).astype(int).tolist()
        turns = (rotations_of(self.setup.quaternions(shot, shot + 1)) for shot in chosen)
        return float(np.mean([self._expected(turn).sum() for turn in turns]))

    def block(self, index: int) -> Batch:
        """Counts come sparse if they are few. A pixel that is not good is zero."""
        start = index * self.block_shots
        stop = min(start + self.block_shots, self.setup.shots)
        rotations = rotations_of(self.setup.quaternions(start, stop))
        fluences, rng = self.setup.fluences(start, stop), self.setup.random(PHOTON_STREAM, index)
        if self._ceilings is not None:
            hits = sparse_photons.thinned(
                rng, self._intensity, self._vectors, self._ceilings, self._exposures, rotations, fluences
            )
            return Batch(start, self.detector, replace(hits, pixels=self._lit[hits.pixels]), rotations)
        values = self._expected(rotations) * fluences[:, None]
        if self.setup.experiment.photons:
            if values.max() > LARGEST_COUNT:
                raise InputError(
                    f"a pixel would get {values.max():.3g} photons; the limit is {LARGEST_COUNT:g}.\n"
                    "Give fewer --photons or less --jitter."
                )
            values = rng.poisson(values)
        frames = np.zeros((stop - start, len(self.detector.good)), np.float32)
        frames[:, self._lit] = values
        return Batch(start, self.detector, frames, rotations)

    def batches(self, start: int, stop: int) -> Iterator[Batch]:
        for index in range(start // self.block_shots, -(-stop // self.block_shots) if start < stop else 0):
            batch = self.block(index)
            low, high = max(start - batch.first, 0), min(stop - batch.first, len(batch))
            frames = batch.frames
            if isinstance(frames, SparseFrames):
                entries = slice(frames.offsets[low], frames.offsets[high])
                offsets = frames.offsets[low : high + 1] - entries.start
                frames = SparseFrames(offsets, frames.pixels[entries], frames.counts[entries])
            else:
                frames = frames[low:high]
            yield Batch(batch.first + low, self.detector, frames, batch.rotations[low:high])

    def shots(self) -> Shots:
        """As a reader would give them. Frames are made when they are read, and never kept."""
        experiment = self.setup.experiment
        return Shots(
            name="simulated shots",
            format="simulation",
            count=self.setup.shots,
            quantity="counts" if experiment.photons else "intensity",
            layout="pattern" if experiment.orientations == "pattern" else "frames",
            unit="angstrom",
            detector=self.detector,
            batches=self.batches,
            reach=float(np.linalg.norm(self._vectors, axis=1).max()),
        )


def dense(batch: Batch) -> Array:
    """A simulated batch's frames as (F, P) float32."""
    frames = batch.frames
    if not isinstance(frames, SparseFrames):
        return frames
    values = np.zeros((len(batch), len(batch.detector.good)), np.float32)
    values[np.repeat(np.arange(len(batch)), np.diff(frames.offsets)), frames.pixels] = frames.counts
    return values


def sparse(batch: Batch) -> SparseFrames:
    """A simulated batch's frames, with no pixel listed twice."""
    frames = batch.frames
    if isinstance(frames, SparseFrames):
        return frames
    rows, pixels = np.nonzero(frames)
    return SparseFrames(
        np.searchsorted(rows, np.arange(len(batch) + 1)), pixels.astype(np.int32), frames[rows, pixels]
    )
