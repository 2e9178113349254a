import numpy as np
import pytest
from scipy import ndimage

from speden_hpc.strain.crystal_maps import crystal_maps

VOXEL = np.full(3, 50.0)
PLACES = (np.moveaxis(np.indices((36, 40, 44)), 0, -1) - [17.6, 19.3, 21.7]) * VOXEL
SEMI_AXES = np.array([700.0, 800.0, 900.0])
BRAGG = np.array([0.3, 0.2, -0.22])
SPACING = 1 / np.linalg.norm(BRAGG)
ALONG = PLACES @ BRAGG * SPACING
BODY = np.clip(0.5 + 16 * (1 - np.linalg.norm(PLACES / SEMI_AXES, axis=-1)), 0, 1)
DEEP = np.linalg.norm(PLACES / SEMI_AXES, axis=-1) < 0.6


def maps_of(displacement):
    """As a map of finite resolution shows it."""
    density = ndimage.gaussian_filter(BODY * np.exp(2j * np.pi * displacement / SPACING), 1.2)
    return crystal_maps(density, VOXEL, BRAGG, 0.5, 0)


def test_the_support_of_an_ellipsoid_has_its_volume_and_radii_and_no_specks():
    modulus = BODY.copy()
    modulus[1, 1, 1] = 1
    crystal = crystal_maps(modulus + 0j, VOXEL, BRAGG, 0.5, 0)
    assert not crystal.support[1, 1, 1]
    assert crystal.volume == pytest.approx(4 / 3 * np.pi * SEMI_AXES.prod(), rel=0.01)
    np.testing.assert_allclose(crystal.radii, SEMI_AXES / 5**0.5, rtol=0.01)


def test_a_displacement_of_several_spacings_is_unwrapped():
    displacement = 8e-6 * ALONG**2
    crystal = crystal_maps(BODY * np.exp(2j * np.pi * displacement / SPACING), VOXEL, BRAGG, 0.5, 0)
    expected = displacement[crystal.support]
    assert np.ptp(expected) > 2 * SPACING
    found = crystal.along_bragg.displacement[crystal.support]
    np.testing.assert_allclose(found, expected - expected.mean(), atol=0.03)


def test_the_strain_holds_up_to_the_surface():
    crystal = maps_of(1e-6 * ALONG**2)
    strain, expected = crystal.along_bragg.strain, 2e-6 * ALONG
    np.testing.assert_allclose(strain[DEEP], expected[DEEP], atol=1e-5)
    skin = crystal.support & ~ndimage.binary_erosion(crystal.support)
    # Left as it is, the phase there would show under half of the strain.
    assert 0.75 < strain[skin] @ expected[skin] / (expected[skin] @ expected[skin]) < 1.05
    assert not strain[~crystal.support].any()


def test_an_even_stretch_goes_into_the_d_spacing():
    crystal = maps_of(1e-3 * ALONG)
    np.testing.assert_allclose(crystal.along_bragg.d_spacing[DEEP], SPACING * 1.001, rtol=3e-6)
    assert crystal.along_bragg.mean_d_spacing / SPACING - 1 == pytest.approx(1e-3, rel=0.05)


def test_the_strain_has_no_sheet_at_the_cut_of_a_dislocation():
    x, y, _ = np.moveaxis(PLACES, -1, 0)
    crystal = maps_of(SPACING * np.arctan2(y, x) / (2 * np.pi))
    expected = SPACING**2 * (x * BRAGG[1] - y * BRAGG[0]) / (2 * np.pi * (x**2 + y**2))
    away = DEEP & (np.hypot(x, y) > 200)
    errors = (crystal.along_bragg.strain - expected)[away]
    assert np.abs(errors).max() < 0.05 * np.abs(expected[away]).max()


def test_the_twin_has_the_same_strain_at_the_opposite_place():
    crystal = maps_of(1e-6 * ALONG**2)
    twin = crystal_maps(crystal.density[::-1, ::-1, ::-1].conj(), VOXEL, BRAGG, 0.5, 0)
    np.testing.assert_allclose(
        twin.along_bragg.strain[::-1, ::-1, ::-1], crystal.along_bragg.strain, atol=1e-8
    )


def test_separate_pieces_are_each_unwrapped_and_need_no_bragg_vector():
    phase = 2e-5 * PLACES[..., 2] ** 2
    crystal = crystal_maps(BODY * (np.abs(PLACES[..., 0]) > 100) * np.exp(1j * phase), VOXEL, None, 0.5, 0)
    assert crystal.along_bragg is None
    for side in (PLACES[..., 0] > 0, PLACES[..., 0] < 0):
        assert np.std((crystal.phase - phase)[crystal.support & side]) < 0.05
