"""Patterns and volumes: their containers, centres and origins."""

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

from tests.support import experiment as x
from tests.support.experiment import opened, readings, refusal, saved, write_hdf5

CELL = 60.0


def sampled(shape, centre, cell=CELL):
    """The particle's intensity on axes (z,) y, x."""
    offsets = np.moveaxis(np.indices(shape), 0, -1) - np.array(centre)
    return x.intensity(np.pad(offsets[..., ::-1], [(0, 0)] * len(shape) + [(0, 3 - len(shape))]) / cell)


def assert_is_the_particle(shots, count, to_angstroms=1.0, power=1):
    vectors, values, _ = readings(shots)
    known = np.isfinite(values)
    assert known.sum() == count
    expected = x.intensity(vectors[known] * to_angstroms)
    np.testing.assert_allclose(values[known] ** power, expected, rtol=1e-5, atol=1e-30)


def write_matlab_hdf5(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["I"] = array.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_mrc(path, array):
    with mrcfile.new(path) as file:
        file.set_data(array.astype("f4"))


WRITERS = {
    "npy": lambda path, array: np.save(path, array),
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array.astype(">f8"))),
    "npz": lambda path, array: np.savez_compressed(path, mask=array < 0, data=array),
    "mat": lambda path, array: scipy.io.savemat(path, {"note": "text", "scale": 3, "I": array}),
    "packed.mat": lambda path, array: scipy.io.savemat(
        path, {"run": {"a": 1, "I": array}}, do_compression=True
    ),
    "new.mat": write_matlab_hdf5,
    "tif": lambda path, array: tifffile.imwrite(path, array, compression="zlib"),
    "mrc": write_mrc,
    "h5": lambda path, array: write_hdf5(path, {"scan/counts": array, "scan/time": [1, 2]}),
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(("shape", "centre"), [((30, 37), (13.5, 20)), ((17, 20, 23), (9, 8.5, 11))])
def test_every_container_gives_the_same_pattern_or_volume_whatever_its_name(tmp_path, kind, shape, centre):
    WRITERS[kind](tmp_path / f"a.{kind}", sampled(shape, centre))
    shots = opened((tmp_path / f"a.{kind}").rename(tmp_path / "données: 1.dat"))
    assert (shots.layout, shots.unit) == ("pattern" if len(shape) == 2 else "volume", "pixel")
    assert_is_the_particle(shots, np.prod(shape), max(shape) / CELL)


def test_a_pattern_may_be_a_spreadsheet(tmp_path):
    np.savetxt(tmp_path / "a.csv", sampled((20, 24), (9, 12)), delimiter=",")
    assert_is_the_particle(opened(tmp_path / "a.csv", cell=CELL), 480)


def test_among_several_arrays_one_must_be_named(tmp_path):
    pattern = sampled((20, 24), (9, 12))
    write_hdf5(tmp_path / "a", {"one": pattern.T, "two": pattern})
    np.savez(tmp_path / "a.npz", one=pattern.T, two=pattern)
    for path in (tmp_path / "a", tmp_path / "a.npz"):
        assert f"{path}:/one" in refusal(path)
        assert "two (20 × 24)" in refusal(f"{path}:/three")
        assert_is_the_particle(opened(f"{path}:/two", cell=CELL), 480)


