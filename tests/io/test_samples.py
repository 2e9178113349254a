"""Files that other programs wrote."""

import h5py
import numpy as np
import pytest

from speden_hpc.io.files.hkl import read_reflections
from speden_hpc.io.sources.dragonfly.detector import read_detector
from tests.support.commands import SHARED, needs_shared
from tests.support.experiment import opened, readings, refusal

pytestmark = needs_shared
DATA = SHARED / "data"
DIMER = {
    "shots": 3,
    "threshold": 50,
    "mask": DATA / "measured/pr772/mask.npy",
    "mask_rectangles": [[95, 124, 118, 137], [120, 138, 119, 137]],
}
DRAGONFLY = {"detector": DATA / "simulated/dragonfly/detector.h5", "wavelength": 3}


def predicted(folder, vectors):
    truth = np.load(DATA / "simulated" / folder / "truth.npz")
    sums = np.exp(2j * np.pi * vectors @ truth["positions"].T) @ truth["electrons"]
    return np.abs(sums) ** 2 * np.exp(-truth["b_factor"] * (vectors**2).sum(-1) / 2)


def test_skopis_shots_fit_its_atoms_to_the_noise():
    vectors, values, responses = readings(opened(DATA / "simulated/skopi/shots.h5"), 0, 20)
    model = predicted("skopi", vectors) * responses
    model *= values.sum() / model.sum()
    assert np.mean((values - model) ** 2 / model) < 1.05


def test_condors_shots_equal_a_direct_sum():
    shots = opened(DATA / "simulated/condor/shots.cxi", solid_angle=False)
    vectors, values, responses = readings(shots, 0, 5)
    model = predicted("condor", vectors) * responses * next(shots.batches(0, 5)).scales[:, None]
    known = np.isfinite(values)
    np.testing.assert_allclose(
        values[known], model[known] * values[known].sum() / model[known].sum(), rtol=1e-5
    )


def test_the_orientations_of_a_real_emc_run_fit_its_volume_better_than_their_inverses():
    def misfit(**settings):
        shots = opened(
            folder / "hdf5_inside.emc", **DRAGONFLY, orientations=folder / "output_010.h5", **settings
        )
        vectors, values, responses = readings(shots, 0, 100)
        model = volume[tuple(np.rint(vectors * 500 + 29).astype(int).transpose(2, 0, 1))] * responses
        model *= next(shots.batches(0, 100)).scales[:, None]
        known = np.isfinite(values)
        return np.abs(values[known] / values[known].sum() - model[known] / model[known].sum()).sum()

    folder = DATA / "formats/dragonfly"
    with h5py.File(folder / "output_010.h5") as file:
        volume = file["intens"][0]
    assert misfit() < 0.8 * misfit(invert_rotations=True)


def test_both_forms_of_a_dragonfly_detector_have_the_same_geometry():
    text, hdf5 = (
        read_detector(str(DATA / f"formats/dragonfly/other_detector.{end}")) for end in ("dat", "h5")
    )
    for name in ("voxels", "corrections", "distance", "radius"):
        np.testing.assert_allclose(getattr(text, name), getattr(hdf5, name), rtol=1e-12)


def test_edens_lists_are_read_whole():
    observed, calculated = (
        read_reflections(DATA / "formats/eden" / name) for name in ("cramb2m.fo.gz", "start.fc.gz")
    )
    assert (len(observed.indices), observed.amplitudes[0], observed.sigmas[0]) == (22008, 236.63, 2.25)
    assert (len(calculated.indices), calculated.amplitudes[0], calculated.phases[2]) == (22838, 3528.72, 180)


@pytest.mark.parametrize(
    ("name", "settings", "centre"),
    [
        ("au-rod/sample_au_rod.mat", {}, [479.5, 480]),
        (
            "pr772/test_adu.npy",
            DIMER,
            [129, 128],
        ),
    ],
)
def test_measured_patterns_have_their_known_centres(name, settings, centre):
    detector = opened(DATA / "measured" / name, **settings).detector
    np.testing.assert_allclose(-detector.vectors[0, 1::-1] * (detector.picture.max() + 1), centre)


@pytest.mark.parametrize(
    ("name", "layout", "quantity"),
    [
        ("cxi/minimal.cxi", "pattern", "intensity"),
        ("cxi/typical_raw.cxi", "pattern", "intensity"),
        ("hawk/ring.h5", "pattern", "amplitude"),
        ("dragonfly/intensities.bin", "volume", "intensity"),
        ("dragonfly/output_010.h5", "volume", "intensity"),
    ],
)
def test_a_sample_is_opened_as_what_it_is(name, layout, quantity):
    shots = opened(DATA / "formats" / name)
    assert (shots.layout, shots.quantity) == (layout, quantity)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("dragonfly/config.ini", "data/photons.emc"),
        ("dragonfly/hdf5_inside.emc", "--detector FILE, --wavelength LENGTH;"),
        ("dragonfly/other_detector.dat", "with --detector"),
        ("dragonfly/other_detector.h5", "with --detector"),
        ("dragonfly/quat_4.dat", "data.rotation_table"),
        ("eden/cramb2m.fo.gz", "--set data.cell="),
    ],
)
def test_a_sample_that_is_not_enough_alone_says_what_is_missing(name, words):
    assert words in refusal(DATA / "formats" / name, need_orientations=False)
