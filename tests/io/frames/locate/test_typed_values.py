"""A geometry that the user typed is used or refused."""

import numpy as np
import pytest
import tifffile

from tests.support import experiment as x
from tests.support.experiment import opened, readings, refusal, saved

OFFSETS = np.moveaxis(np.indices((9, 10, 11)), 0, -1)[..., ::-1] - [5, 5, 4]
CELL = x.WAVELENGTH * x.DISTANCE_M / x.PIXEL_M
VOLUME = x.intensity(OFFSETS / CELL)
SCALE = {key: x.CAMERA[key] for key in ("wavelength", "distance", "pixel_size")}


def test_a_wavelength_distance_and_pixel_size_give_a_volume_its_scale(tmp_path):
    shots = opened(saved(tmp_path / "a.npy", VOLUME), layout="volume", **SCALE)
    assert shots.unit == "angstrom"
    np.testing.assert_allclose(readings(shots)[0].reshape(OFFSETS.shape), OFFSETS / CELL, atol=1e-12)


def test_a_cube_with_a_typed_camera_is_a_volume_only_if_it_fades_from_its_middle(tmp_path):
    cube = x.intensity(OFFSETS / 20)[:, 1:, 1:-1]
    shots = opened(saved(tmp_path / "a.npy", cube), **SCALE)
    assert (shots.layout, shots.unit) == ("volume", "angstrom")
    assert "data.layout=volume" in refusal(saved(tmp_path / "a.npy", cube[[4] * 9]), **SCALE)


def test_a_group_for_each_shot_is_never_taken_for_a_volume(tmp_path):
    path = x.write_hdf5(tmp_path / "a", {f"data/{shot}/data": frame for shot, frame in enumerate(x.FRAMES)})
    assert opened(path, need_orientations=False).layout == "frames"


def test_one_image_for_each_plane_makes_a_volume(tmp_path):
    for number, plane in enumerate(VOLUME):
        tifffile.imwrite(tmp_path / f"{number}.tif", plane)
    vectors, values, _ = readings(opened(*sorted(tmp_path.glob("*.tif")), layout="volume", cell=CELL))
    np.testing.assert_allclose(values, x.intensity(vectors), rtol=1e-5)
    assert values.size == VOLUME.size


@pytest.mark.parametrize(
    ("array", "typed", "words"),
    [
        (VOLUME, {"wavelength": 2}, "or also give the detector's distance"),
        (VOLUME[4], {"wavelength": 2, "distance": "4mm"}, "or also give the pixel size"),
        (VOLUME[4], {"cell": 50, "distance": "4mm"}, "data.cell already gives its scale"),
        (VOLUME[4], {"polarisation": "x"}, "data.polarisation cannot be used"),
        (VOLUME, {"layout": "volume", "angles": [10.0] * 9}, "data.angles cannot be used"),
    ],
)
def test_what_a_grid_cannot_use_is_refused(tmp_path, array, typed, words):
    assert words in refusal(saved(tmp_path / "a.npy", array), **typed)


@pytest.mark.parametrize(
    "typed",
    [{"distance": "4mm"}, {"pixel_size": "75um"}, {"centre": [3, 4]}, {"cell": 50}, {"wavelength": 3}],
)
def test_listed_vectors_refuse_another_geometry(tmp_path, typed):
    path = x.write_skopi(tmp_path / "a")
    assert f"data.{next(iter(typed))} cannot be used" in refusal(path, **typed)
    assert opened(path, wavelength=x.WAVELENGTH).count == 7


def test_a_slab_of_panels_is_not_taken_for_one_flat_panel(tmp_path):
    slab = np.zeros((1, 8192, 128), "u1")
    path = saved(tmp_path / "a.npy", slab)
    assert "AGIPD" in (message := refusal(path, **SCALE, angles=[0.0])) and "--detector FILE.geom" in message
