"""The shots of a particle, made block by block so that no rank or batch size shows in them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.diffraction.shots import Batch, Shots, SparseFrames
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.structure_factors import fastest_transform
from speden_hpc.simulate import flaws, sparse_photons
from speden_hpc.simulate.assembly import assembled
from speden_hpc.simulate.experiment import Experiment, Setup
from speden_hpc.simulate.shot_truth import (
    Kind,
    ShotTruth,
    largest_s,
    shot_truth,
    stated_orientations,
    true_orientations,
)
from speden_hpc.simulate.streams import Stream, draw, generator
from speden_hpc.simulate.transform_table import TransformTable

BLOCK_PIXELS = 1 << 20
FEWEST_CALIBRATION_SHOTS = 8
MOST_CALIBRATION_SHOTS = 256
"""The photons asked for are the mean over a block's worth of shots, within these limits."""
LARGEST_COUNT = 2e9
"""Both formats hold counts in 32 bits."""
SPARSE_PIXELS_PER_PHOTON = 10
"""Frames with more pixels than this for each photon come as lists of photons."""


class Simulation:
    """`setup.size` and `setup.resolution` are what a solver needs beside `shots()`.

    The truth is in `atoms`, `operators`, `scale`, `background` and `truth()`.
    """

    def __init__(
        self, atoms: Atoms, experiment: Experiment, others: Sequence[tuple[Atoms, float]] = ()
    ) -> None:
        """Each of the `others` is another kind of particle, with its abundance over the first one's."""
        if others and (experiment.symmetry is not None or experiment.orientations != "random"):
            raise InputError(
                "several particles need random orientations, and cannot be assembled with --symmetry.\n"
                "Leave those flags out, or give one particle."
            )
        self.operators = np.eye(3)[None]
        """(G, 3, 3): the rotations of the point group, in the particle's frame."""
        if experiment.symmetry is not None:
            rng = generator(experiment.seed, Stream.SYMMETRY_AXES)
            atoms, self.operators = assembled(atoms, experiment.symmetry, rng)
        particles = [atoms, *(each for each, _ in others)]
        self.setup = setup = Setup.of(max(particles, key=lambda each: each.diameter), experiment)
        self.particles = [replace(each, resolution=setup.resolution) for each in particles]
        self.atoms = self.particles[0]
        self._abundances = np.cumsum([1, *(abundance for _, abundance in others)])
        self.detector = setup.detector()
        self.block_shots = max(1, BLOCK_PIXELS // len(self.detector.good))
        self.blocks = -(-setup.shots // self.block_shots)
        self._lit = np.flatnonzero(self.detector.good).astype(np.int32)
        self._vectors = self.detector.vectors[self._lit]
        self._response = self.detector.response[self._lit]
        s_max = largest_s(setup)
        table = partial(TransformTable, s_max=s_max)
        values = setup.shots * len(self._lit) // len(particles)
        self._transform, *self._others = (fastest_transform(each, s_max, values, table) for each in particles)
        self.scale = 1.0
        """A pixel's mean value is scale × fluence × response × |F|² + level × background."""
        self.background = np.zeros(len(self.detector.good))
        """(P,): the stray light in a shot of level 1, in the frames' own unit. With `runs`, one for each."""
        self._flares: Array | None = None
        """(runs, good pixels): the part of that which flickers."""
        if experiment.photons or experiment.background:
            self._calibrate()
        photons = experiment.photons * (1 + experiment.background)
        self._is_weak = 0 < SPARSE_PIXELS_PER_PHOTON * photons < len(self._lit)
        self._ceilings = self._useful_ceilings()

    @property
    def is_thinned(self) -> bool:
        return self._ceilings is not None

    def truth(self, start: int = 0, stop: int | None = None) -> ShotTruth:
        """What happened in shots `start` to `stop`; by default, in all of them."""
        return shot_truth(self.setup, range(start, self.setup.shots if stop is None else stop))

    def classes(self, start: int, stop: int) -> Array:
        """Which particle each shot shows, from 1, unless it is junk."""
        drawn = draw(self.setup.experiment.seed, Stream.CLASS, range(start, stop), 1, uniform=True)[:, 0]
        return 1 + np.searchsorted(self._abundances, drawn * self._abundances[-1], "right")

    def stated_orientations(self, start: int, stop: int) -> Array:
        """(F, 4): the quaternions that go with the frames, errors included."""
        return stated_orientations(self.setup, range(start, stop), self.truth(start, stop))

    def _intensity(self, s: Array) -> Array:
        factors = self._transform(s)
        return factors.real**2 + factors.imag**2

    def _calibrate(self) -> None:
        """Set the scale and the background from the signal of flawless shots, spread over the run."""
        setup = self.setup
        experiment = setup.experiment
        count = min(setup.shots, MOST_CALIBRATION_SHOTS, max(self.block_shots, FEWEST_CALIBRATION_SHOTS))
        chosen = ((np.arange(count) + 0.5) * setup.shots / count).astype(int).tolist()
        rotations = matrices_of(np.vstack([true_orientations(setup, range(i, i + 1)) for i in chosen]))
        signal = 0.0
        for first in range(0, count, self.block_shots):
            s = (self._vectors @ rotations[first : first + self.block_shots]).reshape(-1, 3)
            signal += float((self._intensity(s).reshape(-1, len(self._lit)) @ self._response).sum()) / count
        if experiment.photons:
            self.scale = experiment.photons / signal
        if experiment.background and experiment.runs:
            rngs = (generator(experiment.seed, Stream.BACKGROUND_PATTERN, k) for k in range(experiment.runs))
            parts = np.array([flaws.drawn_stray_light(self._vectors, self._response, rng) for rng in rngs])
            parts *= experiment.background * self.scale * signal
            self.background = np.zeros((experiment.runs, len(self.detector.good)))
            self.background[:, self._lit], self._flares = parts.sum(1), parts[:, 1]
        elif experiment.background:
            rng = generator(experiment.seed, Stream.BACKGROUND_PATTERN)
            pattern = flaws.stray_light(self._vectors, self._response, rng)
            self.background[self._lit] = experiment.background * self.scale * signal * pattern

    def _useful_ceilings(self) -> Array | None:
        """Each pixel's bound on the intensity, if thinning under it is possible and saves time."""
        setup = self.setup
        if not self._is_weak or setup.experiment.has_flawed_frames or self._others:
            return None
        if 2 * sparse_photons.probes_needed(setup.size, 1 / setup.resolution) >= setup.shots * len(self._lit):
            return None
        lengths = np.linalg.norm(self._vectors, axis=1)
        ceilings = sparse_photons.ceiling(self._intensity, setup.size, lengths)
        return ceilings if self.scale * ceilings @ self._response < len(self._lit) else None

    def _means(self, start: int, truth: ShotTruth) -> Array:
        """(F, good pixels): the mean values of the shots from `start` on."""
        experiment = self.setup.experiment
        s = self._vectors
        if experiment.is_warped:
            s = (s + truth.shifts[:, None]) * truth.sizes[:, None, None]
        s = s @ truth.rotations
        factors = self._transform(s.reshape(-1, 3)).reshape(s.shape[:2])
        for number, transform in enumerate(self._others, 2):
            if (rows := self.classes(start, start + len(s)) == number).any():
                factors[rows] = transform(s[rows].reshape(-1, 3)).reshape(-1, s.shape[1])
        if experiment.junk or experiment.blanks:
            self._put_junk(start, truth.kinds, s, factors)
        means = (factors.real**2 + factors.imag**2) * (self._response * self.scale) * truth.fluence[:, None]
        if self._flares is not None:
            shots = range(start, start + len(means))
            runs, flicker = (
                self.setup.runs_of(shots),
                2 * draw(experiment.seed, Stream.FLARE_LEVEL, shots, 1, uniform=True) - 1,
            )
            means += truth.background_levels[:, None] * (
                self.background[runs][:, self._lit] + flicker * self._flares[runs]
            )
        elif experiment.background:
            means += np.outer(truth.background_levels, self.background[self._lit])
        return means

    def _put_junk(self, start: int, kinds: Array, s: Array, factors: Array) -> None:
        radius = flaws.equivalent_radius(self.atoms)
        electrons = float(self.atoms.electrons.sum())
        factors[kinds == Kind.BLANK] = 0
        for row in np.flatnonzero((kinds == Kind.DROPLET) | (kinds == Kind.PAIR)).tolist():
            rng = generator(self.setup.experiment.seed, Stream.JUNK, start + row)
            if kinds[row] == Kind.DROPLET:
                factors[row] = flaws.droplet(s[row], radius, electrons, rng)
            else:
                factors[row] += flaws.partner(s[row], radius, self._transform, rng)

    def block(self, index: int) -> Batch:
        """Counts come sparse if they are few. A pixel that is not good is zero."""
        experiment = self.setup.experiment
        start = index * self.block_shots
        stop = min(start + self.block_shots, self.setup.shots)
        truth = self.truth(start, stop)
        stated = matrices_of(stated_orientations(self.setup, range(start, stop), truth))
        rng = generator(experiment.seed, Stream.PHOTON, index)
        if self._ceilings is not None:
            exposures = self._response * self.scale
            hits = sparse_photons.thinned(
                rng, self._intensity, self._vectors, self._ceilings, exposures, truth.rotations, truth.fluence
            )
            return Batch(start, self.detector, replace(hits, pixels=self._lit[hits.pixels]), stated)
        values = self._means(start, truth)
        if experiment.photons:
            if values.max() > LARGEST_COUNT:
                raise InputError(
                    f"a pixel would get {values.max():.3g} photons; the limit is {LARGEST_COUNT:g}.\n"
                    "Give fewer --photons or less --fluence-spread."
                )
            values = rng.poisson(values)
        frames = np.zeros((stop - start, len(self.detector.good)), np.float32)
        frames[:, self._lit] = values
        batch = Batch(start, self.detector, frames, stated)
        if self._is_weak and (experiment.has_flawed_frames or self._others):
            return replace(batch, frames=sparse(batch))
        return batch

    def batches(self, start: int, stop: int) -> Iterator[Batch]:
        for index in range(start // self.block_shots, -(-stop // self.block_shots) if start < stop else 0):
            batch = self.block(index)
            low = max(start - batch.first, 0)
            high = min(stop - batch.first, len(batch))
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
            layout="pattern" if experiment.is_pattern else "frames",
            unit="angstrom",
            detector=self.detector,
            batches=self.batches,
            reach=float(np.linalg.norm(self._vectors, axis=1).max()),
            has_orientations=not experiment.unoriented or experiment.is_pattern,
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
