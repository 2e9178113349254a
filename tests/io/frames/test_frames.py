"""Raw frames, with the geometry and the corrections in the settings; and frames from memory."""

import subprocess
import sys

import numpy as np
import pytest
import tifffile
from pydantic import ValidationError
from scipy.spatial.transform import Rotation

from speden_hpc.base.errors import InputError
from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.settings.data import DataSettings
from tests.support import experiment as x
from tests.support.commands import environment
from tests.support.experiment import assert_is_the_experiment, opened, readings, refusal, saved


@pytest.fixture
def settings(tmp_path):
    return x.CAMERA | {"orientations": saved(tmp_path / "turns.npy", x.QUATERNIONS)}


def test_dark_threshold_and_gain_recover_the_photons(tmp_path, settings):
    rng = np.random.default_rng(0)
    dark = rng.uniform(900, 1100, x.SHAPE)
    path = saved(tmp_path / "a.npy", x.FRAMES * 130 + dark + rng.uniform(-40, 40, x.FRAMES.shape))
    settings |= {"dark": saved(tmp_path / "dark.npy", dark), "gain": 130}
    shots = opened(path, **settings, threshold=50)
    assert_is_the_experiment(shots)
    assert shots.quantity == "counts"
    unrounded = opened(path, **settings)
    assert unrounded.quantity == "intensity"
    np.testing.assert_allclose(readings(unrounded)[1], (np.load(path) - dark).reshape(7, -1) / 130, rtol=1e-5)


def test_negative_values_stay_and_infinities_are_missing(tmp_path, settings):
    frames, expected = x.PHOTONS - 0.5, x.PHOTONS - 0.5
    frames[3, :3], expected[3, :3] = (np.inf, -np.inf, np.nan), np.nan
    path = saved(tmp_path / "a.npy", frames.reshape(x.FRAMES.shape))
    assert_is_the_experiment(opened(path, **settings), values=expected)
    assert_is_the_experiment(opened(path, **settings, threshold=1), values=expected * (frames >= 1))


@pytest.mark.parametrize(
    ("frames", "quantity"),
    [
        (x.FRAMES * 1.0, "counts"),
        (x.FRAMES - 1, "intensity"),
        (x.FRAMES / 2, "intensity"),
        (x.FRAMES * 50, "intensity"),
    ],
)
def test_values_are_counts_only_if_they_can_be_photons(tmp_path, settings, frames, quantity):
    assert opened(saved(tmp_path / "a.npy", frames), **settings).quantity == quantity


def test_a_fraction_outside_the_sample_is_not_passed_off_as_a_count():
    frames = np.tile(x.PHOTONS[0] * 1.0, (100, 1))
    frames[1, 5] = 0.5
    shots = shots_from_arrays(frames, vectors=x.VECTORS, orientations=np.tile([1, 0, 0, 0], (100, 1)))
    with pytest.raises(InputError, match=r"shot 1: 0\.5 is not a photon count"):
        readings(shots)


@pytest.mark.parametrize("factor", [1e-60, 1e60])
def test_values_beyond_single_precision_keep_their_ratios(tmp_path, settings, factor):
    values = readings(opened(saved(tmp_path / "a.npy", x.FRAMES * factor), **settings))[1]
    np.testing.assert_allclose(values / values.max(), x.PHOTONS / x.PHOTONS.max(), rtol=1e-6)


def test_one_pixel_of_junk_does_not_set_the_scale(tmp_path, settings):
    frames = x.PHOTONS + 0.5
    frames[2, 9] = 1e300
    shots = opened(saved(tmp_path / "a.npy", frames.reshape(x.FRAMES.shape)), **settings)
    assert_is_the_experiment(shots, values=np.where(frames < 1e300, frames, np.nan))


def test_a_background_goes_to_the_model_and_leaves_the_counts(tmp_path, settings):
    path, level = saved(tmp_path / "a.npy", x.FRAMES), np.linspace(0, 1, 154)
    for given, expected in [(saved(tmp_path / "b.npy", level.reshape(x.SHAPE)), level), (2, 2)]:
        shots = opened(path, **settings, background=given)
        assert_is_the_experiment(shots)
        np.testing.assert_array_equal(shots.detector.background, expected)


def test_a_background_for_only_some_shots_is_refused_with_advice_that_works(tmp_path, settings):
    path = saved(tmp_path / "a.npy", x.FRAMES)
    message = refusal(path, **settings, background=saved(tmp_path / "c.npy", x.FRAMES[:5]))
    assert "is 5 × 11 × 14, but the data are 7 frames of 11 × 14.\nGive one array for all frames" in message
    assert "Transpose it" in refusal(path, **settings, background=saved(tmp_path / "b.npy", x.FRAMES[0].T))


