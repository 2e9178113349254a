import numpy as np
import pytest

from tests.support import bright
from tests.support import experiment as x
from tests.support.experiment import opened, readings, refusal, saved, write_cxi

BAD = np.zeros(x.SHAPE, bool)
BAD[7:9] = True
FRAMES = bright.counted(bright.expected(7, 1e5))


def missing(shots):
    return np.isnan(readings(shots)[1])


def test_a_boolean_cxi_mask_may_be_true_at_the_good_pixels(tmp_path):
    for mask in (BAD, ~BAD):
        path = write_cxi(tmp_path / "a", {"mask": mask})
        np.testing.assert_array_equal(opened(path).detector.good, ~BAD.ravel())
    np.testing.assert_array_equal(opened(path, mask_marks="bad").detector.good, BAD.ravel())


def test_an_integer_cxi_mask_that_marks_most_pixels_is_settled_by_the_signal_or_the_user(tmp_path):
    mask = (~BAD).astype("u4")
    assert "data.mask_marks=good" in refusal(write_cxi(tmp_path / "a", {"mask": mask}))
    np.testing.assert_array_equal(opened(tmp_path / "a", mask_marks="good").detector.good, ~BAD.ravel())
    for good in (BAD, ~BAD):
        path = write_cxi(tmp_path / "a", {"mask": mask, "data": (x.FRAMES + 1) * good})
        np.testing.assert_array_equal(opened(path).detector.good, good.ravel())


def test_unknown_bits_exclude_pixels_that_read_wrongly_and_are_otherwise_named(tmp_path):
    rng = np.random.default_rng(0)
    mask = ((rng.random(FRAMES.shape) < 0.005) * rng.choice([1 << 8, 1 << 12, 1 << 13], FRAMES.shape)).astype(
        "u4"
    )
    path = write_cxi(tmp_path / "a", {"data": np.where(mask, 5000, FRAMES), "mask": mask})
    np.testing.assert_array_equal(missing(opened(path)), mask.reshape(7, -1) != 0)
    assert not missing(opened(path, mask_bits=0x69F)).any()
    shots = opened(write_cxi(tmp_path / "a", {"data": FRAMES, "mask": mask}))
    assert not missing(shots).any() and any("Bits 8, 12, 13 are set too" in note for note in shots.notes)


def test_any_bit_is_bad_in_the_european_xfels_files(tmp_path):
    mask = np.zeros(x.FRAMES.shape, "u4")
    mask[2, 0, :3] = 1 << 5, 1 << 12, 1 << 21
    virtual_cxi = write_cxi(tmp_path / "a", {"mask": mask, "entry_1/trainId": np.arange(7)})
    image = "INSTRUMENT/SPB_DET_AGIPD1M-1/DET/3CH0:xtdf/image"
    corrected = x.write_hdf5(tmp_path / "b", {f"{image}/data": x.FRAMES, f"{image}/mask": mask})
    for name in (virtual_cxi, f"{corrected}:/{image}/data"):
        shots = opened(name, **x.CAMERA, need_orientations=False)
        assert np.argwhere(missing(shots)).tolist() == [[2, 0], [2, 1], [2, 2]]


@pytest.mark.parametrize(("levels", "bad"), [([0, 1, 2], 2), ([0, 1], 1)])
def test_in_dragonflys_raw_mask_only_two_is_bad(tmp_path, levels, bad):
    mask = np.zeros(x.SHAPE, "u1")
    mask[: len(levels), 0] = levels
    mask.tofile(tmp_path / "mask.byt")
    shots = opened(write_cxi(tmp_path / "a"), mask=tmp_path / "mask.byt")
    np.testing.assert_array_equal(shots.detector.good, mask.ravel() != bad)


def test_a_mask_that_is_true_at_a_few_good_pixels_is_known_by_their_signal(tmp_path):
    path = write_cxi(tmp_path / "a", {"data": (x.FRAMES + 1) * BAD})
    shots = opened(path, mask=saved(tmp_path / "m.npy", BAD), zeros="measured")
    np.testing.assert_array_equal(shots.detector.good, BAD.ravel())
