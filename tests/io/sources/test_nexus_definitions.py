"""Files as the NeXus definitions and Dectris describe them."""

import fcntl

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.io.sources.test_nexus import ANGLES, DETECTOR, FLAT, add, move, write_master
from tests.support import experiment as x
from tests.support.commands import speden
from tests.support.experiment import assert_is_the_experiment, opened, readings, refusal, saved

CORNER = [(x.CENTRE[1] + 0.5) * x.PIXEL_M, (x.CENTRE[0] + 0.5) * x.PIXEL_M, x.DISTANCE_M]
ON_ARM = (Rotation.from_euler("y", 30, degrees=True).apply(x.directions()) - [0, 0, 1]) / x.WAVELENGTH
BEAM = "entry/instrument/beam"


@pytest.fixture
def master(tmp_path):
    """Its first argument changes the file. The others are those of `write_master`."""

    def written(change, **more):
        path = write_master(tmp_path, **more)
        with h5py.File(path, "r+") as file:
            change(file)
        return path

    return written


@pytest.fixture
def turns(tmp_path):
    return {"orientations": saved(tmp_path / "q.npy", x.QUATERNIONS)}


def group(file, name, kind):
    file.create_group(name).attrs["NX_class"] = kind
    return file[name]


def arm(file, on="."):
    move(file, f"{DETECTOR}/axes/two_theta", 30.0, "deg", "rotation", [0, 1, 0], on)
    move(file, f"{DETECTOR}/axes/corner", 1.0, "m", "translation", CORNER, "two_theta")
    file[f"{DETECTOR}/depends_on"] = "axes/corner"


def module(file, on, name="module", **fields):
    own = group(file, f"{DETECTOR}/{name}", "NXdetector_module")
    own.update(fields)
    move(
        own,
        "fast_pixel_direction",
        0.1 * fields.get("data_stride", [1, 1])[1],
        "mm",
        "translation",
        [-1, 0, 0],
        on,
    )
    move(own, "slow_pixel_direction", 0.1, "mm", "translation", [0, -1, 0], on)
    return own


def rotation_alone(file):
    arm(file)
    file[f"{DETECTOR}/depends_on"][()] = "axes/two_theta"


def dectris(file):
    arm(file)
    move(module(file, "."), "module_offset", 0.0, "m", "translation", [1, 0, 0], f"/{DETECTOR}/axes/corner")


def steps_on_nothing(file):
    arm(file)
    module(file, ".")


def logged_angle(file):
    arm(file)
    module(file, f"/{DETECTOR}/axes/corner")
    del file[f"{DETECTOR}/axes/two_theta"]
    log = group(file, f"{DETECTOR}/axes/two_theta", "NXlog")
    log.attrs.update(transformation_type="rotation", vector=[0, 1, 0], depends_on=".")
    add(log, "value", [30.0], "deg")


def in_a_coordinate_system(file):
    arm(file, "/entry/system")
    module(file, f"/{DETECTOR}/axes/corner")
    file[f"{DETECTOR}/axes/two_theta"][()] = -60
    group(file, "entry/system", "NXcoordinate_system").update(
        x=[0, 0, -1.0], y=[0, 1.0, 0], z=[1.0, 0, 0], depends_on="."
    )


def on_a_bare_direction(file, value=1.0):
    arm(file, "beam")
    module(file, f"/{DETECTOR}/axes/corner")
    file.create_dataset(f"{DETECTOR}/axes/beam", data=value).attrs.update(vector=[0, 0, 1], depends_on=".")


def on_a_direction_with_no_value(file):
    on_a_bare_direction(file, np.nan)


@pytest.mark.parametrize(
    "change",
    [
        arm,
        rotation_alone,
        dectris,
        steps_on_nothing,
        logged_angle,
        in_a_coordinate_system,
        on_a_bare_direction,
        on_a_direction_with_no_value,
    ],
)
def test_the_arms_angle_is_kept_however_the_chain_is_written(master, turns, change):
    np.testing.assert_allclose(opened(master(change), **turns).detector.vectors, ON_ARM, atol=1e-9)


