"""The stray light in a single pattern, which shows only where the particle's own intensity has minima.

It is a sum, with weights of at least zero, of halos about the beam and of as many lobes as the pattern
shows, of any direction and width. Partial coherence fills the minima too, so it is fitted alongside and then
left out.
"""

from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.single_pattern import as_started
from speden_hpc.refinement.linear_fit import poisson_weights, precision
from speden_hpc.refinement.refine import Hyperparameters, Misfit, refine
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings

ROUNDS = 6
ITERATIONS = 30
"""Of the density in each round. With these, the misfit of simulated patterns falls to that of their noise."""
HALO_WIDTHS = (np.inf, 1.0, 0.5, 0.25, 0.12, 0.06)
"""Of Gaussians about the beam, in s_max. Their sums take in a level, gas scatter and any power law."""
OPENINGS = (0.0, 0.05, 0.15)
"""Of a lobe, in radians. It lies on both sides of the beam, since Friedel mates are fitted as one."""
NARROWEST = 0.25
"""Of a lobe, in Shannon pixels. The particle's own features are all wider."""
LOBE_POWERS = (1, 2, 3)
"""A lobe falls with a mixture of these powers of |s|."""
MOST_LOBES = 8
STANDARD_ERRORS = 5.0
"""By which a lobe must stand out. Chance gives about 3.5 among so many directions."""
ANGLES, RINGS = 720, 24
PROBE_COHERENCE = 0.1
"""In Shannon pixels: the width for which the shape of partial coherence is worked out."""


@dataclass(frozen=True)
class StrayLight:
    """Fitted together with `estimate`."""

    estimate: Estimate
    weights: Array
    """Of the `_shapes`, and last of partial coherence."""
    angles: tuple[float, ...] = ()
    rounds: int = 0
    openings: tuple[int, ...] = ()
    """Each lobe's direction, and its place in `OPENINGS`. Earlier releases stored only the narrowest."""

    @property
    def lobes(self) -> list[tuple[float, int]]:
        return list(zip_longest(self.angles, self.openings, fillvalue=0))


def with_stray_light(
    data: Dataset, model: DensityModel, priors: Priors, settings: Settings, start: Estimate, store: Store
) -> Dataset:
    """With a pattern's stray light as the background. `start` is a map found without it. Collective."""
    if not _should_fit(data, as_started(settings, store)):
        return data
    found = store.step("stray light", _fitted, data, model, priors, settings, start)
    team, before = data.team, data.observations
    after = replace(before, background=(_shapes(data, found.lobes) @ found.weights[:-1]).astype(model.dtype))
    was, now = team.sum_array(np.array([before.weight @ each.signal for each in (before, after)]))
    log.info(
        "Above the dark level, %.1f %% of the pattern is taken for stray light.", 100 * max(1 - now / was, 0)
    )
    return data.with_observations(after)


def _should_fit(data: Dataset, settings: Settings) -> bool:
    """A map's own errors can pass for a few per cent of stray light, so clean counts are left alone."""
    asked = settings.read.fit_pattern_background
    has_pedestal = data.observations.background is not None and data.weight_per_exposure != 1
    return (
        data.about.layout == "pattern"
        and data.likelihood == "poisson"
        and (has_pedestal if asked is None else asked)
        and settings.data.background is None
        and settings.refine.iterations > 0
    )


def _fitted(
    data: Dataset, model: DensityModel, priors: Priors, settings: Settings, start: Estimate, store: Store
) -> StrayLight:
    """Fit the background and the density in turn, to the working set."""
    work = data.work
    chosen = Hyperparameters.first(model, settings.refine)
    chosen = replace(chosen, coherence_width=0.0, iterations=min(ITERATIONS, chosen.iterations))
    misfit = Misfit(work, model, work.observations)
    state = store.recall("state", StrayLight) or StrayLight(misfit.on_scale(start), np.zeros(0))
    while state.rounds < ROUNDS:
        probe = replace(state.estimate, coherence_sigma=PROBE_COHERENCE / data.about.size)
        lobes, weights, background = _background(
            work, probe.coherent_intensities(misfit.sampler), probe.incoherent_intensities(misfit.sampler)
        )
        lit = replace(
            work, observations=replace(work.observations, background=background.astype(model.dtype))
        )
        refined = refine(lit, model, priors, settings.refine, state.estimate, chosen, store.child("state"))
        angles, openings = (tuple(lobe[k] for lobe in lobes) for k in (0, 1))
        state = StrayLight(refined.estimate, weights, angles, state.rounds + 1, tuple(map(int, openings)))
        store.keep("state", state)
    return state


