"""The flaws of a series against a map. Each rank holds a band of the detector, in all frames."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Shots
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.observations import BRIGHT, Subset
from speden_hpc.optimise.improve import GROUPS, Losses
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.tilts.background import smoothed
from speden_hpc.tilts.frames import Frames, pixels_in_reach
from speden_hpc.tilts.series import Series, Tilts

VALUES_AT_ONCE = 1 << 22
MOMENTUM = 0.7
"""The share of the last step that is taken again: a map takes up much of a lean, a slow drift or a haze."""
PITCH_GAIN = 2.0
"""It takes up nearly all of a lean along the beam, as a twist."""
ROUNDS = 4
"""Of reweighting the background."""
Background = Literal["no", "a smooth", "a free"]


@dataclass(frozen=True)
class Freedom:
    flux: bool
    centre: bool
    axis: bool


class TiltFitter:
    """`shots` are as the input states them. Every method is collective."""

    def __init__(
        self, shots: Shots, series: Series, data: Dataset, model: DensityModel, freedom: Freedom
    ) -> None:
        detector, self._team = shots.detector, data.team
        pixels = pixels_in_reach(detector, data.about, np.array(data.split.shift))
        pixels = pixels[np.argsort(np.abs(detector.vectors[pixels] @ series.axis), kind="stable")]
        self._frames = Frames.read(shots, pixels[Slabs(data.team, len(pixels)).slice], data.split)
        self._vectors = detector.vectors[self._frames.pixels]
        # Beyond the resolution the map predicts nothing, so those pixels only get a background.
        self._is_within = np.linalg.norm(self._vectors + data.split.shift, axis=1) <= data.about.s_max
        self._exposures = detector.response[self._frames.pixels] * data.amplitude_unit**2
        self._patches = np.rint(self._vectors[:, :2] * data.about.size / 3).astype(int) @ [7, 45]
        self._series, self._model, self._freedom = series, model, freedom
        self._used, self._detector, self._size = pixels, detector, data.about.size
        self._step = max(1, VALUES_AT_ONCE * data.team.size // len(pixels))
        # What stands for one photon, in values on any scale.
        total = data.team.sum(np.sqrt(np.abs(self._frames.values)).sum(dtype=float))
        self._photon = 1.0 if data.about.counts else (total / (len(pixels) * shots.count)) ** 2 / BRIGHT

    def refitted(
        self, now: Tilts, estimate: Estimate, background: Background, before: Tilts | None = None
    ) -> Tilts:
        """One Gauss–Newton step of the geometry and the flux, and then the background."""
        signal, slopes = self._predicted(now, estimate, with_slopes=True)
        across = np.cross([0, 0, 1], self._series.axis) / np.hypot(*self._series.axis[:2])
        ways = np.array([across, np.cross(self._series.axis, across)])
        # A lean turns the pixel one way before the tilt, and the specimen's frame the other way after it.
        torques = np.cross(slopes, (self._vectors + now.shift).astype(np.float32))
        leans = ways @ now.rotations(self._series.rotations).mT - ways
        columns = np.concatenate(
            [signal[..., None], slopes[..., :2], torques @ -leans.mT.astype(np.float32)], -1
        )
        columns *= np.repeat([self._freedom.flux, self._freedom.centre, self._freedom.axis], [1, 2, 2])
        expected = signal + self._background(now)
        weighted = columns * (self._weights(expected) * self._is_within)[..., None]
        both = np.concatenate([columns, (self._frames.values - expected)[..., None]], -1)
        flux, shared = _solved(self._team.sum_array(weighted.mT.astype(float) @ both))
        flux, shared = self._team.broadcast((flux.clip(-0.5, 0.5), shared))
        signal = (signal * np.exp(flux)[:, None] + columns[..., 1:] @ shared).clip(0).astype(np.float32)
        before = before or now
        flux = now.flux * np.exp(flux) * (now.flux / before.flux) ** MOMENTUM
        if background != "no" and now.background is not None:
            now = replace(now, levels=self._fitted_levels(now, signal))
        levels = (
            None if background == "no" else self._fitted_background(now, signal, background == "a smooth")
        )
        if levels is not None and now.background is not None and before.background is not None:
            levels = (levels + MOMENTUM * (now.background - before.background)).clip(0)
        return Tilts(
            flux / flux.mean(),
            now.shift + np.r_[shared[:2], 0],
            now.lean + (shared[2:] * [PITCH_GAIN, 1]) @ ways + MOMENTUM * (now.lean - before.lean),
            levels,
            now.levels,
        )

    def losses(self, now: Tilts, estimate: Estimate) -> Losses:
        """Of the amplitudes in the tuning set, with the bright ones weighted down."""
        frames = self._frames
        expected = self._predicted(now, estimate, with_slopes=False)[0] + self._background(now)
        values, expected = frames.values.clip(0) / self._photon, expected / self._photon
        losses = (
            2 * (np.sqrt(values + 0.375) - np.sqrt(expected + 0.375)) ** 2 / (1 + values.mean(0) / BRIGHT)
        )
        held = (frames.subsets == Subset.TUNING) & self._is_within
        groups = ((np.arange(len(values))[:, None] * 101 + self._patches) % GROUPS)[held]
        return Losses.summed(
            self._team, np.array([np.bincount(groups, x, GROUPS) for x in (losses[held], None)])
        )

    def _predicted(self, now: Tilts, estimate: Estimate, with_slopes: bool) -> tuple[Array, Array]:
        """(frames, pixels) values without the background, and their slopes along s in the laboratory."""
        team, model, rotations = self._team, self._model, now.rotations(self._series.rotations)
        signal = np.zeros_like(self._frames.values)
        slopes = np.zeros((*signal.shape, 3 * with_slopes), np.float32)
        for first in range(0, len(signal), self._step):
            rows = slice(first, first + self._step)
            vectors = ((self._vectors + now.shift) @ rotations[rows]).reshape(-1, 3)
            sampler = model.sampler(team, vectors.astype(estimate.density.real.dtype))
            exposures = np.outer((now.flux * self._frames.scales)[rows], self._exposures)
            values, envelope = sampler.sample(estimate.density), sampler.envelope(estimate.b_factor)
            signal[rows] = exposures * (np.abs(values * envelope) ** 2).reshape(exposures.shape)
            for axis, places in enumerate(model.lattice.coordinates(team) if with_slopes else ()):
                moment = sampler.sample((estimate.density * places).astype(estimate.density.dtype))
                slope = (
                    -4 * np.pi * (values.conj() * moment).imag
                    - estimate.b_factor * vectors[:, axis] * np.abs(values) ** 2
                )
                slopes[rows, :, axis] = exposures * (slope * envelope**2).reshape(exposures.shape)
        return signal, slopes @ rotations.mT.astype(np.float32) if with_slopes else slopes

    def _background(self, now: Tilts) -> Array:
        given = self._frames.background
        return (
            given
            if now.background is None
            else given + self._paths(now) @ now.background[:, self._frames.pixels]
        )

    def _paths(self, now: Tilts) -> Array:
        return now.paths(self._series) * self._frames.scales[:, None]

    def _fitted_levels(self, now: Tilts, signal: Array) -> Array:
        """What follows a membrane's path is left to the membrane."""
        background = self._background(now)
        fitted, weights = (
            background - self._frames.background,
            self._weights(signal + background) * self._is_within,
        )
        sums = [
            (weights * fitted * each).sum(1) for each in (self._frames.values - signal - background, fitted)
        ]
        pull, curvature = self._team.sum_array(np.array(sums, float))
        logs = (pull / (curvature + 1e-300)).clip(-0.5, 0.5) + (
            0 if now.levels is None else np.log(now.levels)
        )
        paths = self._series.paths
        return np.exp(logs - paths @ np.linalg.lstsq(paths, logs, rcond=None)[0])

    def _weights(self, expected: Array) -> Array:
        """The model's error outgrows the noise of a bright pixel. What it has not foreseen counts less."""
        photons = expected / self._photon
        weights = 1 / (self._photon**2 * (0.5 + photons) * (1 + photons / BRIGHT))
        return self._frames.are_fitted * weights / (1 + weights * (self._frames.values - expected) ** 2 / 25)

    def _fitted_background(self, now: Tilts, signal: Array, is_smooth: bool) -> Array:
        """Two levels that are not negative, for each pixel."""
        frames, paths = self._frames, self._paths(now)
        left, background = frames.values - frames.background - signal, self._background(now)
        for _ in range(ROUNDS):
            weights = self._weights(signal + background)
            (aa, ab, bb), (a, b) = (
                (paths[:, [0, 0, 1]] * paths[:, [0, 1, 1]]).T @ weights,
                paths.T @ (weights * left),
            )
            aa, bb = aa * (1 + 1e-6) + 1e-100, bb * (1 + 1e-6) + 1e-100
            both = np.array([bb * a - ab * b, aa * b - ab * a]) / (aa * bb - ab**2)
            alone = np.array([a / aa, b / bb]).clip(0)
            alone *= np.arange(2)[:, None] == (alone * [a, b]).argmax(0)
            levels = np.where((both >= 0).all(0), both, alone)
            background = frames.background + paths @ levels
        whole = np.zeros((2, len(self._detector.good)))
        whole[:, frames.pixels] = levels
        whole, used = self._team.sum_array(whole), self._used
        if is_smooth:
            whole[:, used] = smoothed(
                whole[:, used], paths.mean(0), used, self._detector, now.shift, self._size
            )
        return whole.astype(np.float32)


def _solved(normals: Array) -> tuple[Array, Array]:
    """From (frames, 5, 6) normal equations: each frame's own first unknown, and the four that they share."""
    own = normals[:, 0] / (normals[:, 0, :1] + 1e-300)
    reduced = (normals[:, 1:, 1:] - normals[:, 1:, :1] * own[:, None, 1:]).sum(0)
    units = np.sqrt(np.abs(np.diag(reduced))) + 1e-150
    shared = (
        np.linalg.solve(reduced[:, :4] / np.outer(units, units) + 1e-6 * np.eye(4), reduced[:, 4] / units)
        / units
    )
    return own[:, 5] - own[:, 1:5] @ shared, shared