@pytest.mark.parametrize("shape", [(32, 32), (31, 31), (30, 37), (17, 20, 23), (16, 16, 16)])
def test_an_origin_in_the_corner_is_found_at_odd_even_and_unequal_sizes(tmp_path, shape):
    path = saved(tmp_path / "a.npy", np.fft.ifftshift(sampled(shape, np.array(shape) // 2)))
    for settings in ({}, {"origin": "corner"}):
        assert_is_the_particle(opened(path, cell=CELL, **settings), np.prod(shape))


@pytest.mark.parametrize(
    ("shape", "centre"), [((90, 75), (30.5, 44)), ((520, 430), (300, 170.5)), ((50, 61, 56), (21, 33.5, 28))]
)
def test_the_centre_is_found_through_noise_a_beamstop_and_a_gap(tmp_path, shape, centre):
    values = np.random.default_rng(0).poisson(sampled(shape, centre, 2.0 * max(shape)) / 10).astype(float)
    offsets = np.moveaxis(np.indices(shape), 0, -1) - np.array(centre)
    values[np.linalg.norm(offsets - 2, axis=-1) < shape[0] / 12] = values[..., 10:14] = np.nan
    shots = opened(saved(tmp_path / "a.npy", values))
    vectors = readings(shots)[0].reshape(*shape, 3)[..., : len(shape)]
    np.testing.assert_allclose(vectors * max(shape), offsets[..., ::-1], atol=1e-9)
    assert shots.quantity == "counts"


def test_a_grid_one_pixel_thick_is_a_pattern(tmp_path):
    for shape, centre in [((1, 40), (0, 22)), ((40, 1), (22, 0))]:
        shots = opened(saved(tmp_path / "a.npy", sampled(shape, centre)), cell=CELL)
        assert shots.layout == "pattern"
        assert_is_the_particle(shots, 40)
    shots = opened(saved(tmp_path / "a.npy", sampled((20, 24), (9, 12))[None]), cell=CELL)
    assert shots.layout == "pattern"


def test_a_pattern_with_a_camera_is_flat_and_in_angstroms(tmp_path):
    shots = opened(saved(tmp_path / "a.npy", x.FRAMES), **x.CAMERA, shots=3)
    vectors, values, _ = readings(shots)
    assert (shots.layout, shots.unit) == ("pattern", "angstrom")
    np.testing.assert_allclose(vectors[0], x.VECTORS * [1, 1, 0], atol=1e-9)
    np.testing.assert_array_equal(values[0], x.PHOTONS[3])


def test_a_mask_with_two_axes_repeats_through_a_volume(tmp_path):
    mask = np.zeros((20, 23), bool)
    mask[3] = True
    path = saved(tmp_path / "a.npy", sampled((17, 20, 23), (8, 10, 11)))
    assert_is_the_particle(opened(path, cell=CELL, mask=saved(tmp_path / "m.npy", mask)), 17 * 19 * 23)


def hawk(path, amplitudes, centre, shifted):
    mask = np.ones(amplitudes.shape, "i4")
    mask[2, 3] = 0
    declared = (*amplitudes.shape[::-1], 1)
    contents = {"real": np.where(mask, amplitudes, -5).reshape(declared), "mask": mask.reshape(declared)}
    return write_hdf5(path, contents | {"image_center": centre, "shifted": [shifted], "scaled": [1]})


@pytest.mark.parametrize(
    ("centre", "shifted", "words"),
    [
        ([20, 13, 0], 0, "the header's, (13, 20)"),
        ([18, 15, 0], 0, "used (13, 20)"),
        ([0, 0, 0], 1, "in the middle"),
    ],
)
def test_a_hawk_header_is_checked_against_the_data(tmp_path, centre, shifted, words):
    shots = opened(hawk(tmp_path / "a", np.sqrt(sampled((30, 37), (13, 20))), centre, shifted), cell=CELL)
    assert_is_the_particle(shots, 30 * 37 - 1, power=2)
    assert shots.quantity == "amplitude" and any(words in note for note in shots.notes)


def image(path, **members):
    return write_hdf5(path, {f"entry_1/image_1/{name}": value for name, value in members.items()})


@pytest.mark.parametrize("shape", [(30, 37), (9, 20, 23)])
def test_a_cxi_image_gives_its_size_origin_type_and_mask(tmp_path, shape):
    amplitudes, mask = np.sqrt(sampled(shape, np.array(shape) // 2)), np.ones(shape, "i4")
    mask.flat[:5] = 0
    size = np.array(shape[::-1]) / CELL * 1e10
    for data, kind in [(amplitudes, "unphased amplitude"), (amplitudes * np.exp(1j), "amplitude")]:
        members = {"data": np.fft.ifftshift(data), "data_type": kind, "is_fft_shifted": 1}
        shots = opened(image(tmp_path / "a", **members, mask=mask, image_size=size))
        assert (shots.quantity, shots.unit) == ("amplitude", "angstrom")
        assert_is_the_particle(shots, mask.sum(), power=2)


def test_a_cxi_image_counts_its_centre_from_the_corner_of_a_pixel(tmp_path):
    path = image(tmp_path / "a", data=sampled((30, 37), (13.2, 20.1)), image_center=[20.6, 13.7, 0])
    assert_is_the_particle(opened(path, cell=CELL), 30 * 37)


def test_a_cxi_volume_may_list_its_coordinates(tmp_path):
    vectors = np.random.default_rng(0).normal(0, 0.1, (4, 5, 6, 3))
    members = {"data": x.intensity(vectors), "reciprocal_coordinates": np.moveaxis(vectors, -1, 0) * 1e10}
    assert_is_the_particle(opened(image(tmp_path / "a", **members)), 120)


def test_a_cxi_image_in_real_space_is_refused(tmp_path):
    assert "--start" in refusal(image(tmp_path / "a", data=np.ones((4, 4)), data_space="real"))


def test_pickled_objects_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, 1], object))
    np.savez(tmp_path / "a.npz", data=np.array([{}, 1], object))
    assert "pickled" in refusal(tmp_path / "a.npy") and "pickled" in refusal(tmp_path / "a.npz")
