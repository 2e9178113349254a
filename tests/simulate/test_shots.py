import numpy as np
import pytest
from scipy.spatial import distance
from scipy.spatial.transform import Rotation

from speden_hpc.base.errors import InputError
from speden_hpc.commands.simulate import simulate
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.structure_factors import structure_factors
from speden_hpc.simulate import sparse_photons
from speden_hpc.simulate.molecules import built_in
from speden_hpc.simulate.shots import dense
from tests.support.atoms import direct_factors, mixed_atoms


def read(simulation, start=0, stop=None):
    shots = simulation.shots()
    batches = list(shots.batches(start, shots.count if stop is None else stop))
    assert batches[0].first == start
    return np.vstack([dense(batch) for batch in batches]), np.vstack([batch.rotations for batch in batches])


def expected(simulation, rotations):
    detector = simulation.detector
    intensities = [
        np.abs(direct_factors(simulation.atoms, detector.vectors @ rotation)) ** 2 for rotation in rotations
    ]
    return simulation.scale * np.array(intensities) * detector.response * detector.good


@pytest.mark.parametrize(("atoms", "shots"), [(12, 3), (400, 400)])
def test_exact_shots_match_a_direct_sum_over_atoms(atoms, shots):
    simulation = simulate(mixed_atoms(atoms), shots=shots, fluence_spread=0.3, beamstop=1, gap=2)
    frames, rotations = read(simulation, shots - 3)
    exact = expected(simulation, rotations) * simulation.truth(shots - 3, shots).fluence[:, None]
    np.testing.assert_allclose(np.sqrt(frames), np.sqrt(exact), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("photons", "is_thinned"), [(30, True), (3000, False)])
def test_counts_are_poisson_about_the_direct_sum(photons, is_thinned):
    simulation = simulate(
        "paper:1", shots=3000, photons=photons, fluence_spread=0.5, resolution=7, beamstop=0.5
    )
    assert simulation.is_thinned == is_thinned
    counts, rotations = read(simulation)
    means = expected(simulation, rotations) * simulation.truth(0, 3000).fluence[:, None]
    assert counts.sum(1).mean() == pytest.approx(photons, rel=0.04)
    assert not counts[means == 0].any()
    groups = np.array_split(np.argsort(means, axis=None)[(means == 0).sum() :], 12)
    for group in groups[2:]:
        mean, count = means.flat[group], counts.flat[group]
        assert abs(count.sum() - mean.sum()) < 4 * np.sqrt(mean.sum())
        assert abs(((count - mean) ** 2 - mean).sum()) < 4 * np.sqrt((mean + 2 * mean**2).sum())
    totals = means.sum(1)
    assert np.mean((counts.sum(1) - totals) ** 2 / totals) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "atoms",
    [built_in("chain:60:1"), Atoms.points(np.array([[0, 0, 9.0], [0, 0, -9]]), 6, 0), built_in("gold")],
)
def test_no_orientation_is_brighter_than_the_ceiling(atoms):
    rng = np.random.default_rng(0)
    s = rng.normal(size=(100_000, 3))
    lengths = rng.uniform(0, 5 / atoms.diameter, len(s))
    s *= (lengths / np.linalg.norm(s, axis=1))[:, None]

    def intensity(s):
        return np.abs(structure_factors(atoms, s)) ** 2

    assert 0.7 < (intensity(s) / sparse_photons.ceiling(intensity, atoms.diameter, lengths)).max() < 1


@pytest.mark.parametrize("photons", [0, 20, 1e4])
def test_any_range_of_shots_is_a_part_of_the_whole(photons):
    simulation = simulate("paper:0", shots=1300, photons=photons, fluence_spread=0.2)
    assert simulation.blocks == 3
    for whole, part in zip(read(simulation), read(simulation, 500, 1250), strict=True):
        np.testing.assert_array_equal(whole[500:1250], part)
    assert not list(simulation.batches(7, 7))


def test_orientations_follow_the_seed_alone():
    first, noisy, other = (
        read(simulate("paper:0", shots=4, **more))[1]
        for more in ({}, {"photons": 9, "fluence_spread": 1}, {"seed": 1})
    )
    np.testing.assert_array_equal(first, noisy)
    assert np.abs(first - other).max() > 0.5


