"""Stored values that are no measurements are left out, and nothing else is."""

import numpy as np
import pytest

from speden_hpc.io.frames.calibrate import screening
from tests.support import bright
from tests.support import experiment as x
from tests.support.bright import BEAMSTOP, GAP, opened
from tests.support.experiment import readings

FRAMES = bright.counted(bright.expected(12, 1e6))


def values(shots):
    return readings(shots)[1].reshape(-1, *bright.SHAPE)


def said(shots, words):
    return any(words in note for note in shots.notes)


@pytest.mark.parametrize(
    ("dtype", "flag"),
    [
        ("u4", 2**32 - 1),
        ("u4", 2**32 - 2),
        ("u2", 65535),
        (">i4", 2**31 - 1),
        ("i4", -(2**31)),
        ("i4", -1),
        ("f4", -2),
        ("f4", 2**32 - 1),
        ("i4", 2**20 - 1),
        ("f8", 65535),
    ],
)
@pytest.mark.parametrize("chosen", [slice(None), 0])
def test_a_gap_that_holds_a_flag_is_left_out_and_named(dtype, flag, chosen):
    shots = opened(np.where(GAP, np.array(flag).astype(dtype), FRAMES).astype(dtype)[chosen])
    np.testing.assert_array_equal(values(shots).squeeze(), np.where(GAP, np.nan, FRAMES)[chosen])
    np.testing.assert_array_equal(shots.detector.good, ~GAP.ravel())
    assert shots.quantity == "counts" and said(shots, "104 pixels hold it (data.flag_values)")


def test_an_overflow_is_missing_from_its_own_frame_only():
    frames = FRAMES.astype("u2")
    frames[5, 20, 20] = 65535
    assert np.argwhere(np.isnan(values(opened(frames)))).tolist() == [[5, 20, 20]]


def test_noise_about_zero_stays_and_a_flag_far_below_it_goes():
    for spread in (0.6, 30):
        noisy = FRAMES + np.random.default_rng(0).normal(0, spread, FRAMES.shape).round()
        np.testing.assert_array_equal(values(opened(noisy)), noisy)
        np.testing.assert_array_equal(values(opened(noisy[0]))[0], noisy[0])
    np.testing.assert_array_equal(values(opened(np.where(GAP, -9999, noisy))), np.where(GAP, np.nan, noisy))


def test_the_setting_names_the_flags_or_says_that_there_are_none():
    frames = np.where(GAP, 65535, FRAMES).astype("u2")
    np.testing.assert_array_equal(values(opened(frames, flag_values="none")), frames)
    np.testing.assert_array_equal(np.isnan(values(opened(frames, flag_values=7))), frames == 7)


@pytest.mark.parametrize(
    ("dtype", "fill"), [("u2", 65535), ("i4", 0), ("i4", -1), ("f4", 7.5), ("f4", np.nan)]
)
def test_filler_frames_are_dropped_with_their_orientations(tmp_path, dtype, fill):
    frames = (x.FRAMES + 1).astype(dtype)
    frames[[2, 6]] = fill
    path = x.write_cxi(tmp_path / "a", {"data": frames})
    shots = x.opened(path)
    x.assert_is_the_experiment(shots, [0, 1, 3, 4, 5], x.PHOTONS + 1)
    assert shots.numbers.tolist() == [0, 1, 3, 4, 5] and said(shots, "shots 2, 6 (data.keep_filler_frames)")
    assert x.opened(path, keep_filler_frames=True).count == 7


def test_a_filler_that_opening_did_not_see_gives_no_values(monkeypatch):
    monkeypatch.setattr(screening, "SCREENED_VALUES", 0)
    frames = FRAMES.copy()
    frames[1] = 0
    np.testing.assert_array_equal(np.isnan(values(opened(frames))).all((1, 2)), np.arange(12) == 1)
    frames[-1] = 0  # one that is seen has all frames searched
    assert opened(frames).numbers.tolist() == [0, *range(2, 11)]


@pytest.mark.parametrize("convert", [lambda f: f, lambda f: f * 37.5, lambda f: f + 1000])
def test_a_gap_a_beamstop_and_a_dead_pixel_of_zeros_are_left_out(convert):
    dead = GAP | BEAMSTOP | ((bright.ROWS == 18) & (bright.COLUMNS == 22))
    frames = np.where(dead, 0, convert(FRAMES))
    shots = opened(frames)
    np.testing.assert_array_equal(shots.detector.good, ~dead.ravel())
    assert said(shots, f"Left out {dead.sum()} pixels that are always zero")
    assert opened(frames, zeros="measured").detector.good.all()


def test_a_gap_is_followed_into_the_faint_part_of_one_pattern_whose_other_zeros_stay():
    pattern = bright.counted(bright.expected(1, 1e5, b_factor=400))[0]
    assert np.mean(pattern == 0) > 0.3
    shots = opened(np.where(GAP | BEAMSTOP, 0, pattern))
    left_out = ~shots.detector.good.reshape(bright.SHAPE)
    assert left_out[GAP | BEAMSTOP].all() and left_out[~(GAP | BEAMSTOP)].sum() <= 10


@pytest.mark.parametrize(
    "means",
    [
        bright.expected(100, 3),
        bright.expected(40, 300, b_factor=600),
        bright.expected(3, 1e8, b_factor=1000),
        bright.expected(1, 1e7, b_factor=600),
        bright.sphere(20, 1e6),
        bright.sphere(20, 1e8),
        bright.expected(30, 30) + 500 * ((bright.ROWS == 5) & (bright.COLUMNS == 5)),
    ],
    ids=["sparse", "weak", "steep", "one", "sphere", "bright sphere", "hot pixel"],
)
def test_zeros_that_the_particle_leaves_are_measurements(means):
    frames = bright.counted(means)
    assert (frames == 0).any()
    np.testing.assert_array_equal(values(opened(frames)), frames)


def test_the_minima_of_a_cube_stay_in_its_volume_and_a_gap_through_all_planes_goes():
    factors = np.sinc(np.arange(-16, 17) / 4) ** 2
    volume = bright.counted(1e6 * factors[:, None, None] * factors[:, None] * factors)
    volume[:, 21:23] = 0
    missing = np.isnan(readings(opened(volume, layout="volume", centre=None))[1]).reshape(volume.shape)
    assert missing[:, 21:23].all() and not missing[:, :19].any()


def test_blank_shots_stay_where_they_are_plausible():
    sparse = bright.counted(bright.expected(20, 100))
    sparse[3] = 0
    stray = bright.counted(bright.expected(12, 1e6) * (np.arange(12) != 3)[:, None, None] + 0.01)
    for frames in (sparse, stray):
        np.testing.assert_array_equal(values(opened(frames)), frames)


def test_every_zero_may_be_declared_missing():
    np.testing.assert_array_equal(np.isnan(values(opened(FRAMES, zeros="missing"))), FRAMES == 0)
