import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.io.scan.peak import blocks_of, even_background, find_peak
from speden_hpc.io.scan.spots import find_spots
from tests.support import scans as x


def opened(tmp_path, frames, *more, **settings):
    return x.opened(x.saved(tmp_path / "scan_7.npy", frames), *more, **settings)


def test_a_clean_scan_loses_no_pixel_and_gets_no_background(tmp_path):
    shots = opened(tmp_path, x.counts())
    np.testing.assert_array_equal(x.gathered(shots)[0], x.counts())
    assert shots.detector.background is None


@pytest.mark.parametrize("multiplies", [False, True])
def test_flat_field_and_monitor_go_into_the_exposure_and_leave_the_counts(tmp_path, multiplies):
    rng = np.random.default_rng(1)
    whole = rng.uniform(0.7, 1.3, (60, 60))
    whole[12, 7] = 0.01
    monitor = rng.uniform(500, 1500, 33)
    factor = monitor[:, None, None] / 1000 * whole[10:54, 4:52]
    frames = x.counts(factor=factor)
    flat = x.saved(tmp_path / "flat.npy", 1 / whole if multiplies else 9000 * whole)
    settings = {"scan.flat": flat, "scan.flat_multiplies": multiplies, "scan.region": "10,4"}
    settings |= {"scan.monitor": "Ion chamber", "scan.sample": "Theta:y", "data.polarisation": "none"}
    shots = opened(tmp_path, frames, x.write_spec(tmp_path / "a", monitor=monitor), **settings, **x.GEOMETRY)
    values, _, exposures = x.gathered(shots)
    known = np.isfinite(values)
    assert np.argwhere(~known.all(0)).tolist() == [[2, 3]]
    np.testing.assert_array_equal(values[known], frames[known])
    ratios = (exposures / factor)[known]
    np.testing.assert_allclose(ratios, ratios.mean(), rtol=1e-4)
    assert np.abs((shots.bragg_vector - x.BRAGG) * x.EDGES).max() < 0.03


def test_a_monitor_file_gives_the_scales_and_a_frame_with_no_beam_is_named(tmp_path):
    monitor = np.linspace(0, 2, 33)
    settings = {"scan.monitor_file": x.saved(tmp_path / "monitor.npy", monitor)}
    with pytest.raises(InputError, match="is 0 at frame 0"):
        opened(tmp_path, x.counts(), **settings)
    exposures = x.gathered(opened(tmp_path, x.counts(), data__shots="1:", **settings))[2]
    np.testing.assert_allclose(exposures[:, 0, 0], monitor[1:] / monitor[1:].mean())


def test_the_pedestal_of_a_ccd_is_subtracted(tmp_path):
    dark = np.random.default_rng(0).integers(90, 110, x.SHAPE)
    shots = opened(tmp_path, x.counts() + dark, data__dark=x.saved(tmp_path / "dark.npy", dark))
    np.testing.assert_array_equal(x.gathered(shots)[0], x.counts())


def test_a_field_of_the_whole_detector_needs_the_frames_place(tmp_path):
    with pytest.raises(InputError, match=r"scan\.region"):
        opened(tmp_path, x.counts(), scan__flat=x.saved(tmp_path / "flat.npy", np.ones((60, 60))))


def test_hot_pixels_brighter_than_the_peak_are_left_out(tmp_path):
    frames = x.counts()
    frames[:, 5, 40:42] += np.random.default_rng(0).poisson(2e5, (33, 2))
    frames[3, 21, 24] += 3000
    values, vectors, _ = x.gathered(opened(tmp_path, frames))
    assert np.isnan(values[:, 5, 40:42]).all() and np.isnan(values[3, 21, 24])
    assert np.isnan(values).sum() == 2 * 33 + 1
    assert np.abs(vectors[16, 22, 23, :2]).max() < 0.05 / 44
    assert np.isfinite(x.gathered(opened(tmp_path, frames, scan__find_hot_pixels=False))[0][3, 21, 24])


