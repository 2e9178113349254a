"""From the `[prior]` table to terms and bounds.

Each λ is measured against the weight that the data have on the same thing, so it keeps its meaning
however many they are and whatever their scale.
"""

import math

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.costs.density_target import DensityTarget
from speden_hpc.costs.electron_count import ElectronCount
from speden_hpc.costs.phase_extension import PhasedTarget
from speden_hpc.costs.target_masks import region_of, stiffness_of
from speden_hpc.costs.terms import Term
from speden_hpc.model.lattice import Density
from speden_hpc.priors.placement import Importer, hemisphere_weights
from speden_hpc.reduction.dataset import Problem
from speden_hpc.settings.priors import LowResolutionSettings, Region, TargetSettings

THRESHOLD = 0.1
FAINTEST = 1e-3
"""The low-resolution target ends where its blur leaves this share of an amplitude."""


def importer_for(problem: Problem) -> tuple[Importer, tuple[str, ...]]:
    """With every file that the settings name, and those names."""
    start, prior = problem.settings.start, problem.settings.prior
    if start is None and (prior.complete or prior.start_resolution):
        key = "complete" if prior.complete else "start_resolution"
        raise InputError(f"prior.{key} applies to a starting model, and there is none.\nGive --start.")
    tables = (prior.target, prior.low_resolution, prior.empty)
    models = [name for name in (start, *(table.model for table in tables if table)) if name]
    parts = [
        name for name in (start if prior.complete else None, prior.target and prior.target.model) if name
    ]
    weights = [table.weights for table in (prior.target, prior.empty) if table and table.weights]
    return Importer(problem, models, parts, weights), tuple(dict.fromkeys(models + weights))


def terms_of(problem: Problem, importer: Importer) -> tuple[Term, ...]:
    prior = problem.settings.prior
    terms: list[Term] = [
        _spatial(problem, importer, region)
        for region in (prior.empty, prior.target)
        if region and region.strength
    ]
    if prior.low_resolution and prior.low_resolution.strength:
        terms.append(_phase_extension(problem, importer, prior.low_resolution))
    if prior.electrons and prior.scale and prior.electrons_strength:
        about = problem.about
        speckles = (
            (about.size * about.limit) ** (2 if about.flat else 3)
            * math.pi
            * (1 / 2 if about.flat else 2 / 3)
        )
        stiffness = prior.electrons_strength * _data_weight(problem, 0.0) / speckles
        terms.append(ElectronCount(problem.team, prior.electrons * prior.scale / problem.unit, stiffness))
    return tuple(terms)


def bounds_of(problem: Problem, start: Density | None) -> tuple[Density | None, Density | None]:
    prior = problem.settings.prior
    per_site = problem.lattice.site_volume * (prior.scale or 1.0) / problem.unit
    most = float(np.finfo(problem.dtype).max) / 1e20
    if prior.lower * per_site > most:
        raise InputError(
            f"prior.lower = {prior.lower:g} is far above any density in the data.\nCheck its unit."
        )
    lower = problem.zeros() + max(prior.lower * per_site, -most) if prior.lower else None
    upper = (
        problem.zeros() + prior.upper * per_site if prior.upper and prior.upper * per_site < most else None
    )
    if prior.complete and start is not None:
        lower = start if lower is None else np.maximum(lower, start)
        lower = lower if upper is None else np.minimum(lower, upper)
    return lower, upper


def frame_of(problem: Problem, importer: Importer) -> Density | None:
    """The most detailed of what has a place in the box."""
    prior = problem.settings.prior
    for table in (prior.target, prior.low_resolution, prior.empty):
        if table and table.model:
            return importer.outline(table.model, table.resolution)
    return 1 - importer.weights(prior.empty.weights) if prior.empty and prior.empty.weights else None


def _data_weight(problem: Problem, b_factor: float) -> float:
    """Σ w'² |F|² over the observations, for one electron with `b_factor`."""
    data = problem.observations
    return problem.team.sum(4 * (data.weight * np.exp(-b_factor / 2 * data.radii.astype(float) ** 2)).sum())


def _spatial(problem: Problem, importer: Importer, region: Region) -> DensityTarget:
    team, dense = problem.team, isinstance(region, TargetSettings)
    if region.weights is not None:
        weights = importer.weights(region.weights)
    elif region.model is not None:
        outline = importer.outline(region.model, region.resolution)
        weights = region_of(
            team, outline, dense, fraction=region.fraction, level=region.threshold or THRESHOLD
        )
    else:
        x, y, z = problem.lattice.coordinates(team)
        weights = (x**2 + y**2 + z**2 > (problem.about.size / 2) ** 2).astype(problem.dtype)
    if not team.any(bool(weights.any())):
        raise InputError(
            f"prior.{'target' if dense else 'empty'} covers no site of the box.\n"
            "Change its threshold, resolution or weights, or enlarge model.box."
        )
    target = importer.density(region.model, region.resolution) if dense and region.model else problem.zeros()
    blob_power = 2 * _data_weight(problem, problem.b_factor)  # each observation has a Friedel mate
    return DensityTarget(target, stiffness_of(team, weights, region.strength, blob_power))


def _phase_extension(problem: Problem, importer: Importer, table: LowResolutionSettings) -> PhasedTarget:
    """Model and density end up equally blurred, so a model that is already blurred is not blurred twice."""
    blur = max(importer.smear(table.resolution), importer.match(table.model).blur)
    b_factor, limit = problem.b_factor + blur, problem.about.limit
    reach = min(limit, math.sqrt(-4 * math.log(FAINTEST) / blur)) if blur > 0 else limit
    sampler, vectors = importer.grid(blur, reach)
    envelope, weight = sampler.envelope(b_factor), hemisphere_weights(vectors)
    weight *= table.strength * _data_weight(problem, b_factor) / problem.team.sum(weight @ envelope**2)
    real = problem.dtype
    target = importer.factors(table.model, vectors, blur).astype(np.result_type(real, np.complex64))
    return PhasedTarget(sampler, envelope.astype(real), target, weight.astype(real))
