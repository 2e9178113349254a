import h5py
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from speden_hpc.base.errors import InputError
from speden_hpc.commands.simulate import simulate, write_simulation
from speden_hpc.parallel.team import Team
from speden_hpc.simulate.flaws import equivalent_radius
from speden_hpc.simulate.molecules import built_in
from speden_hpc.simulate.shot_truth import Kind
from speden_hpc.simulate.shots import dense
from tests.support.atoms import direct_factors

SMALL = {"resolution": 7, "beamstop": 0.5}


def frames_of(simulation):
    return np.vstack([dense(batch) for batch in simulation.batches(0, simulation.setup.shots)])


def test_a_seed_gives_the_photons_that_the_first_release_drew():
    frames = frames_of(simulate("paper:1", shots=3, photons=1000, fluence_spread=0.5, seed=4, **SMALL))
    assert (frames @ np.arange(frames.shape[1])).tolist() == [286373, 130173, 306269]


def test_flawed_frames_match_a_direct_sum_with_each_shots_truth():
    flaws = {"size_spread": 0.1, "centre_wander": 0.8, "background": 0.5, "angle_error": 5, "junk": 0.3}
    simulation = simulate("paper:1", shots=30, fluence_spread=0.4, **flaws, **SMALL)
    truth, detector, frames = simulation.truth(), simulation.detector, frames_of(simulation)
    rotations = Rotation.from_quat(truth.orientations, scalar_first=True).as_matrix()
    s = (detector.vectors + truth.shifts[:, None]) * truth.sizes[:, None, None] @ rotations
    exposure = np.outer(truth.fluence, detector.response * detector.good)
    single = np.abs(direct_factors(simulation.atoms, s)) ** 2 * exposure
    stray = np.outer(truth.background_levels, simulation.background)
    for kind, exact in ((Kind.SINGLE, single + stray), (Kind.BLANK, stray)):
        assert (truth.kinds == kind).any()
        np.testing.assert_allclose(frames[truth.kinds == kind], exact[truth.kinds == kind], rtol=1e-4)


def test_a_droplet_is_round_and_a_pair_has_four_times_the_forward_scattering():
    simulation = simulate("paper:1", shots=20, junk=1, oversampling=30, resolution=40, wavelength=1)
    kinds, detector = simulation.truth().kinds, simulation.detector
    frames = frames_of(simulation)[:, detector.good]
    lengths = np.linalg.norm(detector.vectors[detector.good], axis=1)
    np.testing.assert_allclose(frames[kinds == Kind.PAIR].max(1), 4 * 90**2, rtol=0.01)
    assert len(frames[kinds == Kind.DROPLET]) > 2
    for frame in frames[kinds == Kind.DROPLET]:
        radius = equivalent_radius(simulation.atoms) * np.cbrt(np.sqrt(frame.max()) / 90)
        x = 2 * np.pi * radius * lengths
        np.testing.assert_allclose(
            frame / frame.max(), (3 * (np.sinc(x / np.pi) - np.cos(x)) / x**2) ** 2, atol=3e-3
        )


def test_each_flaw_is_as_large_as_asked():
    flaws = {"angle_error": 4, "misoriented": 0.2, "junk": 0.3, "size_spread": 0.05, "centre_wander": 0.7}
    simulation = simulate("paper:0", shots=20_000, **flaws, **SMALL)
    truth = simulation.truth()
    stated = Rotation.from_quat(simulation.stated_orientations(0, 20_000), scalar_first=True)
    errors = np.degrees((stated * Rotation.from_matrix(truth.rotations).inv()).magnitude())
    assert np.sqrt(np.mean(errors[~truth.misoriented] ** 2)) == pytest.approx(4, rel=0.02)
    assert errors[truth.misoriented].mean() == pytest.approx(90 + 360 / np.pi**2, rel=0.02)
    assert truth.misoriented.mean() == pytest.approx(0.2, abs=0.01)
    np.testing.assert_allclose(np.bincount(truth.kinds) / 20_000, [0.7, 0.1, 0.1, 0.1], atol=0.01)
    assert np.log(truth.sizes).std() == pytest.approx(0.05, rel=0.02)
    pixel = np.linalg.norm(np.diff(simulation.detector.vectors, axis=0), axis=1)
    pixel = pixel[np.linalg.norm(simulation.detector.vectors, axis=1).argmin()]
    np.testing.assert_allclose(truth.shifts.std(0) / pixel, [0.7, 0.7, 0], rtol=0.02)