def test_a_gap_that_is_stored_as_zeros_is_left_out(tmp_path):
    frames = x.counts()
    frames[:, :, 27:30] = 0
    missing = np.isnan(x.gathered(opened(tmp_path, frames))[0])
    assert missing[:, :, 27:30].all() and missing.sum() == missing[:, :, 27:30].size


def test_normalised_counts_become_photons_again(tmp_path):
    frames = x.counts(factor=0.02)
    shots = opened(tmp_path, frames * np.linspace(3.3e-3, 3.4e-3, 33)[:, None, None])
    assert shots.quantity == "counts"
    np.testing.assert_allclose(x.gathered(shots)[0], frames, rtol=0.03)


def test_a_window_is_cut_round_the_peak_that_is_asked_for(tmp_path):
    wide = np.concatenate([x.counts(factor=0.1), x.counts()], axis=2)
    for peak, frames in (("auto", x.counts()), ("22,23", x.counts(factor=0.1))):
        values = x.gathered(opened(tmp_path, wide, scan__crop=10, scan__peak=peak))[0]
        np.testing.assert_array_equal(values, frames[:, 12:33, 13:34])


def test_given_boxes_are_numbered_as_the_stored_frames_are(tmp_path):
    settings = {"scan.spots": [[4, 5, 14, 15, 20, 20]], "data.shots": "2:", "scan.crop": 10}
    values = x.gathered(opened(tmp_path, x.counts(), **settings))[0]
    assert np.argwhere(np.isnan(values)).tolist() == [[2, 2, 7], [2, 3, 7], [3, 2, 7], [3, 3, 7]]


def wide_scan(background=0.0, spot=0.0):
    """A box with 2.5 pixels to a fringe, out to 14 fringes, and perhaps another crystal's spot."""
    places = np.moveaxis(np.indices((70, 70, 70)), 0, -1)
    mean = 1e5 * np.prod(np.sinc((places - 34.6) / 2.5), axis=-1) ** 2
    mean += background + spot * np.exp(-np.square(places - [55, 15, 48]).sum(-1) / 8)
    return np.random.default_rng(0).poisson(mean).astype(np.float32)


def test_another_crystals_spot_is_left_out_and_the_streaks_are_kept(tmp_path):
    clean = wide_scan()
    assert not find_spots(blocks_of(clean, find_peak(clean)), True)
    shots = opened(tmp_path, wide_scan(spot=200))
    values = x.gathered(shots)[0]
    assert np.nansum(values[45:65, 5:25, 40:58]) < 0.02 * wide_scan(spot=200)[45:65, 5:25, 40:58].sum()
    assert np.isnan(values).mean() < 0.01
    assert any("1 spot of other crystals" in note for note in shots.notes)


@pytest.mark.parametrize("level", [0.0, 0.05, 2.0])
def test_an_even_background_is_measured_between_the_streaks(level):
    values = wide_scan(background=level)
    assert even_background(blocks_of(values, find_peak(values))) == pytest.approx(level, rel=0.2)


@pytest.mark.parametrize("frames", [np.ones((3, 20, 20)), np.zeros((9, 20, 20)), np.ones((9, 2, 20, 20))])
def test_what_is_no_scan_is_refused(tmp_path, frames):
    with pytest.raises(InputError):
        opened(tmp_path, frames)


def test_the_parts_of_a_scan_keep_their_own_gains_and_a_misspelt_name_is_refused(tmp_path):
    parts = [
        x.saved(tmp_path / name, frames)
        for name, frames in (("a.npy", x.counts()[:16]), ("b.npy", 4 * x.counts()[16:]))
    ]
    shots = x.opened(*parts, scan__several=False, data__by_file=[{"name": "b.npy", "gain": 4}])
    np.testing.assert_array_equal(x.gathered(shots)[0], x.counts())
    with pytest.raises(InputError, match=r"data\.by_file names c\.npy"):
        x.opened(*parts, data__by_file=[{"name": "c.npy", "gain": 4}])
