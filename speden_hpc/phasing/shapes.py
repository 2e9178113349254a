"""Bodies that the fringes suggest: a ball, and an ellipsoid.

A body of width 2R along some direction makes fringes 1/2R apart along it. So the radial profile gives a
ball, and the profiles in cones give the widths to which an ellipsoid is fitted. Neither needs phases.
"""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.fill import floor_shapes
from speden_hpc.model.lattice import Density
from speden_hpc.observations.shells import shell_of
from speden_hpc.phasing.open_modes import DIRECTIONS
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.linear_fit import non_negative_solution

RADII = np.geomspace(0.1, 0.55, 100)
"""Those that are tried, as shares of the size, which is only an upper bound."""
FRINGES = 8.0
"""In Shannon pixels beyond the beamstop. Further out, the fringes are those of the facets and the inside."""
SHELLS = 40
IN_PLANE = np.array([(np.cos(angle), np.sin(angle), 0) for angle in np.arange(8) * np.pi / 8])
"""The axes of the cones in a pattern."""
DRAWS, ROUNDS = 2000, 8
"""The ellipsoid is the best of so many random changes to the one before, each round half as large."""


def suggested_shapes(data: Dataset, model: DensityModel) -> list[Density]:
    """On no particular scale. Collective."""
    directions = IN_PLANE if data.about.flat else DIRECTIONS
    sums, s_max = _cone_sums(data, directions)
    axes, size = list(model.lattice.axes), data.about.size
    ball = ball_radius(data) * np.eye(len(axes))

    def ellipsoid() -> Array:
        by_cone = np.array([_misfits(sums[:, cone], s_max, size) for cone in range(len(directions))])
        return size * _ellipsoid(ball / size, directions[:, axes], by_cone)

    return [_body(data, model, form) for form in (ball, data.team.on_root(ellipsoid))]


def ball_radius(data: Dataset) -> float:
    """Of the ball whose fringes, over a floor, best fit the radial profile. Collective."""
    sums, s_max = _cone_sums(data, DIRECTIONS[:1])
    size = data.about.size
    return data.team.on_root(lambda: size * float(RADII[np.argmin(_misfits(sums[:, 0], s_max, size))]))


def ball_fringes(s: Array, radius: Array | float) -> Array:
    """The intensity of an even ball, on no particular scale."""
    angle = np.maximum(2 * np.pi * radius * s.astype(float), 1e-3)
    return ((np.sin(angle) - angle * np.cos(angle)) / angle**3) ** 2


def _cone_sums(data: Dataset, directions: Array) -> tuple[Array, float]:
    """(3, cones, shells): the sums of 1, |s| and the signal; and the |s| at which they end."""
    observations = data.observations
    least = data.team.min(float(observations.radii.min(initial=np.inf)))
    s_max = min(data.about.s_max, least + FRINGES / data.about.size)
    observations = observations.within(s_max)
    radii = observations.radii
    cones = np.abs(observations.vectors @ directions.T.astype(radii.dtype)).argmax(1)
    places = cones * SHELLS + shell_of(radii, s_max, SHELLS)
    sums = [
        np.bincount(places, observations.weight * values, len(directions) * SHELLS)
        for values in (1, radii, observations.signal)
    ]
    return data.team.sum_array(np.array(sums)).reshape(3, -1, SHELLS), s_max


def _misfits(sums: Array, s_max: float, size: float) -> Array:
    """For each of `RADII`, the squared relative error of a ball's fringes over a floor."""
    weight, radii, signal = sums[:, sums[2] > 0]
    radii, signal = radii / weight, signal / weight
    floors = floor_shapes(radii, s_max)
    misfits = []
    for radius in RADII * size:
        shapes = np.c_[ball_fringes(radii, radius), floors] / signal[:, None]
        fit = shapes @ non_negative_solution(shapes.T @ shapes, shapes.sum(0))
        misfits.append(np.sum((fit - 1) ** 2))
    return np.array(misfits)


def _ellipsoid(form: Array, directions: Array, misfits: Array) -> Array:
    """The matrix that takes the unit ball to the ellipsoid whose half widths have the least `misfits`."""
    random, unit = np.random.default_rng(0), np.eye(len(form))
    for spread in 0.3 * 0.5 ** np.arange(ROUNDS):
        changes = spread * random.normal(size=(DRAWS, *form.shape))
        changes[0] = 0
        forms = (unit + changes) @ form
        widths = np.linalg.norm(directions @ forms, axis=2).T
        total = sum(np.interp(width, RADII, curve) for width, curve in zip(widths, misfits, strict=True))
        semi_axes = np.linalg.svd(forms, compute_uv=False)
        is_allowed = (semi_axes[:, 0] <= RADII[-1]) & (semi_axes[:, -1] >= RADII[0])
        form = forms[np.argmin(np.where(is_allowed, total, np.inf))]
    return form


def _body(data: Dataset, model: DensityModel, form: Array) -> Density:
    """The even body with a soft edge, or in a pattern its projection."""
    lattice = model.lattice
    places = [lattice.coordinates(data.team)[axis] for axis in lattice.axes]
    squares = sum(
        sum(factor * along for factor, along in zip(row, places, strict=True)) ** 2
        for row in np.linalg.inv(form)
    )
    if data.about.flat:
        values = np.sqrt(np.maximum(1 - squares, 0))
    else:
        steps = abs(np.linalg.det(form)) ** (1 / 3) / lattice.step
        values = np.clip((1 - np.sqrt(squares)) * steps + 0.5, 0, 1)
    return (model.zeros(data.team) + values).astype(model.value_type)