def test_a_mask_of_either_polarity_and_rectangles_exclude_the_same_pixels(tmp_path, settings):
    bad, path = np.zeros(x.SHAPE, bool), saved(tmp_path / "a.npy", x.FRAMES)
    bad[2:5, 6:12] = bad[10, 0] = True
    for masking in (
        {"mask": saved(tmp_path / "bad.npy", bad * 512)},
        {"mask": saved(tmp_path / "good.npy", ~bad)},
        {"mask_rectangles": [[2, 4, 6, 11], [10, 10, 0, 0]]},
    ):
        np.testing.assert_array_equal(opened(path, **settings, **masking).detector.good, ~bad.ravel())
    shots = opened(path, **settings, mask=tmp_path / "bad.npy", mask_marks="good")
    np.testing.assert_array_equal(shots.detector.good, bad.ravel())
    half = saved(tmp_path / "half.npy", np.arange(154).reshape(x.SHAPE) < 90)
    assert "data.mask_marks" in refusal(path, **settings, mask=half)
    assert "outside the 11 × 14" in refusal(path, **settings, mask_rectangles=[[11, 12, 0, 1]])


def test_a_mask_for_each_shot_is_numbered_through_all_files(tmp_path, settings):
    files = [saved(tmp_path / "a.npy", x.FRAMES[:6]), saved(tmp_path / "b.npy", x.FRAMES[6])]
    bad = np.random.default_rng(0).random(x.FRAMES.shape) < 0.1
    shots = opened(*files, **settings, mask=saved(tmp_path / "m.npy", bad))
    assert_is_the_experiment(shots, values=np.where(bad, np.nan, x.FRAMES).reshape(7, -1))


@pytest.mark.parametrize("sparse", [False, True])
def test_binning_adds_up_the_good_pixels_of_each_square(tmp_path, sparse):
    def binned(values):
        kept = np.where(good, values.reshape(-1, *x.SHAPE), 0)
        return np.pad(kept, [(0, 0), (0, 1), (0, 1)]).reshape(-1, 4, 3, 5, 3).sum((2, 4)).reshape(-1, 20)

    good = np.ones(x.SHAPE, bool)
    good[:4, :3] = False
    path, settings = x.write_dragonfly(tmp_path) if sparse else (x.write_cxi(tmp_path / "a"), {})
    shots = opened(path, **settings, binning=3, mask_rectangles=[[0, 3, 0, 2]], background=0.5)
    _, values, responses = readings(shots)
    weights = binned(x.RESPONSE)[0, 1:]
    assert np.isnan(values[:, 0]).all()
    np.testing.assert_array_equal(values[:, 1:], binned(x.PHOTONS)[:, 1:])
    np.testing.assert_allclose(responses[0, 1:], weights / weights.max())
    np.testing.assert_allclose(
        shots.detector.vectors[1:], (binned(x.VECTORS.T * x.RESPONSE)[:, 1:] / weights).T
    )
    np.testing.assert_allclose(shots.detector.background, binned(np.full(154, 0.5))[0])


@pytest.mark.parametrize(
    ("axis", "direction"), [("y", [0, 1, 0]), ("-x", [-1, 0, 0]), ("3,4,0", [0.6, 0.8, 0])]
)
def test_a_series_of_tiff_files_turns_about_its_axis(tmp_path, axis, direction):
    angles = np.linspace(-70, 70, 7)
    np.savetxt(tmp_path / "angles", angles)
    for shot, frame in enumerate(x.FRAMES):
        tifffile.imwrite(tmp_path / f"{shot}.tif", frame)
    turns = Rotation.from_rotvec(np.outer(angles, direction), degrees=True)
    for given in (tmp_path / "angles", angles.tolist()):
        vectors, values, _ = readings(
            opened(*sorted(tmp_path.glob("*.tif")), **x.CAMERA, angles=given, axis=axis)
        )
        np.testing.assert_allclose(vectors, [turn.inv().apply(x.VECTORS) for turn in turns], atol=1e-9)
        np.testing.assert_array_equal(values, x.PHOTONS)


def wide_frames(centre):
    rows, columns = np.indices((60, 70))
    flat = np.stack([centre[1] - columns, centre[0] - rows, 0 * rows], axis=-1) / 100
    return np.array([x.intensity(flat @ turn) for turn in x.TURNS.as_matrix()])


def test_frames_with_no_centre_get_one_from_their_symmetry(tmp_path, settings):
    path = saved(tmp_path / "a.npy", wide_frames((25.5, 38)))
    found, given = (opened(path, **settings | {"centre": centre}) for centre in (None, "25.5,38"))
    np.testing.assert_array_equal(found.detector.vectors, given.detector.vectors)


def test_a_header_that_misplaces_the_beam_draws_a_note(tmp_path):
    for column, doubted in [(38, False), (33, True)]:
        corner = [(column + 0.5) * x.PIXEL_M, 26 * x.PIXEL_M, x.DISTANCE_M]
        shots = opened(
            x.write_cxi(tmp_path / "a", {"data": wide_frames((25.5, 38)), "corner_position": corner})
        )
        assert any("symmetric about (25.5, 38)" in note for note in shots.notes) == doubted


