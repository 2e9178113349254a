from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from speden_hpc.base.errors import InputError
from speden_hpc.commands.compare import compare
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.simulate.molecules import built_in
from tests.support.atoms import painted

pytestmark = pytest.mark.filterwarnings("error")

MOLECULE = built_in("paper:0")
SHIFT = np.array([1.37, -2.21, 0.58])


def twin(atoms):
    return replace(atoms, positions=SHIFT - atoms.positions)


@pytest.mark.parametrize("shape", [(21, 16, 19), (24, 17, 1)])
def test_any_map_matches_its_shifted_inverted_copy(shape):
    values = np.random.default_rng(0).random(shape)
    spectrum = ndimage.fourier_shift(np.fft.fftn(values[::-1, ::-1, ::-1]), (5.3, -2.6, 0.4 * (shape[2] > 1)))
    maps = [
        DensityMap(v, np.array([1.0, 1.2, 0.9]), np.zeros(3)) for v in (np.fft.ifftn(spectrum).real, values)
    ]
    found = compare(*maps, fit=False)
    assert found.inverted
    assert found.dimensions == (3 if shape[2] > 1 else 2)
    assert max(found.rms, found.r_factor, found.phase_error / 90, 1 - found.mean_fsc) < 1e-6


@pytest.mark.parametrize(
    ("shape", "voxel", "angles"),
    [
        ((36, 30, 33), (1.1, 1.4, 1.2), (90.0,) * 3),
        ((44, 44, 44), 1.2, (80.0, 100.0, 105.0)),
        ((36, 33, 1), 1.2, (90.0,) * 3),
    ],
)
def test_a_map_in_electrons_matches_its_atoms_with_nothing_fitted(shape, voxel, angles):
    found = compare(painted(twin(MOLECULE), shape, voxel, angles), MOLECULE, fit=False)
    assert found.inverted
    assert found.shift == pytest.approx(SHIFT * (1, 1, shape[2] > 1), abs=1e-3)
    assert max(found.rms, found.count_error) < 1e-4
    assert (found.resolution, found.count_radius, found.fsc_resolution) == pytest.approx((4, 4.2, 4))


def test_scale_and_blur_are_found_across_boxes_and_voxels():
    blurred = painted(MOLECULE.blurred(60).moved(SHIFT), (30, 32, 31), 1.5)
    found = compare(
        replace(blurred, values=blurred.values * 1e-12), painted(MOLECULE, (36, 36, 36), 1.1), resolution=4
    )
    assert not found.inverted
    assert found.shift == pytest.approx(-SHIFT, abs=1e-3)
    assert (found.scale, found.blur) == pytest.approx((1e12, 60), rel=1e-3)
    assert found.rms < 1e-4


def test_rms_is_equation_11_in_real_space():
    a, b = (painted(atoms, (40, 40, 40), 1.0) for atoms in (MOLECULE.blurred(150), MOLECULE))
    found = compare(a, b, fit=False)
    difference, norms = np.linalg.norm(a.values - b.values), [np.linalg.norm(m.values) for m in (a, b)]
    assert (found.rms, found.rms_eden) == pytest.approx(
        (difference / np.hypot(*norms), difference / sum(norms)), rel=1e-5
    )
    assert found.count_error is None


def test_phase_error_r_factor_and_fsc_follow_their_definitions():
    b = painted(MOLECULE, (32, 32, 32), 1.25)
    a = replace(b, values=b.values + np.random.default_rng(0).normal(0, 0.03, b.values.shape))
    found = compare(a, b, resolution=2.5, fit=False)
    fa = ndimage.fourier_shift(np.fft.fftn(a.values), np.array(found.shift) / 1.25)
    fb, radius = np.fft.fftn(b.values), np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(32, 1 / 32)] * 3), axis=0)
    inside = (radius > 0) & (radius < 16)
    fa, fb, shell = fa[inside], fb[inside], np.ceil(radius[inside] / 2)
    fsc = [
        np.vdot(fa[i], fb[i]).real / np.linalg.norm(fa[i]) / np.linalg.norm(fb[i])
        for i in (shell == k for k in range(1, 9))
    ]
    assert found.fsc == pytest.approx(fsc)
    assert found.phase_error == pytest.approx(np.average(abs(np.angle(fa / fb, deg=True)), weights=abs(fb)))
    assert found.r_factor == pytest.approx(abs(abs(fa) - abs(fb)).sum() / abs(fb).sum())
    assert np.interp(20 / found.fsc_resolution, np.arange(8) + 0.5, fsc) == pytest.approx(0.5)


@pytest.mark.parametrize("atoms_first", [False, True])
def test_count_error_is_the_electrons_missing_from_each_atom(atoms_first):
    atoms = replace(
        MOLECULE.subset(slice(4)), positions=np.array([[0, 0, 0], [13, 0, 0], [0, 16, 0], [2, 3, 14.0]]) - 6
    )
    density = painted(twin(replace(atoms, occupancies=np.array([1, 0.5, 1.25, 1]))), (36, 36, 36), 1.2)
    found = compare(*((atoms, density) if atoms_first else (density, atoms)), fit=False)
    assert found.count_error == pytest.approx(np.sqrt((3**2 + 1.5**2) / 4), rel=5e-3)


def test_a_particle_cut_by_the_faces_of_its_box_is_joined():
    density = painted(MOLECULE, (36, 36, 36), 1.2)
    assert compare(replace(density, values=np.fft.ifftshift(density.values)), MOLECULE).rms < 1e-4


def test_another_molecule_scores_badly():
    found = compare(built_in("paper:1"), MOLECULE)
    assert found.rms > 0.3
    assert found.phase_error > 30
    assert found.fsc_resolution > 6


@pytest.mark.parametrize(
    ("values", "voxel", "resolution", "message"),
    [
        (np.zeros((4, 4, 4)), 1, None, "0 everywhere"),
        (np.full((4, 4, 4), np.nan), 1, None, "64 voxels"),
        (np.eye(4)[None], 3, 4, "--resolution 6 or coarser"),
        (np.eye(4)[None], 1, -1, "above zero"),
        (np.arange(8.0).reshape(2, 2, 2), 1e-3, 0.01, "reflections; the limit"),
    ],
)
def test_what_cannot_be_compared_is_refused(values, voxel, resolution, message):
    with pytest.raises(InputError, match=message):
        compare(DensityMap(values, np.full(3, voxel), np.zeros(3)), MOLECULE, resolution=resolution)
