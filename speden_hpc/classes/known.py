"""A user's models as the classes."""

from dataclasses import replace

import numpy as np

from speden_hpc.classes import plans
from speden_hpc.classes.mixture import Mixture
from speden_hpc.classes.trial import tried
from speden_hpc.intensity import radial
from speden_hpc.intensity.intensity import SMOOTHING, Intensity
from speden_hpc.model.values import obeys_friedel
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.priors.reference_models import Model, read_model
from speden_hpc.runtime.store import Store
from speden_hpc.shots.ab_initio.prepare import Search

WINDOWS = 3
MODEL_ERROR = 0.3
"""The share of the speckle that a model is first taken to miss."""


def from_models(search: Search, store: Store) -> Mixture:
    """They sort the first window of shots. From then on each class is fitted to its shots. Collective."""
    (problem, start), settings, about = search.prepared, search.settings, search.split.about
    team, searches = problem.team, not search.stream.shots.has_orientations
    models = [read_model(team, name, not obeys_friedel(settings.density)) for name in settings.sorting.models]
    plan = plans.search_plan(problem, start, len(models), settings.seed, searches)
    plan, round_one = (
        replace(plan, number=1, known_radius=plan.radius),
        start.intensity.widened(plan.radius, 1),
    )
    states = [
        replace(start, intensity=_with_speckle_of(team, each, round_one, about.size)) for each in models
    ]
    return tried(problem, Mixture.of(states, plan), WINDOWS, store).mixture


def _with_speckle_of(team: Team, model: Model, shots: Intensity, size: float) -> Intensity:
    """On the smooth radial mean of the shots, so that the model's scale and B factor do not matter."""
    cube, length = shots.cube, len(shots.mean)
    vectors, radii = cube.inside_vectors / size, cube.radii.ravel()[cube.inside]
    mine, values = np.argsort(np.abs(vectors[:, 1]))[Slabs(team, len(vectors)).slice], np.zeros(len(vectors))
    values[mine] = np.abs(model.factors(team, vectors[mine].astype(float))) ** 2
    values = team.sum_array(values) / radial.at(shots.envelope, radii)
    sums = (radial.histogram(radii, each, length)[:length] for each in (values, radial.at(shots.mean, radii)))
    ratio = radial.at(radial.ratio(next(sums), next(sums), SMOOTHING, np.ones(length)), radii)
    departure = values / (ratio + 1e-30) - radial.at(shots.mean, radii)
    whole = cube.whole(departure.astype(np.float32))[None]
    return replace(shots, departures=whole, misfit=MODEL_ERROR * shots.contrast)