def test_a_chain_that_cannot_be_followed_stops_the_run(master, turns):
    assert "depends on lost, which is missing" in refusal(master(lambda file: arm(file, "lost")), **turns)
    unset = FLAT | {"detector_distance": (0.0, "m")}
    assert "is turned from the beam" in refusal(master(rotation_alone, geometry=unset), **turns)


def test_an_angle_outside_any_chain_is_named(master, turns):
    notes = opened(master(lambda file: add(file, f"{DETECTOR}/two_theta", 30.0, "deg")), **turns).notes
    assert any("two_theta is not applied" in note for note in notes)


def placed(file, name, first, **fields):
    move(file, f"{DETECTOR}/axes/{name}", 1.0, "m", "translation", CORNER - x.PIXEL_M * np.r_[first[::-1], 0])
    module(file, f"/{DETECTOR}/axes/{name}", name, **fields)


def test_a_lone_module_starts_at_its_origin(master, turns):
    shots = opened(
        master(lambda file: placed(file, "a", [2, 3], data_origin=[2, 3], data_size=[9, 11])), **turns
    )
    good = shots.detector.good.reshape(x.SHAPE)
    assert good[2:, 3:].all() and good.sum() == 99
    np.testing.assert_allclose(shots.detector.vectors[good.ravel()], x.VECTORS[good.ravel()], atol=1e-9)


def test_modules_may_be_interleaved_by_a_stride(master, turns):
    def change(file):
        for k in (0, 1):
            placed(file, f"m{k}", [0, k - 0.5], data_origin=[0, k], data_size=[11, 7], data_stride=[1, 2])

    np.testing.assert_allclose(opened(master(change), **turns).detector.vectors, x.VECTORS, atol=1e-9)


def in_place(file, frames):
    for name in list(file["entry/data"]):
        del file["entry/data"][name]
    file["entry/data/data"] = frames


