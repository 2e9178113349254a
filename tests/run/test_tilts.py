import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import speden_hpc
from speden_hpc.io.open_shots import open_shots
from speden_hpc.run.runfile import load_settings
from speden_hpc.tilts.series import Series

ANGLES, CENTRE = np.arange(-66, 67, 3.0), np.array([22.4, 23.7])
ATOMS = np.random.default_rng(2).uniform(-1, 1, (40, 3)) * [22, 26, 18]
GEOMETRY = {
    "data.wavelength": 1,
    "data.distance": "21mm",
    "data.pixel_size": "100um",
    "data.angles": ANGLES.tolist(),
}
OFFSETS = np.moveaxis(np.indices((46, 48)), 0, -1) - CENTRE
RADII = np.linalg.norm(OFFSETS, axis=-1)
FLUX = np.exp(0.1 * np.random.default_rng(3).normal(size=len(ANGLES)))
# A ring from the membrane, and a blot that stays.
BLANKS = (60 + 400 * np.exp(-((RADII - 11) ** 2) / 50)) / np.cos(np.radians(ANGLES))[:, None, None]
BLANKS = BLANKS + 500 * np.exp(-np.sum((OFFSETS - [9, -12]) ** 2, -1) / 40)


def frames(axis=(0, 1, 0), flux=1.0, blanks=0.0):
    rays = np.dstack([-OFFSETS[..., 1], -OFFSETS[..., 0], np.full(RADII.shape, 210)])
    s = rays / np.linalg.norm(rays, axis=-1, keepdims=True) - [0, 0, 1]
    turns = Rotation.from_rotvec(np.outer(ANGLES, axis), degrees=True).as_matrix()
    sums = np.exp(2j * np.pi * (s @ (turns @ ATOMS.T)[:, None]).astype("f4")).sum(-1)
    signal = 150 * np.abs(sums) ** 2 * np.exp(-250 * np.sum(s**2, -1)) * np.reshape(flux, (-1, 1, 1))
    return np.random.default_rng(0).poisson(signal + blanks).astype("i4")


def solved(values, centre=CENTRE, **more):
    settings = GEOMETRY | {
        "data.centre": centre.tolist(),
        "data.solid_angle": False,
        "data.polarisation": "none",
    }
    data = speden_hpc.Frames(values, mask=RADII < 3)
    return speden_hpc.solve(data, size=78, resolution=10, settings=settings | more, quiet=True).summary


@pytest.mark.mpi
def test_the_axis_the_centre_the_flux_and_a_changing_background_are_found(team, up_to_three_ranks):
    axis = Rotation.from_euler("xz", [1, -2], degrees=True).apply([0, 1, 0])
    quick = {"search.starts": 4, "search.prior": "atoms", "validation.halves": False}
    summary = solved(frames(axis, FLUX, BLANKS), CENTRE + np.array([0.7, -1]), **quick)
    found = summary["tilt_series"]
    assert found["roll"] == pytest.approx(-2, abs=0.2) and found["pitch"] == pytest.approx(1, abs=0.5)
    np.testing.assert_allclose(found["centre"], CENTRE, atol=0.05)
    assert found["flux_spread"] == pytest.approx(np.log(FLUX).std(), abs=0.01)
    assert found["background"] and summary["r_free"] < 1.5 * summary["perfect_map"]["r_free"]


def test_a_clean_series_gets_no_background_and_states_its_wedge():
    summary = solved(frames())
    found = summary["tilt_series"]
    assert summary["verdict"] == "reliable" and not found["background"] and summary["fitted"] == []
    assert found["missing_wedge"] == pytest.approx(48)
    assert list(found["resolution_by_direction"]) == ["along the axis", "across it", "in the missing wedge"]


def test_every_pixel_that_the_true_centre_brings_into_reach_has_its_background():
    settings = GEOMETRY | {"data.centre": (CENTRE + 1.5).tolist(), "read.merge": False}
    run = speden_hpc.Run(
        speden_hpc.Frames(frames(blanks=BLANKS), mask=RADII < 3),
        size=78,
        resolution=11,
        settings=settings,
        quiet=True,
    )
    assert run._oriented().data.observations.background.min() > 0


def test_the_missing_wedge_is_where_no_frame_reaches():
    turns = Rotation.from_rotvec(np.outer(np.arange(-20, 91, 5), [0, 1, 0]), degrees=True).as_matrix()
    axis, across, wedge = Series(np.array([0.0, 1, 0]), turns).directions
    middle = Rotation.from_rotvec([0, 35, 0], degrees=True).as_matrix()
    np.testing.assert_allclose(np.abs([axis @ middle[1], across @ middle[0], wedge @ middle[2]]), 1)


def test_a_blank_for_each_frame_goes_with_its_frame(tmp_path):
    np.save(tmp_path / "a.npy", frames())
    np.save(tmp_path / "blanks.npy", BLANKS)
    more = {
        "data.centre": CENTRE.tolist(),
        "data.background": str(tmp_path / "blanks.npy"),
        "data.shots": "3::2",
    }
    shots = open_shots([str(tmp_path / "a.npy")], load_settings([], GEOMETRY | more).data)
    found = np.concatenate([batch.backgrounds for batch in shots.batches(2, shots.count)])
    np.testing.assert_allclose(found, BLANKS[7::2].reshape(len(found), -1), rtol=1e-6)
