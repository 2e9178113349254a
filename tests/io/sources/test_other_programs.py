"""Cheetah, skopi, Condor and PyNX, as their sources write their files."""

import h5py
import numpy as np
import pytest

from tests.support import experiment as x
from tests.support.experiment import (
    assert_is_the_experiment,
    opened,
    readings,
    refusal,
    write_cxi,
    write_hdf5,
)

ROWS, COLUMNS = np.indices(x.SHAPE)
STAGE = f"{x.DETECTOR}/detector_corrected"
IMAGE = "entry_1/image_1"


def test_cheetahs_modules_have_reversed_steps_in_pixels_and_the_first_pixels_centre(tmp_path):
    stage = f"{x.DETECTOR}/modular_detector_corrected"
    centres = [[x.CENTRE[1] - first, x.CENTRE[0], 0] for first in (0, 7)]
    contents = {
        "data": np.stack([x.FRAMES[..., :7], x.FRAMES[..., 7:]], axis=1),
        "corner_positions": np.tile(centres, (7, 1, 1)) * x.PIXEL_M,
        "basis_vectors": np.tile([[0, 10 / 6, 0], [1, 0, 0]], (7, 2, 1, 1)),
        "mask_shared": np.zeros((2, 11, 7), "u2"),
    }
    changes = {f"{stage}/{name}": value for name, value in contents.items()} | {"corner_position": None}
    path = write_cxi(tmp_path / "a", changes | {name: h5py.SoftLink(f"/{stage}/{name}") for name in contents})
    order = np.r_[np.flatnonzero(COLUMNS < 7), np.flatnonzero(COLUMNS >= 7)]
    for name in (path, f"{path}:/{stage}/data"):
        np.testing.assert_allclose(readings(opened(name))[0], x.SAMPLED[:, order], atol=1e-9)


@pytest.mark.parametrize("name", ["mask", "mask_shared"])
def test_cheetahs_own_bits_exclude_pixels_in_either_of_its_masks(tmp_path, name):
    mask = np.zeros(x.SHAPE, "u2")
    mask[0, :8] = 0x200, 0x40, 0x1000, 0x8000, 0x20, 0x100, 0x2000, 0x4000
    changes = {f"{STAGE}/data": x.FRAMES, "data": h5py.SoftLink(f"/{STAGE}/data"), name: mask}
    changes["entry_1/data_1/data"] = None
    assert np.flatnonzero(~opened(write_cxi(tmp_path / "a", changes)).detector.good).tolist() == [0, 1, 2, 3]


def test_a_downsampled_image_has_larger_pixels_than_its_detector(tmp_path):
    changes = dict.fromkeys(["data", "entry_1/data_1/data", "corner_position"])
    changes |= dict.fromkeys(["x_pixel_size", "y_pixel_size"], x.PIXEL_M / 2)
    changes |= {
        f"{IMAGE}/detector_corrected/data": x.FRAMES,
        f"{IMAGE}/data": h5py.SoftLink(f"/{IMAGE}/detector_corrected/data"),
        f"{IMAGE}/detector_1": h5py.SoftLink(f"/{x.DETECTOR}"),
    }
    path = write_cxi(tmp_path / "a", changes)
    assert "data.pixel_size=50um if they were not, or 100um" in refusal(path)
    assert_is_the_experiment(opened(path, pixel_size="100um", centre=x.CENTRE))
    for finer in ("data", "entry_1/image_2/data"):
        write_cxi(path, changes | {finer: np.ones((7, 22, 28))})
        assert_is_the_experiment(opened(f"{path}:/{IMAGE}/data", centre=x.CENTRE))