def test_frames_without_orientations_open_only_for_inspection(tmp_path):
    path = saved(tmp_path / "a.npy", wide_frames((25.5, 38)))
    assert "--orientations" in refusal(path)
    shots = opened(path, need_orientations=False)
    assert (shots.layout, shots.count, shots.unit) == ("frames", 7, "pixel")
    np.testing.assert_array_equal(next(shots.batches(0, 7)).rotations, np.tile(np.eye(3), (7, 1, 1)))
    assert not shots.has_orientations and opened(x.write_cxi(tmp_path / "b")).has_orientations


def test_chosen_shots_keep_their_stored_numbers(tmp_path):
    shots = opened(x.write_cxi(tmp_path / "a"), shots="1,4:6")
    assert (shots.count, shots.numbers.tolist(), shots.stored_count) == (3, [1, 4, 5], 7)


@pytest.mark.parametrize("shots", ["7", "0:8", "3:3", "5:2"])
def test_shots_that_do_not_exist_are_refused(tmp_path, shots):
    assert "has shots 0 to 6" in refusal(x.write_cxi(tmp_path / "a"), shots=shots)


@pytest.mark.parametrize(
    "wrong",
    [
        {"shots": "-1"},
        {"shots": "::0"},
        {"distance": 0.5},
        {"axis": [0, 0, 0]},
        {"euler": "ZZY"},
        {"cell": [1, 2]},
    ],
)
def test_a_senseless_setting_is_refused(wrong):
    with pytest.raises(ValidationError):
        DataSettings(**wrong)


def test_settings_survive_being_written_and_read():
    settings = DataSettings(**x.CAMERA, shots=[1, 3], cell="6nm", axis="-x", angles=[1, 2], background=1)
    assert (settings.shots, settings.cell, settings.axis) == ("1,3", (60, 60, 60), (-1, 0, 0))
    assert DataSettings(**settings.model_dump(mode="json", exclude_none=True)) == settings


def test_missing_empty_and_unknown_files_are_refused(tmp_path):
    assert "No such file" in refusal(tmp_path / "a")
    assert "directory" in refusal(tmp_path)
    (tmp_path / "a").touch()
    assert "is empty" in refusal(tmp_path / "a")
    (tmp_path / "a").write_bytes(np.random.default_rng(0).bytes(5000))
    assert "format that is not known" in refusal(tmp_path / "a")


def test_cxi_and_dragonfly_are_read_without_scipy(tmp_path):
    photons, settings = x.write_dragonfly(tmp_path)
    paths, settings = (
        [str(x.write_cxi(tmp_path / "a")), str(photons)],
        {k: str(v) for k, v in settings.items()},
    )
    script = f"""
import sys
from speden_hpc.io.open_shots import DataSettings, open_shots
for path, settings in zip({paths}, [{{}}, {settings}]):
    list(open_shots([path], DataSettings(**settings)).batches(0, 7))
print(sorted({{"scipy", "numba", "tifffile", "gemmi"}} & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment())
    assert result.stdout.strip() == "[]", result.stderr


def test_arrays_in_memory_give_what_files_give_and_are_not_changed():
    frames = x.FRAMES.astype("f4")
    frames.flags.writeable = False
    options = DataSettings(**x.CAMERA)
    assert_is_the_experiment(shots_from_arrays(frames, orientations=x.TURNS.as_matrix(), options=options))
    shots = shots_from_arrays(
        np.ma.masked_greater(x.PHOTONS, 8),
        vectors=x.VECTORS,
        response=x.RESPONSE,
        orientations=x.QUATERNIONS,
        mask=np.arange(154) < 120,
        scales=np.arange(1, 8),
        sigmas=np.full(154, 2),
    )
    values = np.where((x.PHOTONS > 8) | (np.arange(154) < 120), np.nan, x.PHOTONS)
    assert_is_the_experiment(shots, values=values)
    batch = next(shots.batches(0, 7))
    np.testing.assert_allclose(batch.scales, np.arange(1, 8) / 4)
    np.testing.assert_array_equal(batch.sigmas, 2)


def test_one_array_in_memory_is_a_pattern_or_samples_in_three_dimensions():
    assert shots_from_arrays(wide_frames((25.5, 38))[0]).layout == "pattern"
    shots = shots_from_arrays(x.EXPECTED.ravel(), vectors=x.SAMPLED.reshape(-1, 3))
    np.testing.assert_array_equal(readings(shots)[0][0], x.SAMPLED.reshape(-1, 3))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"vectors": x.VECTORS[1:]}, "153 × 3"),
        ({"orientations": x.QUATERNIONS * (np.arange(7) != 2)[:, None]}, "shot 2"),
        ({"orientations": [[1, 0, 0, 0], [1]]}, "not an array"),
        ({"mask": np.zeros(5)}, "mask is 5"),
        ({"scales": [1, 2]}, "scales is 2"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        shots_from_arrays(x.PHOTONS, **{"vectors": x.VECTORS, "orientations": x.QUATERNIONS} | changes)
