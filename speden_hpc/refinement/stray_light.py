"""The stray light in a single pattern, which shows only where the particle's own intensity has minima.

It is a sum, with weights of at least zero, of smooth shapes that fall away from the beam and of a few
streaks through it. Partial coherence fills the minima too, so it is fitted alongside and then left out.
"""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.wilson import WilsonProfile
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
STREAKS = 2
STREAK_ANGLES = 180
STREAK_WIDTH = 0.25
"""In Shannon pixels. The particle's own features are all wider."""
STREAK_POWERS = (1, 2, 3)
"""A streak falls with a mixture of these powers of |s|."""
PROBE_COHERENCE = 0.1
"""In Shannon pixels: the width for which the shape of partial coherence is worked out."""


@dataclass(frozen=True)
class StrayLight:
    """Fitted together with `estimate`."""

    estimate: Estimate
    weights: Array
    """Of the `_shapes`, and last of partial coherence."""
    angles: tuple[float, ...] = ()
    """Of the streaks."""
    rounds: int = 0


def with_stray_light(
    data: Dataset, model: DensityModel, priors: Priors, settings: Settings, start: Estimate, store: Store
) -> Dataset:
    """With a pattern's stray light as the background. `start` is a map found without it. Collective."""
    if not _should_fit(data, as_started(settings, store)):
        return data
    found = store.step("stray light", _fitted, data, model, priors, settings, start)
    team, before = data.team, data.observations
    after = replace(before, background=(_shapes(data, found.angles) @ found.weights[:-1]).astype(model.dtype))
    was, now = team.sum_array(np.array([before.weight @ each.signal for each in (before, after)]))
    log.info(
        "Above the dark level, %.1f %% of the pattern is taken for stray light.", 100 * max(1 - now / was, 0)
    )
    profile = WilsonProfile.of(team, after, data.about.size, data.about.s_max)
    return replace(data, observations=after, profile=profile)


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
        angles, weights, background = _background(
            work, probe.coherent_intensities(misfit.sampler), probe.incoherent_intensities(misfit.sampler)
        )
        lit = replace(
            work, observations=replace(work.observations, background=background.astype(model.dtype))
        )
        refined = refine(lit, model, priors, settings.refine, state.estimate, chosen, store.child("state"))
        state = StrayLight(refined.estimate, weights, angles, state.rounds + 1)
        store.keep("state", state)
    return state


def _background(data: Dataset, coherent: Array, incoherent: Array) -> tuple[tuple[float, ...], Array, Array]:
    """The streaks' angles, found one by one; all the weights; and what they add to `coherent`."""
    angles: tuple[float, ...] = ()
    while True:
        shapes = np.c_[_shapes(data, angles), incoherent]
        weights = poisson_weights(data.team, data.observations, coherent, shapes)
        if len(angles) == STREAKS:
            return angles, weights, shapes @ weights
        angles += (_brightest_streak(data, coherent + shapes @ weights),)


def _shapes(data: Dataset, angles: tuple[float, ...]) -> Array:
    """(observations, shapes): the dark level that the data have already, the halos, and the streaks."""
    observations = data.observations
    radii = observations.radii.astype(float)
    dark = np.zeros_like(radii) if observations.background is None else observations.background
    halos = [np.exp(-((radii / (width * data.about.s_max)) ** 2)) for width in HALO_WIDTHS]
    streaks = [_streak(data, angle, power) for angle in angles for power in STREAK_POWERS]
    return np.stack([dark, *halos, *streaks], axis=1)


def _streak(data: Dataset, angle: float, power: int) -> Array:
    x, y = data.observations.vectors[:, :2].T.astype(float) * data.about.size
    across = x * np.sin(angle) - y * np.cos(angle)
    return np.exp(-0.5 * (across / STREAK_WIDTH) ** 2) / (1 + x * x + y * y) ** (power / 2)


def _brightest_streak(data: Dataset, expected: Array) -> float:
    """The angle at which the intensities exceed `expected` by the most standard errors. Collective."""
    precisions = precision(data.observations, expected)
    excess = precisions * (data.observations.intensity - expected)
    angles = np.arange(STREAK_ANGLES) * np.pi / STREAK_ANGLES
    streaks = (_streak(data, angle, 2) for angle in angles)
    overlap, norm = data.team.sum_array(
        np.array([(streak @ excess, streak**2 @ precisions) for streak in streaks])
    ).T
    return float(angles[np.argmax(overlap / np.sqrt(norm + 1e-300))])