def _background(
    data: Dataset, coherent: Array, incoherent: Array
) -> tuple[list[tuple[float, int]], Array, Array]:
    """The lobes, found one by one; all the weights; and what they add to `coherent`."""
    lobes: list[tuple[float, int]] = []
    while True:
        shapes = np.c_[_shapes(data, lobes), incoherent]
        weights = poisson_weights(data.team, data.observations, coherent, shapes)
        lobe = _brightest_lobe(data, coherent + shapes @ weights) if len(lobes) < MOST_LOBES else None
        if lobe is None or lobe in lobes:
            return lobes, weights, shapes @ weights
        lobes.append(lobe)


def _shapes(data: Dataset, lobes: list[tuple[float, int]]) -> Array:
    """(observations, shapes): the dark level that the data have already, the halos, and the lobes."""
    observations, (radii, angles) = data.observations, _polar(data)
    dark = np.zeros_like(radii) if observations.background is None else observations.background
    shapes = [
        dark,
        *(np.exp(-((radii / (width * data.about.s_max * data.about.size)) ** 2)) for width in HALO_WIDTHS),
    ]
    for angle, opening in lobes:
        across = _lobe(radii, angles - angle, OPENINGS[opening])
        shapes += [across / (1 + radii**2) ** (power / 2) for power in LOBE_POWERS]
    return np.stack(shapes, axis=1)


def _polar(data: Dataset) -> tuple[Array, Array]:
    """In Shannon pixels, and in radians."""
    x, y = data.observations.vectors[:, :2].T.astype(float) * data.about.size
    return np.hypot(x, y), np.arctan2(y, x)


def _lobe(radii: Array, angles: Array, opening: float) -> Array:
    return np.exp(-0.5 * (radii * np.sin(angles)) ** 2 / (NARROWEST**2 + (opening * radii) ** 2))


def _brightest_lobe(data: Dataset, expected: Array) -> tuple[float, int] | None:
    """In which the intensities exceed `expected` by the most standard errors, if by enough. Collective."""
    precisions, (radii, angles) = precision(data.observations, expected), _polar(data)
    residuals, profile = data.observations.intensity - expected, 1 / (1 + radii**2)
    edge = np.log1p(data.about.s_max * data.about.size) * (1 + 1e-5)
    cells = (np.log1p(radii) / edge * RINGS).astype(int) * ANGLES + np.rint(
        angles * ANGLES / (2 * np.pi)
    ).astype(int) % ANGLES
    columns = (precisions * residuals * profile, precisions * profile**2, precisions * residuals**2, None)
    excess, norm, squares, counts = data.team.sum_array(
        np.array([np.bincount(cells, each, RINGS * ANGLES) for each in columns])
    )
    middles, turns = (
        np.expm1((np.arange(RINGS) + 0.5) * edge / RINGS)[:, None],
        np.arange(ANGLES) * 2 * np.pi / ANGLES,
    )
    lobes = np.array([_lobe(middles, turns, opening) for opening in OPENINGS])
    overlaps, norms = (
        np.fft.irfft((np.fft.rfft(sums.reshape(RINGS, -1)) * np.fft.rfft(lobes**power)).sum(1))
        for sums, power in ((excess, 1), (norm, 2))
    )
    scores = overlaps / np.sqrt(np.maximum(norms, 1e-6 * norms.max()) * squares.sum() / counts.sum() + 1e-300)
    opening, turn = np.unravel_index(scores.argmax(), scores.shape)
    return data.team.broadcast(
        (float(turns[turn % (ANGLES // 2)]), int(opening)) if scores.max() > STANDARD_ERRORS else None
    )