def test_random_orientations_are_uniform_and_fluences_average_one():
    truth = simulate("paper", shots=20_000, fluence_spread=0.5).truth()
    rotations, fluences = truth.rotations, truth.fluence
    np.testing.assert_allclose([rotations.mean(0), (rotations**2).mean(0) - 1 / 3], 0, atol=0.015)
    assert (fluences.mean(), np.log(fluences).std()) == pytest.approx((1, 0.5), abs=0.015)
    assert len(np.unique(fluences)) == 20_000


@pytest.mark.parametrize(("wedge", "angles"), [(40, [-70, -35, 0, 35, 70]), (0, [-72, -36, 0, 36, 72])])
def test_a_series_rotates_about_y_and_leaves_out_its_wedge(wedge, angles):
    rotations = read(simulate("paper:0", shots=5, orientations="series", wedge=wedge))[1]
    np.testing.assert_allclose(
        Rotation.from_matrix(rotations).as_rotvec(degrees=True), np.outer(angles, [0, 1, 0]), atol=1e-9
    )


def test_pixels_lie_on_the_ewald_sphere_between_beamstop_and_resolution():
    simulation = simulate("paper:0", wavelength=3, resolution=5, oversampling=4, beamstop=1.5, gap=3)
    detector, size = simulation.detector, simulation.setup.size
    np.testing.assert_allclose(np.linalg.norm(3 * detector.vectors + (0, 0, 1), axis=1), 1)
    lengths = np.linalg.norm(detector.vectors, axis=1)
    lost = (lengths >= 1.5 / size) & (lengths <= 0.2) & ~detector.good
    assert len(set(detector.picture[lost, 0])) == 3
    assert (lengths[detector.good].min(), simulation.shots().reach) == pytest.approx(
        (1.5 / size, 0.2), rel=0.02
    )
    middle = lengths.argmin()
    assert distance.euclidean(*detector.vectors[middle : middle + 2]) == pytest.approx(
        1 / (4 * size), rel=1e-2
    )


def test_a_pattern_is_one_flat_shot_with_the_electron_count_in_its_middle():
    simulation = simulate("gold:0", orientations="pattern")
    shots = simulation.shots()
    assert (shots.count, shots.layout) == (1, "pattern")
    assert not shots.detector.vectors[:, 2].any()
    assert np.sqrt(read(simulation)[0].max()) == pytest.approx(37 * 4.66 * np.pi / 6 * 500**3, rel=1e-6)


def test_the_built_in_molecules_are_as_described():
    paper, gold, chain = (built_in(name) for name in ("paper:3", "gold:3", "chain:1000:3"))
    assert (len(paper), paper.electrons.sum(), paper.resolution) == (15, 90, 4)
    assert np.ptp(paper.positions, axis=0).max() < 16.8
    assert len(gold) == 37
    assert not gold.positions[:, 2].any()
    assert distance.pdist(gold.positions).min() == pytest.approx(500)
    np.testing.assert_allclose(np.linalg.norm(np.diff(chain.positions, axis=0), axis=1), 1.5)
    assert 30 < chain.diameter < 48
    assert np.mean(np.sort(distance.squareform(distance.pdist(chain.positions)))[:, 1] < 1.2) < 0.05


@pytest.mark.parametrize(
    ("molecule", "experiment", "message"),
    [
        ("paper:x", {}, "not a molecule"),
        ("chain:0:1", {}, "0 atoms"),
        ("chain:99999999999", {}, "1 to 1000000"),
        ("nowhere.pdb", {}, "no file nowhere.pdb"),
        ("paper", {"shots": 0}, "--shots cannot be 0"),
        ("paper", {"photons": np.nan}, "--photons cannot be nan"),
        ("paper", {"seed": -1}, "--seed"),
        ("paper", {"wedge": 40}, "rotation series"),
        ("paper", {"orientations": "pattern", "shots": 2}, "one shot"),
        ("paper", {"wavelength": 9}, "--wavelength"),
        ("paper", {"beamstop": 50}, "no pixel is left"),
        ("gold", {"resolution": 1}, "coarser --resolution"),
    ],
)
def test_an_impossible_experiment_is_refused(molecule, experiment, message):
    with pytest.raises(InputError, match=message):
        simulate(molecule, **experiment)
