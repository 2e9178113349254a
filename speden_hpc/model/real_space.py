"""Real-space operations on densities in slabs: smoothing, centring, and Eq. 1 on a grid."""

import math
from collections.abc import Sequence

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.values import DensityKind, open_phase
from speden_hpc.parallel.exchange import RowExchange
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team

NEGLIGIBLE = 1e-7
VALUES_AT_ONCE = 1 << 21
EDGE_SHARE = 0.02
"""A row counts as part of the particle if it holds this share of what the fullest row does."""


def apply_along_axes(team: Team, slab: Array, matrices: Sequence[Array]) -> Array:
    """Multiply the first and the last two axes of a split volume by a matrix (new, old) each. Collective."""
    if slab.dtype.kind == "c":
        real, imaginary = (apply_along_axes(team, part.copy(), matrices) for part in (slab.real, slab.imag))
        return real + 1j * imaginary
    along_x, along_y, along_z = (matrix.astype(slab.dtype) for matrix in matrices)
    targets = Slabs(team, len(along_x)).ranges
    used = [np.flatnonzero(along_x[rows.start : rows.stop].any(0)) for rows in targets]
    wanted = [range(rows[0], rows[-1] + 1) if len(rows) else range(0) for rows in used]
    fetched = RowExchange(team, Slabs(team, along_x.shape[1]).ranges, wanted).fetch(slab)
    mine, needed = targets[team.rank], wanted[team.rank]
    along_x = along_x[mine.start : mine.stop, needed.start : needed.stop]
    result = np.empty((len(mine), *slab.shape[1:-2], len(along_y), len(along_z)), slab.dtype)
    step = max(1, VALUES_AT_ONCE // math.prod(result.shape[1:]))
    for first in range(0, len(mine), step):
        band = np.flatnonzero(along_x[first : first + step].any(0))
        near = slice(band[0], band[-1] + 1) if len(band) else slice(0)
        rows = np.tensordot(along_x[first : first + step, near], fetched[near], 1)
        np.matmul(along_y @ rows, along_z.T, out=result[first : first + step])
    return result


def _gaussian(distances: Array, sigma: float) -> Array:
    values = np.exp(-0.5 * (distances / sigma) ** 2)
    return np.where(values > NEGLIGIBLE, values, 0) / (math.sqrt(2 * math.pi) * sigma)


def smoothed(team: Team, lattice: Lattice, density: Density, sigma: float) -> Density:
    """Each channel convolved with a Gaussian of `sigma` steps."""
    matrices = [
        _gaussian(np.arange(n)[:, None] - np.arange(n), sigma) if axis in lattice.axes else np.eye(n)
        for axis, n in enumerate(lattice.box)
    ]
    return apply_along_axes(team, density, matrices)


def typical_density(team: Team, density: Density) -> float:
    """The density at which the average electron finds itself."""
    squares, total = team.sum_array(np.array([np.square(density).sum(dtype=float), density.sum(dtype=float)]))
    return float(squares / total) if total > 0 else 0.0


def profiles(team: Team, lattice: Lattice, density: Density) -> list[Array]:
    """The sums of the modulus over the planes across each axis."""
    density = np.abs(density)
    along_x = np.zeros(lattice.box[0])
    along_x[lattice.slabs(team).slice] = density.sum((1, 2, 3), dtype=float)
    sheet = density.sum((0, 1), dtype=float)
    return [team.sum_array(profile) for profile in (along_x, sheet.sum(1), sheet.sum(0))]


def gyration_radius(team: Team, lattice: Lattice, density: Density) -> float:
    """The r.m.s. distance of the modulus from its centre; infinite for an empty or spoilt density."""
    variance = 0.0
    for axis, line in enumerate(profiles(team, lattice, density)):
        if not 0 < line.sum() < math.inf:
            return math.inf
        places = lattice.places(axis).mean(0) * lattice.spacing[axis]
        variance += np.average((places - np.average(places, weights=line)) ** 2, weights=line)
    return math.sqrt(variance)


def centring_shift(team: Team, lattice: Lattice, density: Density) -> list[int]:
    """The whole steps that would put the particle's ends equally far from the box's."""
    ends = [np.flatnonzero(p >= EDGE_SHARE * p.max()) for p in profiles(team, lattice, density)]
    return [
        int((n - 1 - at[0] - at[-1]) / 2) if len(at) else 0 for n, at in zip(lattice.box, ends, strict=True)
    ]


def shifted(team: Team, lattice: Lattice, density: Density, shift: Sequence[int]) -> Density:
    """Moved by whole steps; what leaves the box is lost."""
    if not any(shift):
        return density
    return apply_along_axes(team, density, [np.eye(n, k=-k) for n, k in zip(lattice.box, shift, strict=True)])


def twin_of(team: Team, lattice: Lattice, density: Density) -> Density:
    """ρ*(−r), about the middle of the box. It gives the same intensities."""
    return apply_along_axes(team, density[:, ::-1].conj(), [np.eye(n)[::-1] for n in lattice.box])


def skewness(team: Team, lattice: Lattice, density: Density, direction: Array) -> float:
    """The third moment of |density|² along `direction`, on any scale. It is positive where a body tapers."""
    weights = np.abs(density).astype(float) ** 2
    heights = sum(along * part for along, part in zip(lattice.coordinates(team), direction, strict=True))
    moments = team.sum_array(np.array([np.sum(weights * heights**power) for power in range(4)]))
    _, mean, second, third = moments / (moments[0] or 1)
    return team.broadcast(float(third - 3 * mean * second + 2 * mean**3))


def with_plain_phase(team: Team, kind: DensityKind, density: Density) -> Density:
    """Times the sign or overall phase, which no intensity shows, that makes its bulk positive. Collective."""
    if kind == "positive":
        return density
    total = np.sum(density * np.abs(density), dtype=complex)
    real, imaginary = team.sum_array(np.array([total.real, total.imag]))
    return density * open_phase(kind, complex(real, -imaginary))


def grid_of(lattice: Lattice, oversampling: int) -> tuple[Array, Array]:
    """The voxel and the first voxel's position for `regridded`. A flat axis has one voxel, at zero."""
    spacing = np.array(lattice.spacing)
    return spacing / oversampling, -(np.array(lattice.box) // 2) * spacing


def regridded(
    team: Team,
    lattice: Lattice,
    density: Density,
    oversampling: int,
    periodic: bool = False,
    keeps_ripple: bool = False,
) -> Array:
    """Eq. 1 on a finer grid, as x slabs with axes x, y, z: electrons per volume, or per area.

    If `periodic`, the box repeats, as a crystal's cell does. Even blobs leave a ripple between their sites,
    of up to 1.4 % along each axis. Unless it `keeps_ripple`, that is divided out.
    """
    sigma, total = math.sqrt(lattice.eta / 2) * lattice.step, None
    for channel in range(lattice.channels):
        matrices = [np.eye(1)] * 3
        for axis in lattice.axes:
            n = lattice.box[axis]
            steps = (np.arange(n * oversampling) / oversampling - n // 2)[:, None] - lattice.places(axis)[
                channel
            ]
            images = range(-2, 3) if periodic else [0]
            matrices[axis] = sum(_gaussian((steps + n * i) * lattice.spacing[axis], sigma) for i in images)  # type: ignore[assignment]
            if not keeps_ripple:
                even = _gaussian((steps[:, :1] % 1 + np.arange(-8, 8)) * lattice.spacing[axis], sigma)
                matrices[axis] /= even.sum(1, keepdims=True) * lattice.spacing[axis]
        part = apply_along_axes(team, density[:, channel], matrices)
        total = part if total is None else np.add(total, part, out=total)
    assert total is not None
    return total