@pytest.mark.parametrize("count", [1, 2])
def test_a_threshold_has_its_own_frames_and_mask(master, turns, count):
    names = ["threshold_1", "threshold_2"][:count]

    def change(file):
        in_place(file, np.stack([x.FRAMES, x.FRAMES // 2][:count], 1))
        file["entry/data/channel"] = names
        for k, name in enumerate(names):
            mask = (np.arange(154) == k).reshape(x.SHAPE) * np.uint32(2)
            group(file, f"{DETECTOR}/{name}_channel", "NXdetector_channel")["pixel_mask"] = mask

    path = master(change)
    for k, wanted in enumerate([{}, {"channel": "threshold_2"}][:count]):
        values = np.where(np.arange(154) == k, np.nan, x.PHOTONS // (k + 1))
        assert_is_the_experiment(opened(path, **turns, **wanted), values=values)
    assert "among: threshold_1" in refusal(path, **turns, channel="other")


def test_a_further_axis_that_nothing_explains_is_refused(master, turns):
    path = master(lambda file: in_place(file, np.stack([x.FRAMES] * 2, 1)))
    assert "the place of each pixel" in refusal(path, **turns)


@pytest.mark.parametrize("gains", [10, np.arange(10, 17)[:, None, None]], ids=["one", "by frame"])
def test_the_offset_is_added_and_the_scaling_factor_applied(master, turns, gains):
    fields = {"data_offset": -400, "data_scaling_factor": 1 / np.squeeze(gains)}
    shots = opened(
        master(lambda file: file["entry/data"].update(fields), frames=x.FRAMES * gains + 400), **turns
    )
    assert_is_the_experiment(shots)
    assert shots.quantity == "counts"


def test_values_under_an_underload_of_zero_are_left_out(master, turns):
    values = np.where(x.PHOTONS == 3, -np.arange(1, 155), x.PHOTONS)

    def change(file):
        in_place(file, values.reshape(x.FRAMES.shape))
        file[f"{DETECTOR}/underload_value"] = 0

    assert_is_the_experiment(opened(master(change), **turns), values=np.where(values < 0, np.nan, values))


@pytest.mark.parametrize("is_applied", [False, True])
def test_a_flat_field_that_was_not_applied_divides_the_response(master, turns, is_applied):
    flat = np.random.default_rng(0).uniform(0.8, 1.2, x.SHAPE)
    path = master(lambda file: file[DETECTOR].update(flatfield=flat, flatfield_applied=is_applied))
    assert_is_the_experiment(opened(path, **turns), response=x.RESPONSE / (1 if is_applied else flat.ravel()))


@pytest.mark.parametrize("channels", [4, 7])
def test_a_spectrum_gives_its_mean_wavelength(master, turns, channels):
    weights = np.arange(1.0, channels + 1)
    offsets = 0.01 * (weights - np.average(weights, weights=weights))

    def change(file):
        del file[f"{BEAM}/incident_wavelength"]
        add(file, f"{BEAM}/incident_wavelength", x.WAVELENGTH + offsets, "angstrom")
        file[f"{BEAM}/incident_wavelength_weights"] = weights

    assert_is_the_experiment(opened(master(change), **turns))


def test_an_attenuator_that_changes_gives_the_frames_scales(master, turns):
    shares = np.array([1, 1, 0.1, 0.01, 0.1, 1, 1])
    path = master(
        lambda file: group(file, "entry/instrument/a", "NXattenuator").update(attenuator_transmission=shares)
    )
    scales = np.concatenate([batch.scales for batch in opened(path, **turns).batches(0, 7)])
    np.testing.assert_allclose(scales / scales[0], shares)


def test_a_collection_that_was_stopped_early_gives_the_frames_that_it_took(master, tmp_path):
    def change(file):
        move(file, "entry/sample/omega", ANGLES, "deg", "rotation", [0, 1, 0])
        file["entry/sample/depends_on"] = "omega"

    path = master(change)
    (tmp_path / "a_data_3.h5").unlink()
    shots = opened(path)
    vectors, values, _ = readings(shots)
    np.testing.assert_allclose(
        vectors, x.VECTORS @ Rotation.from_euler("y", ANGLES[:6, None], degrees=True).as_matrix(), atol=1e-9
    )
    np.testing.assert_array_equal(values, x.PHOTONS[:6])
    assert any("The last 1 of 3 data files are missing" in note for note in shots.notes)


def test_links_and_virtual_sources_are_read_whole_though_they_cannot_be_locked(master, tmp_path, turns):
    source = x.write_hdf5(tmp_path / "source.h5", {"data": x.FRAMES[6:].astype("u4")})

    def change(file):
        layout = h5py.VirtualLayout((1, *x.SHAPE), "u4")
        layout[:] = h5py.VirtualSource(source, "data", layout.shape)
        del file["entry/data/data_000003"]
        file.create_virtual_dataset("entry/data/data_000003", layout)

    words = ["merge", master(change), "--orientations", turns["orientations"], "--size", 20]
    words += ["--set", "read.hits=false", "--set", "data.check_size=false", "--set", "shots.cycles=0"]
    with open(source) as one, open(tmp_path / "a_data_2.h5") as other:
        for file in (one, other):
            fcntl.flock(file, fcntl.LOCK_EX)
        done = speden(*words, "--out", tmp_path / "locked.h5")
    assert done.returncode == 0, done.stderr
    assert speden(*words, "--out", tmp_path / "free.h5").returncode == 0
    with h5py.File(tmp_path / "locked.h5") as locked, h5py.File(tmp_path / "free.h5") as free:
        np.testing.assert_array_equal(locked["intensity"], free["intensity"])
