import numpy as np
import pytest
from scipy import ndimage

from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.lattice import Lattice
from speden_hpc.phasing.average_starts import average_starts
from tests.support.direct import all_rows, my_rows, relative_error, site_positions

LATTICES = [
    Lattice((21, 22, 23), (42, 44, 46), (1.0, 1.0, 1.0), 0.5),
    Lattice((16, 17, 18), (32, 34, 36), (1.3, 1.3, 1.3), 0.5, 2),
    Lattice((24, 25, 1), (48, 50, 1), (1.0, 1.0, 1.0), 0.5),
]


def particle(lattice, seed=0, shift=(0, 0, 0), hand=1):
    flat = np.array(lattice.cell) > 1
    atoms = (hand * np.random.default_rng(seed).uniform(-4, 4, (12, 3)) + shift) * flat
    return np.exp(-((site_positions(lattice)[..., None, :] - atoms) ** 2).sum(-1) / 3).sum(-1)


@pytest.mark.mpi
@pytest.mark.parametrize("lattice", LATTICES)
@pytest.mark.parametrize("hand", [1, -1])
def test_a_shifted_or_inverted_copy_is_brought_back(team, lattice, hand):
    spectra = Spectra(team, lattice, 0.5, 6, np.float64)
    fixed, moved = particle(lattice), particle(lattice, shift=(1.37, -0.52, 2.2), hand=hand)
    back = spectra.aligned(spectra.of(my_rows(team, moved)), spectra.of(my_rows(team, fixed)))
    assert relative_error(all_rows(team, spectra.density(back)), fixed) < 2e-3


@pytest.mark.mpi
def test_fsc_matches_numpy(team):
    lattice = LATTICES[0]
    one = particle(lattice)
    other = one + ndimage.gaussian_filter(np.random.default_rng(0).normal(size=one.shape), (1, 0, 1, 1))
    spectra = Spectra(team, lattice, 0.41, 5, np.float64)
    radii = np.sqrt(sum(h**2 for h in np.meshgrid(*map(np.fft.fftfreq, lattice.box), indexing="ij")))
    a, b = np.fft.fftn(one[:, 0]), np.fft.fftn(other[:, 0])
    shells = [(radii > k * 0.082) & (radii <= (k + 1) * 0.082) for k in range(5)]
    expected = [np.vdot(a[s], b[s]).real / np.linalg.norm(a[s]) / np.linalg.norm(b[s]) for s in shells]
    found = spectra.correlation(*(spectra.of(my_rows(team, volume)) for volume in (one, other)))
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.mpi
def test_stuck_and_failed_starts_stay_out_of_the_average(team):
    lattice, rng = LATTICES[0], np.random.default_rng(0)
    good = rng.permutation(20) < 12
    starts = [
        particle(lattice, 0 if ok else k + 1, rng.uniform(-2, 2, 3), rng.choice([1, -1]))
        for k, ok in enumerate(good)
    ]
    misfits = np.where(good, 0.1, 0.11) + 0.012 * rng.random(20)  # too close to tell them by
    failed = np.flatnonzero(~good)[0]
    starts[failed], misfits[failed] = starts[failed] * np.nan, np.nan
    found = average_starts(
        Spectra(team, lattice, 0.35, 6, np.float64), [my_rows(team, s) for s in starts], misfits
    )
    np.testing.assert_array_equal(found.kept, good)
    assert found.prtf.min() > 0.999
    assert found.pair_fsc.min() > 0.999
