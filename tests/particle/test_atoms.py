from functools import partial

import numpy as np
import pytest

from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.particle.map_transform import map_transform
from speden_hpc.particle.structure_factors import gridded, structure_factors, summed
from speden_hpc.simulate.transform_table import TransformTable
from tests.support.atoms import direct_factors, mixed_atoms

S_MAX = 0.25
TRANSFORMERS = [map_transform, partial(TransformTable, s_max=S_MAX)]


def vectors():
    s = np.random.default_rng(1).normal(size=(1500, 3))
    s *= (S_MAX * np.linspace(0, 1, len(s)) / np.linalg.norm(s, axis=1))[:, None]
    return np.vstack([s, S_MAX * np.eye(3), -S_MAX * np.eye(3)])


def test_the_compiled_sum_is_the_direct_sum():
    atoms, s = mixed_atoms(60), vectors()
    np.testing.assert_allclose(
        summed(atoms, s), direct_factors(atoms, s), rtol=0, atol=1e-8 * atoms.electrons.sum()
    )


@pytest.mark.parametrize("transformer", TRANSFORMERS)
def test_gridded_atoms_match_the_direct_sum_out_to_s_max(transformer):
    atoms, s = mixed_atoms(200), vectors()
    exact = direct_factors(atoms, s)
    error = gridded(atoms, S_MAX, transformer)(s) - exact
    for part in (slice(0, 500), slice(-300, None)):
        assert np.linalg.norm(error[part]) < 1e-4 * np.linalg.norm(exact[part])


def test_a_ball_scatters_as_the_integral_over_its_slices():
    ball, s = Atoms.points(np.zeros((1, 3)), 5, 0, ball_radius=7), vectors()[::50]
    heights, weights = np.polynomial.legendre.leggauss(60)
    slices = 0.75 * weights * (1 - heights**2)
    exact = 5 * np.cos(2 * np.pi * 7 * np.outer(np.linalg.norm(s, axis=1), heights)) @ slices
    np.testing.assert_allclose(structure_factors(ball, s), exact, atol=1e-6)


@pytest.mark.parametrize(("shape", "angles"), [((7, 10, 5), (80.0, 100.0, 110.0)), ((8, 9, 1), (90.0,) * 3)])
@pytest.mark.parametrize("transformer", TRANSFORMERS)
def test_a_maps_transform_is_the_sum_over_voxels_even_past_nyquist(shape, angles, transformer):
    values = np.random.default_rng(0).random(shape)
    density = DensityMap(values, np.array([1.5, 2.5, 2.0]), np.array([3.0, -1, 2]), angles)
    places = density.origin + np.indices(shape).reshape(3, -1).T @ density.steps
    exact = np.exp(2j * np.pi * vectors() @ places.T) @ values.ravel()
    np.testing.assert_allclose(transformer(density)(vectors()), exact, rtol=0, atol=3e-5 * values.sum())


@pytest.mark.parametrize("length", [1.01 * S_MAX, np.nan])
def test_a_table_refuses_to_read_outside_itself(length):
    spectrum = TransformTable(DensityMap(np.ones((4, 4, 4)), np.ones(3), np.zeros(3)), S_MAX)
    with pytest.raises(ValueError, match="s_max"):
        spectrum(np.array([[0, length, 0]]))
