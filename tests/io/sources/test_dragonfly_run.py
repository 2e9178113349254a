"""A run as Dragonfly's C program leaves it: its log, lists, modes, point group, backgrounds and scales."""

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support import experiment as x
from tests.support.commands import SHARED, needs_shared
from tests.support.experiment import assert_is_the_experiment, opened, refusal, write_hdf5

INDICES = np.arange(7, dtype="i4")
FILES = "in_photons_file = photons.emc\nin_detector_file = detector.h5\nin_quat_file = turns.txt\n"
LISTS = "in_photons_list = lists/photons\nin_detector_list = lists/detectors\nin_quat_file = turns.txt\n"


def write_run(folder, settings=FILES, output=None, logged=((1, 7),)):
    if not (folder / "photons.emc").exists():
        x.write_dragonfly(folder)
    (folder / "data").mkdir(exist_ok=True)
    write_hdf5(folder / "data/output_001.h5", output or {"orientations": INDICES})
    lines = [f"{iteration}\t0.74\t1.39e+00\t3.88\t-4.5e+02\t{rows}   \t1.0\n" for iteration, rows in logged]
    (folder / "EMC.log").write_text(
        "\tnum_data = 7\n\nIter\ttime\trms\tinfo\tlog\tnum_rot\tbeta\n" + "".join(lines)
    )
    (folder / "config.ini").write_text("Run 12\n[parameters]\nlambda = 2.0\n[emc]\n" + settings)
    return folder / "config.ini"


def write_lists(folder, photons, detectors):
    (folder / "lists").mkdir()
    (folder / "lists/photons").write_text("\n".join(photons))
    (folder / "lists/detectors").write_text("\n".join(detectors))


def joined(shots, field):
    return np.concatenate([getattr(batch, field) for batch in shots.batches(0, shots.count)])


def test_the_last_iteration_is_the_logs_and_not_one_left_by_a_longer_run(tmp_path):
    config = write_run(tmp_path, logged=[(1, 7), (2, 7), (1, 7)])
    write_hdf5(tmp_path / "data/output_002.h5", {"orientations": 0 * INDICES})
    assert_is_the_experiment(opened(config))


@pytest.mark.parametrize("prefix", ["../", ""], ids=["beside the list", "beside config.ini"])
def test_entries_of_a_list_are_found_where_either_program_looks(tmp_path, prefix):
    write_lists(tmp_path, [f"{prefix}photons.emc"], [f"{prefix}detector.h5"])
    assert_is_the_experiment(opened(write_run(tmp_path, LISTS)))


def test_an_entry_that_the_two_programs_would_read_differently_is_refused(tmp_path):
    write_lists(tmp_path, ["photons.emc"], ["detector.h5"])
    x.write_photons(tmp_path / "lists/photons.emc")
    assert "lists/photons.emc or" in refusal(write_run(tmp_path, LISTS))


@pytest.mark.parametrize(("modes", "still"), [(1, 1), (2, 0), (2, 1)])
def test_volumes_of_modes_that_do_not_rotate_do_not_divide_the_indices(tmp_path, modes, still):
    output = {"orientations": INDICES * modes + modes - 1, "intens": np.ones((modes + still, 3, 3, 3))}
    config = write_run(tmp_path, f"{FILES}num_modes = {modes}\nnum_nonrot_modes = {still}\n", output)
    assert_is_the_experiment(opened(config))
    parts = {"orientations": tmp_path / "data/output_001.h5", "rotation_table": tmp_path / "turns.txt"}
    assert_is_the_experiment(opened(tmp_path / "photons.emc", **x.write_dragonfly(tmp_path)[1] | parts))


def test_a_table_of_another_length_than_the_runs_is_refused(tmp_path):
    assert "from 5 rotations, but the table has 7" in refusal(write_run(tmp_path, logged=[(1, 5)]))
    photons, settings = x.write_dragonfly(tmp_path)
    table = x.saved(tmp_path / "table.npy", Rotation.random(3240, 0).as_quat())
    settings |= {"orientations": tmp_path / "data/output_001.h5", "rotation_table": table}
    assert "only the first 7 of the table's 3240" in refusal(photons, **settings)


def icosahedral_group():
    """In the one of its two settings that has a fivefold axis along (τ, 1, 0)."""
    golden = (1 + 5**0.5) / 2
    fivefold = Rotation.from_rotvec(2 * np.pi / 5 * np.array([golden, 1, 0]) / np.hypot(golden, 1))
    cubic = Rotation.create_group("T")
    return Rotation.concatenate([fivefold**power * cubic for power in range(5)])


@pytest.mark.parametrize(("name", "group"), [("A5", icosahedral_group()), ("S4", Rotation.create_group("O"))])
def test_indices_of_a_point_group_count_the_asymmetric_unit_and_are_spread_over_it(tmp_path, name, group):
    full = Rotation.random(1380, 1)  # as many as num_div = 3 gives
    distances = np.array([(element.inv() * full).magnitude() for element in group])
    reduced = full[distances.min(0) > full.magnitude() - 1e-9]
    config = write_run(tmp_path, f"{FILES}point_group = {name}\n", logged=[(1, len(reduced))])
    for table in (full, reduced):
        np.savetxt(tmp_path / "turns.txt", table.as_quat(scalar_first=True))
        mates = reduced[:7].inv() * Rotation.from_matrix(joined(opened(config), "rotations"))
        nearest = np.array([(element.inv() * mates).magnitude() for element in group])
        assert nearest.min(0).max() < 1e-7
        assert len(set(nearest.argmin(0))) == 7
    np.savetxt(tmp_path / "turns.txt", full.as_quat(scalar_first=True))
    write_run(tmp_path, f"{FILES}point_group = {name}\n", logged=[(1, len(reduced) + 1)])
    assert "reduced table" in refusal(config)


