"""The scale and the B factor that bring a model's structure factors to the data's."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.observations.shells import shell_of
from speden_hpc.observations.wilson import SHELLS_PER_VOXEL
from speden_hpc.priors.reference_models import B_PER_SQUARED_RESOLUTION, Model, Structure
from speden_hpc.reduction.dataset import Dataset

MOST_SHARPNESS = 8.0
"""× resolution²: the B factor by which a model may be found sharper than the data."""


@dataclass(frozen=True)
class Match:
    """The data's amplitudes, in the data set's units, are scale · |F| · exp(+added_b · s²/4)."""

    scale: float
    added_b: float


def match(dataset: Dataset, given: float | None, model: Model, is_part: bool) -> Match:
    """On the working set, unless the scale is `given`. Collective.

    A part of the particle must not be scaled up to explain all the data.
    """
    if given is not None and isinstance(model, Structure):
        return Match(given / dataset.amplitude_unit, 0.0)
    team, about = dataset.team, dataset.about
    data = dataset.work.observations
    radii, weight, observed = (column.astype(float) for column in (data.radii, data.weight, data.signal))
    calculated = np.abs(model.factors(team, data.vectors)) ** 2
    shells = max(8, math.ceil(SHELLS_PER_VOXEL * about.size * about.s_max))
    shell = shell_of(radii, about.s_max, shells)

    def sums(*values: Array | float) -> Array:
        return team.sum_array(np.array([np.bincount(shell, weight * value, shells) for value in values]))

    power, model_power, moment = sums(observed, calculated, observed * radii**2)
    lit = power > 0
    if not model_power[lit].sum() > 0:
        raise InputError(
            f"{model.name} scatters nothing where {about.name} has signal.\nCheck the units of its voxels."
        )
    whole = _wilson(dataset, np.sqrt(model_power[lit] / power[lit]), (moment[lit] / power[lit]).clip(0))
    added_b = whole.added_b
    if is_part or given is not None:  # a part is relatively strong at high angle, and only seems sharper
        added_b = 0.0 if isinstance(model, Structure) else max(added_b, 0.0)
    if given is not None:
        return Match(given / dataset.amplitude_unit, added_b)
    if not is_part:
        return whole
    # The rest of the particle adds intensity that does not follow the part's speckles, except in the
    # central one. So the slope of one intensity on the other, within shells, is the squared scale.
    level = dataset.profile.falling(radii)
    x, y = calculated / level, observed / level
    total, sum_x, sum_y, sum_xx, sum_xy = sums(1.0, x, y, x * x, x * y)
    middles = (np.arange(shells) + 0.5) * about.s_max / shells
    used = (total > 0) & (middles * about.size > 1)
    spread, together = (
        ((second - sum_x * first / total.clip(1e-300)) / total.clip(1e-300) * middles**2)[used].sum()
        for second, first in ((sum_xx, sum_x), (sum_xy, sum_y))
    )
    if not (spread > 0 and together > 0):
        raise InputError(
            f"the speckles of {model.name} are not in {about.name}, so it cannot be scaled to them.\n"
            "Check that it is a part of this particle, and in its frame; or give prior.scale."
        )
    return Match(min(math.sqrt(together / spread), whole.scale), added_b)


def _wilson(dataset: Dataset, ratios: Array, squares: Array) -> Match:
    """Fit exp(−added_b · s²/4) / scale to the shells' ratios: not to their logarithms, where a low-resolution
    model's empty shells would count most."""
    resolution = 1 / dataset.about.s_max
    least, most = -MOST_SHARPNESS * resolution**2, B_PER_SQUARED_RESOLUTION * dataset.about.size**2 / 4
    spans = np.geomspace(1e-3 * resolution**2, most, 600)
    added_bs = np.r_[0, spans, -spans[-spans >= least]]
    curves = np.exp(-added_bs[:, None] / 4 * squares.clip(max=resolution**-2))
    cross, norm = curves @ ratios, np.square(curves).sum(1).clip(1e-300)
    best = np.argmax(cross**2 / norm) if len(ratios) > 2 else 0
    return Match(float(norm[best] / cross[best]), float(added_bs[best]))
