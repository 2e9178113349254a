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
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density
from speden_hpc.model.values import obeys_friedel
from speden_hpc.parallel.team import Team
from speden_hpc.priors.placement import Importer
from speden_hpc.priors.reference_models import read_model
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.settings.priors import LowResolutionSettings, PriorSettings, Region, TargetSettings
from speden_hpc.settings.run import Settings

THRESHOLD = 0.1
FAINTEST = 1e-3
"""The low-resolution target ends where its B factor leaves this share of an amplitude."""


def importer_for(data: Dataset, model: DensityModel, settings: Settings) -> tuple[Importer, tuple[str, ...]]:
    """With every file that the settings name, and those names."""
    models, parts, weights = _named_files(settings)
    importer = Importer(data, model, settings.prior.scale, models, parts, weights)
    return importer, tuple(dict.fromkeys(models + weights))


def check_readable(team: Team, settings: Settings) -> None:
    """Refuse what can be refused without the data. Collective."""
    for name in files_of(settings):
        read_model(team, name, may_be_complex=not obeys_friedel(settings.density))


def files_of(settings: Settings) -> tuple[str, ...]:
    models, _, weights = _named_files(settings)
    return tuple(dict.fromkeys([*models, *weights, *settings.sorting.models]))


def _named_files(settings: Settings) -> tuple[list[str], list[str], list[str]]:
    """The models, those of them that may be parts of the particle, and the maps of weights."""
    start, prior = settings.start, settings.prior
    if not (start or settings.sorting.models) and (prior.complete or prior.start_resolution):
        key = "complete" if prior.complete else "start_resolution"
        raise InputError(f"prior.{key} applies to a starting model, and there is none.\nGive --start.")
    tables = (prior.target, prior.low_resolution, prior.empty)
    models = [name for name in (start, *(table.model for table in tables if table)) if name]
    parts = [
        name for name in (start if prior.complete else None, prior.target and prior.target.model) if name
    ]
    weights = [table.weights for table in (prior.target, prior.empty) if table and table.weights]
    return models, parts, weights


def leading_model(settings: Settings) -> tuple[str, float | None] | None:
    """The most detailed model, which sets the frame of all, and the resolution to which it is trusted."""
    prior = settings.prior
    if settings.start is not None:
        return settings.start, prior.start_resolution
    tables = (prior.target, prior.low_resolution, prior.empty)
    return next(((table.model, table.resolution) for table in tables if table and table.model), None)


def terms_of(
    data: Dataset, model: DensityModel, prior: PriorSettings, importer: Importer
) -> tuple[Term, ...]:
    terms: list[Term] = [
        _spatial(data, model, importer, region)
        for region in (prior.empty, prior.target)
        if region and region.strength
    ]
    if prior.low_resolution and prior.low_resolution.strength:
        terms.append(_phase_extension(data, model, importer, prior.low_resolution))
    if prior.electrons and prior.scale and prior.electrons_strength:
        about = data.about
        shannon_voxels = (
            (about.size * about.s_max) ** (2 if about.flat else 3)
            * math.pi
            * (1 / 2 if about.flat else 2 / 3)
        )
        stiffness = prior.electrons_strength * _data_weight(data, 0.0) / shannon_voxels
        terms.append(ElectronCount(data.team, prior.electrons * prior.scale / data.amplitude_unit, stiffness))
    return tuple(terms)


def bounds_of(
    data: Dataset, model: DensityModel, prior: PriorSettings, start: Density | None
) -> tuple[Density | None, Density | None]:
    if model.kind == "complex" and (prior.lower or prior.upper or prior.complete):
        raise InputError(
            "prior.lower, prior.upper and prior.complete are bounds, and complex values have no order.\n"
            "Leave them out, or give --density real."
        )
    per_site = model.lattice.site_volume * (prior.scale or 1.0) / data.amplitude_unit
    most = float(np.finfo(model.dtype).max) / 1e20
    if prior.lower * per_site > most:
        raise InputError(
            f"prior.lower = {prior.lower:g} is far above any density in the data.\nCheck its unit."
        )
    lower = model.zeros(data.team) + max(prior.lower * per_site, -most) if prior.lower else None
    upper = (
        model.zeros(data.team) + prior.upper * per_site
        if prior.upper and prior.upper * per_site < most
        else None
    )
    if prior.complete and start is not None:
        lower = start if lower is None else np.maximum(lower, start)
        lower = lower if upper is None else np.minimum(lower, upper)
    return lower, upper


def frame_of(prior: PriorSettings, importer: Importer) -> Density | None:
    """The most detailed of what has a place in the box."""
    for table in (prior.target, prior.low_resolution, prior.empty):
        if table and table.model:
            return importer.outline(table.model, table.resolution)
    return 1 - importer.weights(prior.empty.weights) if prior.empty and prior.empty.weights else None


def _data_weight(data: Dataset, b_factor: float) -> float:
    """Σ w'² |F|² over the observations, for one electron with `b_factor`."""
    weight, radii = data.observations.weight, data.observations.radii
    return data.team.sum(4 * (weight * np.exp(-b_factor / 2 * radii.astype(float) ** 2)).sum())


def _spatial(data: Dataset, model: DensityModel, importer: Importer, region: Region) -> DensityTarget:
    team, dense = data.team, isinstance(region, TargetSettings)
    if region.weights is not None:
        weights = importer.weights(region.weights)
    elif region.model is not None:
        outline = importer.outline(region.model, region.resolution)
        weights = region_of(
            team, outline, dense, fraction=region.fraction, level=region.threshold or THRESHOLD
        )
    else:
        x, y, z = model.lattice.coordinates(team)
        weights = (x**2 + y**2 + z**2 > (data.about.size / 2) ** 2).astype(model.dtype)
    if not team.any(bool(weights.any())):
        raise InputError(
            f"prior.{'target' if dense else 'empty'} covers no site of the box.\n"
            "Change its threshold, resolution or weights, or enlarge model.box."
        )
    target = (
        importer.density(region.model, region.resolution)
        if dense and region.model
        else model.zeros(data.team)
    )
    mates = 2 if model.friedel else 1
    blob_power = mates * _data_weight(data, model.b_factor)
    return DensityTarget(target, stiffness_of(team, weights, region.strength, blob_power))


def _phase_extension(
    data: Dataset, model: DensityModel, importer: Importer, table: LowResolutionSettings
) -> PhasedTarget:
    """Model and density end up with the same B factor, so what the model has is not added twice."""
    added_b = max(importer.b_factor_for(table.resolution), importer.match(table.model).added_b)
    b_factor, s_max = model.b_factor + added_b, data.about.s_max
    s_end = min(s_max, math.sqrt(-4 * math.log(FAINTEST) / added_b)) if added_b > 0 else s_max
    sampler, vectors = importer.grid(added_b, s_end)
    envelope, weight = sampler.envelope(b_factor), importer.grid_weights(vectors)
    weight *= table.strength * _data_weight(data, b_factor) / data.team.sum(weight @ envelope**2)
    real = model.dtype
    target = importer.factors(table.model, vectors, added_b).astype(np.result_type(real, np.complex64))
    return PhasedTarget(sampler, envelope.astype(real), target, weight.astype(real))
