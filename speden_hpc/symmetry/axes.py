"""The self-rotation search: the frame in which a group's rotations leave the intensity unchanged.

The group's highest axis is sought over all directions. The other axes then have one angle left, about that
one. The best few frames are refined off the grid, at low resolution first.
"""

import math
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.point_groups import PointGroup
from speden_hpc.observations.observations import Observations
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.symmetry import Symmetry
from speden_hpc.parallel.team import Team
from speden_hpc.symmetry.speckle import Speckle

COARSE_DEPTH, FINE_DEPTH = 7.0, 16.0
"""Shannon voxels beyond the beamstop, of the search and of the refinement."""
WIDEST = 32.0
"""Shannon voxels. It holds each half's grid to 60 MB."""
COARSE_PLACES, FINE_PLACES = 2500, 20_000
STEP = 0.4
"""Of the search, in Shannon voxels at its edge. An axis half a step off moves a speckle by up to a step."""
AXES, FINALISTS = 12, 3
"""The candidates that get the other axes, and those of them that are refined."""
ROTATIONS_TRIED = 8
"""Of a larger group. They pin its frame, and only the last test takes all."""
FINEST = 0.01
"""Shannon voxels at the edge: the refinement's last step."""
LEAST_SHARE = 0.75
"""Of the correlation with no rotation. A rotation that keeps less is no symmetry of the speckle."""
STANDARD_ERRORS = 3.0


def in_frame(group: PointGroup, frame: Array) -> Symmetry:
    """Untested."""
    return Symmetry(group.name, frame, frame @ group.matrices @ frame.T)


def find_axes(team: Team, observations: Observations, about: Provenance, group: PointGroup) -> Symmetry:
    """The group where it fits the observations best, and whether they contradict it there. Collective."""
    inner = team.min(observations.radii.min(initial=np.inf)) * about.size
    radius = min(inner + FINE_DEPTH, about.size * about.s_max, WIDEST)
    speckle = Speckle.of(team, observations, about, radius)
    return team.on_root(lambda: _search(speckle, group, min(inner + COARSE_DEPTH, radius), radius))


def _search(speckle: Speckle, group: PointGroup, coarse_radius: float, radius: float) -> Symmetry:
    coarse = speckle.thinned(coarse_radius, COARSE_PLACES)
    fine = speckle.thinned(radius, FINE_PLACES)
    step = STEP / coarse_radius
    tried = _spread_over(group.matrices[1:], ROTATIONS_TRIED)
    frames = _candidates(coarse, group, tried, step)
    frames = frames[np.argsort(-_scores(coarse, frames, tried), kind="stable")[:FINALISTS]]
    frames = np.array([_climbed(coarse, frame, tried, step / 2, step / 8) for frame in frames])
    best = frames[_scores(fine, frames, tried).argmax()]
    best = _climbed(fine, best, tried, step / 4, FINEST / radius)
    return _tested(speckle, in_frame(group, best))


def _candidates(speckle: Speckle, group: PointGroup, tried: Array, step: float) -> Array:
    """(K, 3, 3) frames, one for each of the likeliest directions of the highest axis."""
    from scipy.spatial.transform import Rotation

    vectors = Rotation.from_matrix(group.matrices[1:].copy()).as_rotvec()
    angles = np.linalg.norm(vectors, axis=1)
    first = np.argmax(angles < angles.min() + 1e-6)
    axis, fold = vectors[first] / angles[first], round(2 * np.pi / angles[first])
    # A rotation by a small angle changes little about any axis, so a high fold is known by its larger ones.
    powers = sorted({max(1, fold // 2), max(1, fold // 3)})
    about_axis = Rotation.from_rotvec(np.outer(powers, vectors[first])).as_matrix()
    directions = _hemisphere(step)
    halfway = directions + axis * np.where(directions @ axis < 0, -1, 1)[:, None]
    halfway /= np.linalg.norm(halfway, axis=1, keepdims=True)
    frames = Rotation.from_rotvec(np.pi * halfway).as_matrix()  # each takes the axis along its direction
    scores = _scores(speckle, frames, about_axis)
    spins = Rotation.from_rotvec(np.outer(np.arange(0, 2 * np.pi / fold, step), axis)).as_matrix()
    found = []
    for _ in range(AXES):
        peak = scores.argmax()
        scores[np.abs(directions @ directions[peak]) > math.cos(3 * step)] = -np.inf
        frame = _climbed(speckle, frames[peak], about_axis, step / 2, step / 4)
        spun = frame @ (spins if group.order > fold else spins[:1])
        found.append(spun[_scores(speckle, spun, tried).argmax()])
    return np.array(found)


def _hemisphere(step: float) -> Array:
    """Directions about `step` radians apart, on a Fibonacci spiral."""
    count = math.ceil(2 * np.pi / step**2)
    heights = (np.arange(count) + 0.5) / count
    ring = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - math.sqrt(5)) * np.arange(count))
    return np.column_stack([ring.real, ring.imag, heights])


def _spread_over(matrices: Array, most: int) -> Array:
    return matrices[np.linspace(0, len(matrices) - 1, min(most, len(matrices))).round().astype(int)]


def _scores(speckle: Speckle, frames: Array, rotations: Array) -> Array:
    """The mean correlation in each frame, less its standard error, which is large where few shots meet."""
    frames = frames[:, None]
    correlations, voxels = speckle.correlations(frames @ rotations @ frames.swapaxes(-1, -2))
    return (correlations - 1 / np.sqrt(1 + voxels)).mean(1)


def _climbed(speckle: Speckle, frame: Array, rotations: Array, step: float, last_step: float) -> Array:
    """A compass search: take the best of six small rotations, or halve them if none gains."""
    from scipy.spatial.transform import Rotation

    moves = np.concatenate([np.eye(3), -np.eye(3)])
    best = _scores(speckle, frame[None], rotations)[0]
    while step >= last_step:
        trials = frame @ Rotation.from_rotvec(step * moves).as_matrix()
        scores = _scores(speckle, trials, rotations)
        if scores.max() > best + 1e-6:
            frame, best = trials[scores.argmax()], scores.max()
        else:
            step /= 2
    return frame


def _tested(speckle: Speckle, symmetry: Symmetry) -> Symmetry:
    """The rotations that do hold are a subgroup, so if any fails, at least half of them fail."""
    correlations, voxels = speckle.correlations(symmetry.matrices)
    ceiling = float(correlations[0])
    worse = 1 + np.argsort(correlations[1:])[: len(correlations) // 2]
    correlation = float(correlations[worse].mean())
    error = (1 - max(correlation, 0) ** 2) / math.sqrt(1 + min(voxels[0], voxels[worse].mean()))
    contradicted = correlation < min(LEAST_SHARE * ceiling, ceiling - STANDARD_ERRORS * error)
    return replace(symmetry, correlation=correlation, ceiling=ceiling, contradicted=bool(contradicted))