@pytest.mark.parametrize("photons", [10, 3000])
def test_stray_light_adds_its_share_of_photons(photons):
    frames = frames_of(simulate("paper:0", shots=600, photons=photons, background=0.5, **SMALL))
    assert frames.sum(1).mean() == pytest.approx(1.5 * photons, rel=0.04)


def test_wrong_orientations_leave_the_frames_as_they_were():
    plain, flawed = (
        simulate("paper:0", shots=5, photons=100, **flaws, **SMALL)
        for flaws in ({}, {"angle_error": 3, "misoriented": 0.5})
    )
    np.testing.assert_array_equal(frames_of(flawed), frames_of(plain))
    assert np.abs(flawed.block(0).rotations - plain.block(0).rotations).max((1, 2)).min() > 1e-3


def test_unoriented_files_hold_no_orientation_but_the_truth_does(tmp_path):
    simulation = simulate("paper:0", shots=4, photons=100, unoriented=True, junk=0.5, background=1, **SMALL)
    assert not simulation.shots().has_orientations
    assert "--orientations" not in write_simulation(Team(), simulation, tmp_path, "emc")
    assert not (tmp_path / "orientations.txt").exists()
    write_simulation(Team(), simulation, tmp_path, overwrite=True)
    with h5py.File(tmp_path / "shots.cxi") as file:
        assert "sample_1" not in file["entry_1"]
        np.testing.assert_array_equal(file["entry_1/data_1/data"][()].reshape(4, -1), frames_of(simulation))
    stored = np.load(tmp_path / "truth.npz")
    assert stored["frame_is_open"]
    np.testing.assert_array_equal(stored["orientations"], simulation.truth().orientations)
    np.testing.assert_array_equal(stored["shot_kinds"], simulation.truth().kinds)
    np.testing.assert_array_equal(stored["background"].ravel(), simulation.background)


@pytest.mark.parametrize(("group", "order"), [("C1", 1), ("c3", 3), ("D2", 4), ("T", 12), ("I", 60)])
def test_an_assembly_has_its_symmetry_and_copies_that_touch_without_overlap(group, order):
    simulation = simulate("chain:20:1", symmetry=group, resolution=20)
    positions = simulation.atoms.positions
    assert (len(simulation.operators), len(positions)) == (order, 20 * order)
    for operator in simulation.operators:
        assert KDTree(positions).query(positions @ operator)[0].max() < 1e-9
    if order > 1:
        assert 3 <= KDTree(positions[:20]).query(positions[20:])[0].min() < 3.6


@pytest.mark.parametrize(("name", "surface", "core"), [("virus:1", 0.43, 0.26), ("crystal:1", 4.66, 4.66)])
def test_a_solid_has_the_density_of_its_material_and_no_hole(name, surface, core):
    atoms = built_in(name)
    radii = np.linalg.norm(atoms.positions, axis=1)
    densities = atoms.electrons / 10**3
    assert 270 < atoms.diameter < 340
    assert (radii < 80).sum() == pytest.approx(4 / 3 * np.pi * 8**3, rel=0.03)
    assert np.median(densities[radii < 80]) == pytest.approx(core, rel=0.15)
    assert np.quantile(densities[radii > 100], 0.9) == pytest.approx(surface)


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        ({"symmetry": "C0"}, "not a point group"),
        ({"junk": 20}, "--junk cannot be 20"),
        ({"size_spread": -1}, "--size-spread"),
        ({"unoriented": True, "angle_error": 3}, "none can be wrong"),
    ],
)
def test_an_impossible_flaw_is_refused(experiment, message):
    with pytest.raises(InputError, match=message):
        simulate("paper", **experiment)
