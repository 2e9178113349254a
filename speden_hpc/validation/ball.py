"""How much better a map predicts the free set than a ball does, which has no speckle but its fringes."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.fill import floor_shapes
from speden_hpc.optimise.improve import Shortfall, shortfall
from speden_hpc.phasing.shapes import ball_fringes, ball_radius
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.judge import Judge
from speden_hpc.refinement.linear_fit import poisson_weights
from speden_hpc.settings.run import Settings

SIZES = np.linspace(0.88, 1.12, 13)
"""The ball is a mixture of these multiples of the radius that the fringes suggest, over a floor."""


def gain_over_ball(data: Dataset, model: DensityModel, settings: Settings, tested: Estimate) -> Shortfall:
    """Each gets the floor that suits the working set. Neither has seen the free set. Collective."""
    judge, radius = Judge(data, model, settings, data.free), ball_radius(data.work)

    def shapes(radii: Array) -> Array:
        return np.c_[ball_fringes(radii[:, None], radius * SIZES), floor_shapes(radii, data.about.s_max)]

    work = judge.work.observations
    weights = poisson_weights(data.team, work, work.intensity - work.signal, shapes(work.radii))
    ball = judge.held.losses(shapes(judge.held.observations.radii) @ weights)
    return shortfall(ball, judge.scored(judge.fitted(tested)).losses)
