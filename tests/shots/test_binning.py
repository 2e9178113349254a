from dataclasses import replace

import numpy as np

from speden_hpc.diffraction.shots import Batch, SparseFrames
from speden_hpc.shots.binning import BinnedShots
from tests.support import unoriented as made

CAMERA = made.detector(pixels_per_shannon=8)
USED = CAMERA.good & (np.linalg.norm(CAMERA.vectors, axis=1) <= made.S_MAX)
COUNTS = np.random.default_rng(0).poisson(0.2, (3, len(USED))).astype(np.float32)


def binned(*batch):
    shots = made.shots_of(CAMERA, COUNTS)
    shots = replace(shots, batches=lambda start, stop: iter([Batch(0, *batch, np.zeros((3, 3, 3)))]))
    source = made.binned(CAMERA, None, shots)
    return source.bins, source.held(np.arange(3))


def test_fine_pixels_are_binned_alike_from_sparse_and_dense_frames():
    bins, dense = binned(CAMERA, COUNTS)
    rows, pixels = np.nonzero(COUNTS)
    sparse = binned(CAMERA, SparseFrames(np.searchsorted(rows, np.arange(4)), pixels, COUNTS[rows, pixels]))[
        1
    ]
    assert len(bins.radii) < USED.sum() / 4
    np.testing.assert_array_equal(sparse.counts, dense.counts)
    np.testing.assert_allclose(dense.counts.sum(1), COUNTS[:, USED].sum(1))
    moments = (CAMERA.response * USED) @ CAMERA.vectors * made.SIZE
    np.testing.assert_allclose(bins.exposure @ bins.vectors, moments, atol=0.01)


def test_a_pixel_that_one_frame_lacks_takes_its_exposure_with_it():
    frames = np.tile(CAMERA.response, (3, 1))
    frames[1, ::3] = np.nan
    found = binned(CAMERA, frames)[1]
    np.testing.assert_allclose(found.counts, found.exposures, rtol=1e-6)
    assert found.exposures[1].sum() < 0.7 * found.exposures[0].sum()


def test_the_pixels_of_another_detector_go_to_the_bins_at_their_own_s():
    other = replace(CAMERA, vectors=CAMERA.vectors * [-1, 1, 1])
    bins, found = binned(other, np.tile(other.vectors[:, 0] * made.SIZE * other.response, (3, 1)))
    reached = found.exposures[0] > 0
    assert reached.mean() > 0.9
    assert (
        np.abs(found.counts[0, reached] / found.exposures[0, reached] - bins.vectors[reached, 0]).max()
        < 1 / 3
    )


def test_no_bin_mixes_pixels_of_two_sets():
    shots = made.shots_of(CAMERA, COUNTS)
    split = made.settings_and_split(shots, **{"validation.free_fraction": 0.2})[1]
    patches, places = split.patches(CAMERA.vectors)
    subsets = split.subsets(np.arange(3), places)[:, patches]
    source = BinnedShots(made.shots_of(CAMERA, (subsets >= 2) * 1.0), split, made.S_MAX)
    frames = source.held(np.arange(3))
    assert frames.counts.any()
    assert not frames.in_subset(source.bins)[0].any()
