import numpy as np
import pytest

from speden_hpc.hits.gain import find_comb, zero_peak
from tests.support import recorded
from tests.support.recorded import GOOD, SIDE

COUNTS = recorded.recorded(64, photons=800).counts


def counted_again(tmp_path, frames, **changes):
    found = recorded.found_in(recorded.write_run(tmp_path / "run.cxi", frames), **changes)
    photons = found.blocks.chosen(0, np.arange(len(frames)))
    dense = np.zeros((len(frames), GOOD.sum()))
    dense[np.repeat(np.arange(len(frames)), np.diff(photons.offsets)), photons.pixels] = photons.counts
    return dense, found.blocks.calibrations[0]


@pytest.mark.parametrize(
    ("gain", "noise", "rate", "rounded"),
    [
        (130, 18, 0.3, True),
        (6, 1.1, 0.003, False),
        (9, 1.4, 2.0, True),
        (3e-4, 2e-5, 0.05, False),
        (37, 0, 0.2, True),
    ],
)
def test_the_gain_is_found_whatever_the_unit_and_the_brightness(gain, noise, rate, rounded):
    rng = np.random.default_rng(0)
    values = gain * rng.poisson(rate * rng.exponential(size=400_000)) + noise * rng.normal(size=400_000)
    values = np.rint(values) if rounded else values
    zero, width = zero_peak(values)
    assert width == pytest.approx(noise, rel=0.12)
    assert find_comb(values - zero, width).gain == pytest.approx(gain, rel=0.03)


@pytest.mark.parametrize("kind", ["speckle", "noise", "both"])
def test_values_that_are_not_in_whole_photons_have_no_gain(kind):
    rng = np.random.default_rng(0)
    speckle, noise = rng.exponential(size=200_000) * rng.lognormal(0, 2, 200_000), rng.normal(size=200_000)
    values = {"speckle": speckle, "noise": noise, "both": speckle + noise}[kind]
    zero, width = zero_peak(values)
    assert find_comb(values - zero, width) is None


@pytest.mark.parametrize("flaw", ["none", "pedestal", "dark", "frame", "half rows", "columns"])
def test_photons_are_counted_through_offsets(tmp_path, flaw):
    rng = np.random.default_rng(1)
    offsets = {
        "none": 0,
        "pedestal": 1000,
        "dark": rng.normal(0, 16, (SIDE, SIDE)),
        "frame": rng.normal(0, 18, (64, 1, 1)),
        "half rows": rng.normal(0, 15, (64, SIDE, 2)).repeat(SIDE // 2, 2),
        "columns": rng.normal(0, 15, (64, 1, SIDE)),
    }[flaw]
    frames = np.rint(100 * COUNTS + rng.normal(0, 11, COUNTS.shape) + offsets).astype("i4")
    photons, calibration = counted_again(tmp_path, frames)
    assert calibration.gain == pytest.approx(100, rel=0.015)
    # Left alone, the last four offsets miscount about 1 % of the pixels.
    assert np.mean((photons != COUNTS[:, GOOD])[COUNTS[:, GOOD] < 10]) < 0.002


def test_a_saturated_pixel_is_missing(tmp_path):
    noisy = 100 * COUNTS + np.random.default_rng(1).normal(0, 11, COUNTS.shape)
    photons, _ = counted_again(tmp_path, np.minimum(noisy, 2650).astype("f4"))
    assert (COUNTS > 26).sum() > 10
    assert np.array_equal(np.isnan(photons), COUNTS[:, GOOD] > 26)


def test_a_typed_gain_is_kept_and_only_the_threshold_is_found(tmp_path):
    noisy = 100 * COUNTS + np.random.default_rng(1).normal(0, 11, COUNTS.shape)
    photons, calibration = counted_again(tmp_path, noisy.astype("f4"), **{"data.gain": 100})
    assert calibration.gain == 1
    assert np.mean(photons != COUNTS[:, GOOD]) < 1e-4
