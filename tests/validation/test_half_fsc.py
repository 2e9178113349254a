import mrcfile
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.lattice import Lattice
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.open_modes import DIRECTIONS
from speden_hpc.validation.half_fsc import fsc_by_direction, without_mask_effect
from tests.support.problems import simulation, solved

SIDE = 40
LATTICE = Lattice((SIDE,) * 3, (2 * SIDE,) * 3, (1.0, 1.0, 1.0), 0.5)


@pytest.fixture(scope="module")
def spectra():
    return Spectra(Team(), LATTICE, 0.44, 10, np.dtype("f4"), "real")


def spectrum(spectra, volume):
    return spectra.of(np.ascontiguousarray(volume[:, None], "f4"))


def test_what_a_common_outline_adds_to_the_fsc_is_taken_out(spectra):
    rng = np.random.default_rng(0)
    outline = np.zeros((SIDE,) * 3)
    outline[17:23, 17:24, 16:24] = 1
    coarse = gaussian_filter(rng.normal(size=outline.shape), 2)  # with nothing in the last three shells
    maps = gaussian_filter(outline, 0.6) * (3 * coarse / coarse.std() + rng.normal(size=(2, *outline.shape)))
    one, other = (spectrum(spectra, volume) for volume in maps)
    plain, corrected = spectra.correlation(one, other), without_mask_effect(spectra, LATTICE, one, other, 0)
    assert plain[-4:].mean() > 0.3
    assert corrected[-2:].mean() < 0.5 * plain[-2:].mean()
    np.testing.assert_array_equal(corrected[:4], plain[:4])


def test_the_cone_about_a_direction_with_no_signal_has_the_lowest_fsc(spectra):
    signal, noise = (spectrum(spectra, v) for v in np.random.default_rng(0).normal(size=(2, *(SIDE,) * 3)))
    along_z = np.abs(spectra.vectors[:, 2]) > 0.85 * np.linalg.norm(spectra.vectors, axis=1)
    curves = fsc_by_direction(spectra, signal, np.where(along_z, noise, signal))[:, -1]
    assert DIRECTIONS[curves.argmin()].tolist() == [0, 0, 1]
    assert curves.min() < 0.2
    assert curves[DIRECTIONS[:, 2] == 0].min() > 0.999


def test_the_half_maps_lie_on_the_map_and_the_filtered_map_ends_at_the_resolution(tmp_path):
    made = simulation(shots=40, photons=1e4)
    summary = solved(Team(), made, out=str(tmp_path), **{"refine.iterations": 20}).summary
    names = ("density", "half_map_1", "half_map_2", "filtered")
    whole, one, other, filtered = (mrcfile.read(tmp_path / f"{name}.mrc") for name in names)
    correlations = np.corrcoef([whole.ravel(), one.ravel(), other.ravel()])
    assert 0.97 < correlations.min() <= correlations[1, 2] < 0.9999
    s = np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(len(whole), summary["voxel"])] * 3), axis=0)
    power, before = (np.abs(np.fft.fftn(volume)) ** 2 for volume in (filtered, whole))
    inner, outer = s * summary["resolution"] < 0.8, np.abs(s * summary["resolution"] - 1.2) < 0.08
    assert power[inner].sum() == pytest.approx(before[inner].sum(), rel=0.02)
    assert power[outer].sum() < 0.2 * before[outer].sum()