def test_each_detector_gets_its_background_from_hdf5_or_raw_doubles(tmp_path):
    backgrounds = np.linspace(0.1, 2, 308).reshape(2, 154)
    write_hdf5(tmp_path / "near.h5", {"background": backgrounds[0]})
    backgrounds[1].tofile(tmp_path / "far.bin")
    shots = opened(write_run(tmp_path, FILES + "background_file = far.bin\n"))
    np.testing.assert_array_equal(shots.detector.background, backgrounds[1])
    for name, chosen in zip("abc", (slice(2), slice(2, 5), slice(5, 7)), strict=True):
        x.write_photons(tmp_path / name, x.PHOTONS[chosen])
    x.write_detector(tmp_path / "other.h5")
    write_lists(tmp_path, "abc", ["detector.h5", "other.h5", "detector.h5"])
    (tmp_path / "backgrounds").write_text("near.h5\nfar.bin\n")
    shots = opened(write_run(tmp_path, LISTS + "background_list = backgrounds\n"))
    found = [batch.detector.background for batch in shots.batches(0, 7)]
    np.testing.assert_array_equal(found, backgrounds[[0, 1, 0]])


def test_scales_of_two_detectors_are_put_on_the_scale_of_the_true_fluence(tmp_path):
    """The second detector is farther away, so it sees the brighter centre, with less solid angle a pixel."""
    rng = np.random.default_rng(2)
    turns = Rotation.random(400, 3)
    fluences = rng.uniform(0.5, 1.5, 400) * np.repeat([1, 4], 200)
    scales = []
    x.write_dragonfly(tmp_path)
    for name, distance, shots in [("a", 1, slice(200)), ("b", 1.6, slice(200, None))]:
        directions = x.directions(distance=distance * x.DISTANCE_M)
        vectors = (directions - [0, 0, 1]) / x.WAVELENGTH
        response = directions[:, 2] ** 3 / distance**2
        expected = x.intensity(vectors @ turns[shots].as_matrix()) * response * fluences[shots, None]
        x.write_photons(tmp_path / name, rng.poisson(expected / 100))
        voxels = dict(zip(("qx", "qy", "qz"), vectors.T * x.WAVELENGTH * 25, strict=True))
        x.write_detector(tmp_path / f"{name}.h5", voxels | {"corr": response})
        scales.append(fluences[shots] / fluences[shots].mean())
    write_lists(tmp_path, "ab", ["a.h5", "b.h5"])
    np.savetxt(tmp_path / "turns.txt", turns.as_quat(scalar_first=True))
    output = {"orientations": np.arange(400), "scale": np.concatenate(scales)}
    shots = opened(write_run(tmp_path, LISTS, output, [(1, 400)]))
    np.testing.assert_allclose(joined(shots, "scales"), fluences / fluences.mean(), rtol=0.03)


def test_the_blacklist_holds_where_the_run_has_given_no_orientations(tmp_path):
    (tmp_path / "black").write_text("0\n1\n0\n0\n1\n0\n0\n")
    config = write_run(tmp_path, FILES + "blacklist_file = black\nrecon_type = 2d\n")
    shots = opened(config, need_orientations=False, shots="0:6")
    np.testing.assert_array_equal(x.readings(shots)[1], x.PHOTONS[[0, 2, 3, 5]])


RUNS = SHARED / "field/dragonfly"
TABLE = SHARED / "data/formats/dragonfly/quat_4.dat"


@needs_shared
def test_emcs_own_run_on_two_detectors_has_scales_that_follow_the_photons():
    shots = opened(RUNS / "two-detectors/config.ini", rotation_table=TABLE)
    photons = np.nansum(x.readings(shots)[1], axis=1)
    per_scale = photons / joined(shots, "scales")
    assert per_scale[1500:].mean() == pytest.approx(per_scale[:1500].mean(), rel=0.1)


@needs_shared
def test_emcs_own_indices_are_not_halved_by_a_mode_that_does_not_rotate():
    with h5py.File(RUNS / "nonrotating-mode/data/output_001.h5") as output:
        quaternions = np.loadtxt(TABLE, skiprows=1)[output["orientations"][()], :4]
    shots = opened(RUNS / "nonrotating-mode/config.ini", rotation_table=TABLE)
    expected = Rotation.from_quat(quaternions, scalar_first=True).as_matrix()
    np.testing.assert_allclose(joined(shots, "rotations"), expected, atol=1e-12)


@needs_shared
def test_emcs_own_icosahedral_run_has_its_75_rotations_and_their_mates_under_its_own_group():
    table = Rotation.from_quat(np.loadtxt(TABLE, skiprows=1)[:, :4], scalar_first=True)
    found = Rotation.from_matrix(joined(opened(RUNS / "point-group/config.ini"), "rotations"))
    distances = np.array([(element.inv() * table).magnitude() for element in table[:60]])
    reduced = table[distances.min(0) > table.magnitude() - 1e-7]
    with h5py.File(RUNS / "point-group/data/output_001.h5") as output:
        mates = reduced[output["orientations"][()]].inv() * found
    nearest = np.array([(element.inv() * mates).magnitude() for element in table[:60]])
    assert (len(reduced), len(set(nearest.argmin(0)))) == (75, 60)
    assert nearest.min(0).max() < 1e-7
