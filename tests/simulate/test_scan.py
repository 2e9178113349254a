import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.commands.inspect import inspect
from speden_hpc.commands.simulate_scan import write_scan
from speden_hpc.parallel.team import Team
from speden_hpc.run.runfile import load_settings
from speden_hpc.simulate.scan import ScanExperiment, strained_crystal
from tests.support import scans


def test_the_written_scan_is_the_direct_sum_over_its_truth_at_the_pixels_that_are_read(tmp_path):
    write_scan(Team(), "crystal:1", ScanExperiment(resolution=900, dislocation=True, gap=2), tmp_path)
    truth = np.load(tmp_path / "truth.npz")
    shots = scans.opened(tmp_path / "shots.cxi")
    values, vectors, exposures = scans.gathered(shots)
    assert np.isnan(values).all((0, 2)).sum() == 2
    picked = np.isfinite(values) & (np.random.default_rng(0).random(values.shape) < 0.02)
    s = vectors[picked] + shots.bragg_vector - truth["bragg_vector"]
    sums = (
        np.exp(2j * np.pi * s @ truth["positions"].T) @ truth["electrons"] / np.abs(truth["electrons"]).sum()
    )
    expected = np.abs(sums) ** 2 * np.exp(-truth["b_factor"] * (s**2).sum(1) / 2)
    np.testing.assert_allclose((values / exposures)[picked], expected, rtol=2e-3, atol=1e-9)


@pytest.mark.parametrize("dislocation", [False, True])
def test_the_true_strain_is_the_derivative_of_the_displacement(dislocation):
    from scipy.spatial import KDTree

    crystal = strained_crystal(0, np.array([0, 0.4, 0]), 0.8, dislocation)
    tree = KDTree(crystal.positions)
    (gap_ahead, ahead), (gap_behind, behind) = (
        tree.query(np.add(crystal.positions, [0, y, 0])) for y in (100, -100)
    )
    both = (gap_ahead < 1) & (gap_behind < 1)
    slopes = np.angle(crystal.density[ahead] * crystal.density[behind].conj()) / (2 * np.pi * 0.4 * 200)
    assert np.median(np.abs(slopes - crystal.strain)[both]) < 0.01 * np.median(np.abs(crystal.strain))


def test_inspect_suggests_a_size_that_holds_the_crystal(tmp_path):
    write_scan(Team(), "crystal:0", ScanExperiment(photons=1e6, resolution=500, phase_rms=0.3), tmp_path)
    found = inspect(load_settings([str(tmp_path / "shots.cxi")], {"bragg": True}))
    diameter = 2 * np.linalg.norm(np.load(tmp_path / "truth.npz")["positions"], axis=1).max()
    assert 0.9 < float(found.facts["Size from the autocorrelation"].split()[-1]) / diameter < 1.3


def test_only_a_crystal_has_a_bragg_peak_and_its_grid_limits_the_resolution(tmp_path):
    with pytest.raises(InputError, match="crystal:SEED"):
        write_scan(Team(), "virus:0", ScanExperiment(), tmp_path)
    with pytest.raises(InputError, match="--resolution 50"):
        ScanExperiment(resolution=50)
