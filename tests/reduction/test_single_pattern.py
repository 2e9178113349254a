import numpy as np
import pytest

from speden_hpc.parallel.team import Team
from speden_hpc.reduction.ccd_noise import ccd_noise
from speden_hpc.reduction.reduce import reduce
from speden_hpc.reduction.single_pattern import UNCALIBRATED, calibrated
from speden_hpc.run.runfile import load_settings
from speden_hpc.runtime.store import Store
from tests.support import patterns

EXPECTED = patterns.intensity(2e5)
OVERSAMPLING = patterns.SIDE / patterns.SIZE
SETTINGS = load_settings([], {"size": patterns.SIZE})


def test_gain_offsets_and_read_noise_are_found_in_spite_of_hot_pixels():
    frame = patterns.on_ccd(EXPECTED)
    frame[5::37, 7::41] = 60_000
    noise = ccd_noise(frame, OVERSAMPLING)
    assert noise.gain == pytest.approx(patterns.GAIN, rel=0.15)  # it scatters by 4 % on a frame so small
    found, true = noise.offset_picture(frame.shape), np.kron(patterns.OFFSETS, np.ones((64, 64)))
    np.testing.assert_allclose(found, true, atol=0.2 * patterns.GAIN)
    faint_light = (found - true).mean()
    expected = patterns.READ_NOISE**2 + patterns.GAIN * faint_light
    assert noise.floor_variance == pytest.approx(expected, rel=0.2)


def test_offsets_are_found_on_strips_that_are_no_quadrants():
    strips = np.repeat([20.0, 45.0, 30.0], [30, 65, 33])
    frame = patterns.on_ccd(EXPECTED) - np.kron(patterns.OFFSETS, np.ones((64, 64))) + strips
    found = ccd_noise(frame, OVERSAMPLING).offset_picture(frame.shape)
    # The middle strip has less of the dark rim, so its darkest places hold up to half a photon.
    np.testing.assert_allclose(found, np.broadcast_to(strips, frame.shape), atol=0.5 * patterns.GAIN)


@pytest.mark.mpi
@pytest.mark.parametrize("whole_numbers", [False, True])
def test_a_ccd_frame_gets_the_signal_and_the_variance_of_its_photons(team, whole_numbers):
    frame = patterns.on_ccd(EXPECTED)
    shots, photon = calibrated(
        team, patterns.pattern_shots(np.rint(frame) if whole_numbers else frame), SETTINGS
    )
    batch = next(shots.batches(0, 1))
    good = batch.detector.good & np.isfinite(EXPECTED.ravel())
    model = patterns.GAIN * EXPECTED.ravel()[good] + batch.detector.background[good]
    errors = (batch.frames[0, good] - model) / np.sqrt(model * photon)
    assert abs(errors.mean()) < 0.1
    assert errors.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "frame",
    [
        EXPECTED,
        patterns.counted(EXPECTED),
        patterns.counted(100 * EXPECTED + 20),
        patterns.on_ccd(0 * EXPECTED),
    ],
    ids=["no noise", "counts", "bright counts", "no photons"],
)
def test_other_frames_are_left_as_they_are(frame):
    shots = patterns.pattern_shots(frame)
    assert calibrated(Team(), shots, SETTINGS) == (shots, None)


def test_a_run_of_the_first_release_resumes_on_the_values_that_it_began_with():
    shots, store = patterns.pattern_shots(patterns.on_ccd(EXPECTED)), Store(Team())
    assert reduce(Team(), shots, SETTINGS)[0].about.counts
    store.keep(UNCALIBRATED, True)
    assert not reduce(Team(), shots, SETTINGS, store)[0].about.counts
