"""Refraction and absorption along the path of the beam into a crystal and out of it."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.parallel.exchange import RowExchange
from speden_hpc.parallel.gather import on_first_rank
from speden_hpc.parallel.team import Team
from speden_hpc.scans.start import unit_modulus
from speden_hpc.settings.scan import CrystalSettings

STEP = 0.25
"""Lattice steps between the points of a ray."""


def check_optics(shots: Shots | None, crystal: CrystalSettings) -> None:
    if (crystal.refraction or crystal.absorption) and (shots is None or shots.beam_vector is None):
        raise InputError(
            f"{shots.name if shots else 'a merged file'} does not say where the beam came from, which "
            "crystal.refraction and crystal.absorption need.\nGive the frames with their geometry."
        )


def transmission(
    team: Team, lattice: Lattice, density: Density, shots: Shots | None, crystal: CrystalSettings
) -> Density | float:
    """exp(2π (iδ − β) L/λ) for the path L through the outline of `density`. Collective."""
    if not (crystal.refraction or crystal.absorption):
        return 1.0
    assert shots is not None and shots.beam_vector is not None and shots.bragg_vector is not None
    beam, slabs = np.array(shots.beam_vector), lattice.slabs(team)
    # It passes ½ at the surface, and noise inside and outside does not count.
    inside = on_first_rank(team, np.clip(2 * unit_modulus(team, density) - 0.5, 0, 1))
    if team.is_root:
        ways = [-beam, beam + shots.bragg_vector]
        inside = np.stack([path_lengths(inside[:, k], ways) for k in range(lattice.channels)], 1)
    owners = [range(slabs.length)] + [range(0)] * (team.size - 1)
    waves = RowExchange(team, owners, slabs.ranges).fetch(inside) * lattice.step * np.linalg.norm(beam)
    return np.exp(2 * np.pi * (1j * crystal.refraction - crystal.absorption) * waves).astype(density.dtype)


def path_lengths(inside: Array, ways: list[Array]) -> Array:
    """In voxels: how much matter the rays from each voxel cross, along all these directions."""
    from scipy.signal import fftconvolve

    reach = np.array(inside.shape) - 1
    rays = np.zeros(2 * reach + 1, inside.dtype)
    for way in ways:
        points = np.outer(np.arange(STEP / 2, np.linalg.norm(reach), STEP), -way / np.linalg.norm(way))
        np.add.at(rays, tuple(np.rint(points[(np.abs(points) < reach).all(1)] + reach).astype(int).T), STEP)
    return fftconvolve(inside, rays, "same").astype(inside.dtype)
