"""The floor and the blur that suit a density best. All of them enter the intensity linearly."""

import math
from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.model.blur import slopes_of
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.fill import Fill, floor_shapes
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.for_search import merged_for_search
from speden_hpc.refinement.linear_fit import poisson_weights
from speden_hpc.refinement.refine import Misfit
from speden_hpc.settings.run import MOST_COHERENCE_WIDTH, Settings

LEAST_SCALE = 0.01
"""Of the intensity. A density that explains nothing is kept as a start all the same."""


@dataclass(frozen=True)
class FillFreedom:
    """What may be fitted."""

    size: float
    s_max: float
    floor: bool
    growing_blur: bool
    coherence_sigma: float | None
    """None if it is fitted."""

    @classmethod
    def of(cls, data: Dataset, model: DensityModel, settings: Settings) -> "FillFreedom":
        about, width = data.about, settings.refine.coherence_width
        floor = settings.refine.floor is not False
        if about.flat and settings.read.fit_pattern_background is False:
            floor = bool(settings.refine.floor)
        # One pattern or scan shows one particle, and Eq. 5 gives no phase from which to take a slope along s.
        is_merged = not about.flat and not settings.bragg and model.interpolation == "exact"
        sigma = None if width is None else width / about.size
        return cls(about.size, about.s_max, floor, floor and is_merged, sigma)

    @property
    def is_open(self) -> bool:
        return self.floor or self.coherence_sigma is None


def with_best_fill(misfit: Misfit, estimate: Estimate, freedom: FillFreedom) -> Estimate:
    """On the best scale too. Collective."""
    observations, sampler, given = misfit.observations, misfit.sampler, freedom.coherence_sigma
    slopes = slopes_of(sampler, estimate.density, estimate.b_factor)
    shapes = np.vstack(
        [
            estimate.coherent_intensities(sampler) + (given or 0) ** 2 * slopes.coherence,
            slopes.coherence * (given is None),
            slopes.size * freedom.growing_blur,
            slopes.angle * freedom.growing_blur,
            floor_shapes(observations.radii, freedom.s_max).T * freedom.floor,
        ]
    ).T
    known = observations.intensity - observations.signal
    scale, *rest = poisson_weights(misfit.team, observations, known, shapes).tolist()
    scale = max(scale, LEAST_SCALE)
    sigma, size_spread, angle_spread = (math.sqrt(variance / scale) for variance in rest[:3])
    return replace(
        estimate,
        density=estimate.density * math.sqrt(scale),
        coherence_sigma=min(sigma, MOST_COHERENCE_WIDTH / freedom.size) if given is None else given,
        fill=Fill(freedom.s_max, tuple(rest[3:]), size_spread, angle_spread),
    )


def filled_share(data: Dataset, model: DensityModel, estimate: Estimate) -> float:
    """Of the modelled intensity over the radial mean, what the floor and the blur add. Collective."""
    if estimate.is_sharp:
        return 0.0
    observations = merged_for_search(data, model.lattice)
    sampler, weight = (
        model.sampler(data.team, observations.vectors),
        1 / data.profile.falling(observations.radii),
    )
    parts = estimate.incoherent_intensities(sampler), estimate.coherent_intensities(sampler)
    filled, coherent = data.team.sum_array(np.array([weight @ part for part in parts]))
    return float(filled / (filled + coherent)) if filled > 0 else 0.0


def without_fill(data: Dataset, model: DensityModel, estimate: Estimate) -> Dataset:
    """With the floor and the blur of `estimate` as background: as a search should see them. Collective."""
    return data.with_observations(Misfit(data, model, data.observations).coherent(estimate))
