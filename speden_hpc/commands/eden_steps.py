"""The paper's steps on their own: back, forth, smear and target. What takes a team is collective."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.comparison.lattice_fsc import half_ball
from speden_hpc.costs.target_masks import region_of
from speden_hpc.io.files.hkl import Reflections
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.sampler import Sampler
from speden_hpc.observations.shells import shell_of
from speden_hpc.optimise.bounded_cg import Stops
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.priors.fit_lattice import fit_lattice
from speden_hpc.priors.placement import hemisphere_weights, padded
from speden_hpc.priors.reference_models import B_PER_SQUARED_RESOLUTION, Model, Structure, Volume, sampler_for

LatticeKind = Literal["simple", "body-centred"]

PAPER_LATTICES = {"simple": (0.6, 0.8, 1), "body-centred": (0.7, 0.6, 2)}
"""Spacing, η and channels."""
MOST_REFLECTIONS = 1 << 24
MOST_VALUES_PER_RANK = 1 << 28
STRUCTURE_CELL = 3.0
"""× the structure's diameter."""
WILSON_SHELLS = 12
THOROUGH = Stops(iterations=600, flatness=1e-4)
"""For `back`, whose result is the fit itself, and not a start for a refinement."""


def back(
    team: Team, reflections: Reflections, resolution: float | None = None, kind: LatticeKind = "body-centred"
) -> tuple[Lattice, Density]:
    """The paper's lattice over the cell, fitted to the reflections within 1/Δr. Each rank gives them all."""
    vectors = reflections.vectors()
    cell = reflections.cell or ()
    radii = np.linalg.norm(vectors, axis=1)
    if reflections.phases is None or reflections.squared:
        raise InputError("back needs amplitudes with phases.\nGive structure factors, as from speden forth.")
    if any(abs(angle - 90) > 1e-3 for angle in cell[3:]):
        raise InputError(f"the cell {list(cell)} is skewed.\nIndex the reflections in one with right angles.")
    if not radii.max(initial=0) > 0:
        raise InputError("there is no reflection but F(000).\nGive a longer list.")
    resolution = resolution or 1 / float(radii.max())
    spacing, eta, channels = PAPER_LATTICES[kind]
    halves = np.maximum(np.rint(np.array(cell[:3]) / (2 * spacing * resolution)), 1)
    flat = not vectors[:, 2].any()
    sites = channels * math.prod((2 * halves[: 3 - flat]).tolist())
    check_values(team, sites, "Give a coarser --resolution.")
    nx, ny, nz = (2 * int(half) for half in halves)
    box = (nx, ny, 1 if flat else nz)
    spacings = (cell[0] / nx, cell[1] / ny, cell[0] / nx if flat else cell[2] / nz)
    lattice = Lattice(box, box, spacings, eta, channels)
    kept = np.flatnonzero(radii * lattice.step < 1)
    if not len(kept):
        raise InputError(
            f"no reflection lies within a resolution of {resolution:g}.\nGive a finer --resolution."
        )
    mine = kept[np.argsort(np.abs(vectors[kept, 1]), kind="stable")][Slabs(team, len(kept)).slice]
    factors = reflections.amplitudes[mine] * np.exp(1j * np.radians(reflections.phases[mine]))
    sampler = sampler_for(team, lattice, vectors[mine], np.dtype(float))
    weights = np.where(radii[mine] > 0, 1.0, 0.5)  # F(000) has no Friedel mate
    return lattice, fit_lattice(sampler, factors, weights, lattice.b_factor, THOROUGH)


def forth(
    team: Team, model: Model, resolution: float | None = None, cell: tuple[float, ...] | None = None
) -> Reflections:
    """One of each Friedel pair, on every rank. By default a lattice's cell is its box, to 1/Δr."""
    if isinstance(model, Structure):
        resolution = resolution or model.atoms.resolution
        free = np.ones(3, bool)
        if resolution is None:
            raise InputError(f"{model.name} does not say how far to go.\nGive --resolution.")
        edges = np.full(3, STRUCTURE_CELL * max(model.atoms.diameter, resolution))
    else:
        lattice = model.lattice
        free = np.not_equal(lattice.box, 1)
        edges = np.array(lattice.box) * lattice.spacing
        finest = 2 * max(lattice.spacing[axis] for axis in lattice.axes) if model.is_map else lattice.step
        if resolution is not None and resolution < finest * (1 - 1e-4):
            raise InputError(
                f"{model.name} holds nothing finer than {finest:.5g}.\nGive a coarser --resolution."
            )
        resolution = resolution or finest * (1 + 1e-6)
    edges = edges if cell is None else np.broadcast_to(np.array(cell, float), 3)
    if (count := math.prod((2 * edges * free / resolution + 1).tolist()) / 4) > MOST_REFLECTIONS:
        raise InputError(
            f"a cell of {edges.max():.4g} at a resolution of {resolution:.4g} holds {count:.2g} reflections; "
            f"the limit is {MOST_REFLECTIONS}.\nGive a coarser --resolution or a smaller --cell."
        )
    vectors = half_ball(team, edges * free, 1 / resolution)
    x, y, z = vectors.T
    vectors = vectors[(y > 0) | (x > 0) | ((x == 0) & (z >= 0))]
    vectors[vectors[:, 0] < 0] *= -1
    parts = team.gather_all((np.rint(vectors * edges), model.factors(team, vectors)))
    indices, factors = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort(indices.T[::-1])
    return Reflections(
        indices[order],
        np.abs(factors[order]),
        None,
        np.angle(factors[order], deg=True),
        tuple(edges.tolist()),
    )