def test_skopi_keeps_its_factors_though_it_states_its_extent_and_its_own_are_used(tmp_path):
    u = x.directions()
    path = x.write_skopi(tmp_path / "a", {"/@reciprocal_extent": 1e9, "fluences": np.zeros(0)})
    assert_is_the_experiment(opened(path), response=u[:, 2] ** 3 * (1 - u[:, 0] ** 2))
    solid_angle, polarisation = np.random.default_rng(0).uniform(0.5, 1, (2, 1, *x.SHAPE))
    stored = {"solid_angle": solid_angle, "polarization": polarisation, "fluences": np.arange(1, 8) * 1e12}
    shots = opened(x.write_skopi(tmp_path / "a", stored))
    assert_is_the_experiment(shots, response=(solid_angle * polarisation).ravel())
    np.testing.assert_allclose(next(shots.batches(0, 7)).scales, np.arange(1, 8) / 4)


def write_condor(path, more):
    centre = np.array(x.SHAPE) - 1 - x.CENTRE
    values = {"distance": x.DISTANCE_M, "pixel_size": x.PIXEL_M, "cy": centre[0], "cx": centre[1]}
    contents = {f"detector/{name}": np.full(7, value) for name, value in values.items()}
    contents |= {"source/wavelength": np.full(7, 2e-10), "entry_1/data_1/data": x.FRAMES[:, ::-1, ::-1]}
    return write_hdf5(path, contents | {"particles/particle_00/extrinsic_quaternion": x.QUATERNIONS} | more)


@pytest.mark.parametrize(("model", "depth"), [("atoms", 0), ("map", 1)])
def test_condor_flattens_the_sphere_only_for_atoms(tmp_path, model, depth):
    more = {"detector/flat_ewald_sphere": [True] * 7, "particles/particle_00/particle_model": [model] * 7}
    vectors = opened(write_condor(tmp_path / "a", more)).detector.vectors
    np.testing.assert_allclose(vectors, x.VECTORS[::-1] * [1, 1, depth], atol=1e-9)


def test_the_frames_that_a_stopped_condor_never_wrote_draw_a_note(tmp_path):
    name = "entry_1/data_1/data"
    path = write_condor(tmp_path / "a", {name: None})
    with h5py.File(path, "a") as file:
        file.create_dataset(name, x.FRAMES.shape, "i4", chunks=(1, *x.SHAPE))[:5] = x.FRAMES[:5, ::-1, ::-1]
    assert any(note.startswith("28.6% of") and "never written" in note for note in opened(path).notes)


def test_condor_pads_a_frame_before_it_bins_it(tmp_path):
    def bins(values):
        return np.pad(values, [(0, 0), (0, 1), (0, 1)]).reshape(-1, 4, 3, 5, 3).sum((2, 4))

    centre = (np.array(x.SHAPE) - 1 - x.CENTRE - 1) / 3
    more = {"detector/ny": 11, "detector/nx": 14, "detector/cy_xxx": centre[0], "detector/cx_xxx": centre[1]}
    path = write_condor(tmp_path / "a", more | {"entry_1/data_2/data": bins(x.FRAMES[:, ::-1, ::-1])})
    detector = opened(f"{path}:/entry_1/data_2").detector
    np.testing.assert_array_equal(detector.good, bins(np.ones((1, *x.SHAPE))).ravel() == 9)
    middles = x.VECTORS[::-1].reshape(*x.SHAPE, 3)[1:9:3, 1:12:3]
    np.testing.assert_allclose(detector.vectors[detector.good], middles.reshape(-1, 3), atol=1e-9)


@pytest.mark.parametrize(("planes", "unit"), [(12, "angstrom"), (9, "pixel")])
def test_a_pynx_file_is_a_volume_with_the_scale_that_its_header_gives(tmp_path, planes, unit):
    offsets = np.moveaxis(np.indices((planes, 12, 12)), 0, -1)[..., ::-1] - [6, 6, planes // 2]
    changes = {"data": x.intensity(offsets / 80), x.ORIENTATION: None, "corner_position": None}
    shots = opened(write_cxi(tmp_path / "a", changes | {"entry_1/program_name": "PyNX 2022.1"}))
    assert (shots.layout, shots.unit) == ("volume", unit)
    cell = 80 if unit == "angstrom" else 12
    np.testing.assert_allclose(readings(shots)[0].reshape(offsets.shape), offsets / cell, atol=1e-9)
    assert unit == "angstrom" or any("data.cell=80,80,C" in note for note in shots.notes)