def smear_reflections(reflections: Reflections, resolution: float) -> tuple[Reflections, float]:
    """To the B factor of `resolution`, less the one that they have; and the B factor added."""
    squares = np.square(reflections.vectors()).sum(1)
    _check_filter(resolution, float(squares[squares > 0].min(initial=1e30)) ** -0.5)
    power = reflections.amplitudes if reflections.squared else reflections.amplitudes**2
    added_b = max(B_PER_SQUARED_RESOLUTION * resolution**2 - _wilson_b(squares, power), 0)
    envelope = np.exp(-added_b / (2 if reflections.squared else 4) * squares)
    sigmas = None if reflections.sigmas is None else reflections.sigmas * envelope
    return replace(reflections, amplitudes=reflections.amplitudes * envelope, sigmas=sigmas), added_b


def smear_lattice(team: Team, volume: Volume, resolution: float) -> tuple[Density, float]:
    """Weights whose blobs add up to the B factor of `resolution`; and the B factor added."""
    lattice = volume.lattice
    _check_filter(resolution, max(lattice.box) * lattice.step)
    added_b = B_PER_SQUARED_RESOLUTION * resolution**2 - lattice.b_factor
    if added_b <= 0:
        return volume.weights, 0.0
    roomy = padded(lattice, added_b + lattice.b_factor)
    vectors = half_ball(team, roomy.periods, (0.5 if lattice.channels == 1 else 0.707) / lattice.step)
    sampler = Sampler(team, roomy, vectors, float, "on_grid")
    factors = sampler.sample(volume.weights.astype(float)) * sampler.envelope(lattice.b_factor + added_b)
    return fit_lattice(sampler, factors, hemisphere_weights(vectors), lattice.b_factor), added_b


def target_weights(
    team: Team, volume: Volume, *, dense: bool = False, fraction: float | None = None, threshold: float = 0.1
) -> Density:
    """One at the emptiest sites, or the `dense` ones: a `fraction`, or to `threshold` × the fullest."""
    for name, share in (("fraction", fraction), ("threshold", threshold)):
        if share is not None and not 0 < share < 1:
            raise InputError(f"the {name} cannot be {share}.\nGive a share between 0 and 1.")
    level = threshold * team.max(volume.weights.max(initial=0))
    return region_of(team, volume.weights, dense, fraction=fraction, level=level)


def check_values(team: Team, count: float, way_out: str) -> None:
    if count > MOST_VALUES_PER_RANK * team.size:
        raise InputError(
            f"the volume would hold {count:.3g} values; a rank takes {MOST_VALUES_PER_RANK}.\n{way_out}"
        )


def _check_filter(resolution: float, longest: float) -> None:
    if resolution > 2 * longest:
        raise InputError(
            f"at a resolution of {resolution:g}, nothing is left of what shows lengths up to {longest:.4g}.\n"
            "Give a finer --resolution, or check its unit."
        )


def _wilson_b(squares: Array, power: Array) -> float:
    """From the outer two thirds of |s|; the inner third shows the particle's shape."""
    radii = np.sqrt(squares)
    shell = shell_of(radii, float(radii.max(initial=0)) or 1.0, WILSON_SHELLS)
    counts, sums, places = (np.bincount(shell, values, WILSON_SHELLS) for values in (None, power, squares))
    used = (sums > 0) & (np.arange(WILSON_SHELLS) >= WILSON_SHELLS // 3)
    if used.sum() < 2:
        return 0.0
    slope = np.polyfit(places[used] / counts[used], np.log(sums[used] / counts[used]), 1)[0]
    return max(0.0, -2 * float(slope))
