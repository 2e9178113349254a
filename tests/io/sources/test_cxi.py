import h5py
import numpy as np
import pytest

from speden_hpc.io.frames import file_batches
from tests.support import experiment as x
from tests.support.experiment import (
    assert_is_the_experiment,
    opened,
    readings,
    refusal,
    write_cxi,
    write_hdf5,
)

STEPS = np.array([[0, -x.PIXEL_M, 0], [-x.PIXEL_M, 0, 0]])
CORNER = np.array([(x.CENTRE[1] + 0.5) * x.PIXEL_M, (x.CENTRE[0] + 0.5) * x.PIXEL_M, x.DISTANCE_M])


def test_cxi_dragonfly_and_skopi_give_the_same_observations(tmp_path):
    photons, settings = x.write_dragonfly(tmp_path)
    for shots in (
        opened(write_cxi(tmp_path / "a")),
        opened(photons, **settings),
        opened(x.write_skopi(tmp_path / "b"), polarisation="unpolarised"),
    ):
        assert_is_the_experiment(shots)
        assert (shots.quantity, shots.layout, shots.unit) == ("counts", "frames", "angstrom")
        assert shots.reach == pytest.approx(np.linalg.norm(x.VECTORS, axis=1).max())
        assert shots.detector.wavelength == pytest.approx(x.WAVELENGTH)
        np.testing.assert_array_equal(shots.detector.picture, np.indices(x.SHAPE).reshape(2, -1).T)


def test_basis_vectors_place_a_transposed_frame(tmp_path):
    changes = {"data": x.FRAMES.transpose(0, 2, 1), "basis_vectors": STEPS[::-1]}
    vectors, values, _ = readings(opened(write_cxi(tmp_path / "a", changes)))
    order = np.arange(x.PHOTONS.shape[1]).reshape(x.SHAPE).T.ravel()
    np.testing.assert_allclose(vectors, x.SAMPLED[:, order], atol=1e-9)
    np.testing.assert_array_equal(values, x.PHOTONS[:, order])


def test_modules_are_placed_one_by_one_even_upside_down(tmp_path):
    def halves(frames):
        return np.stack([frames[:, :, :7], frames[:, ::-1, :6:-1]], axis=1)

    changes = {
        "data": halves(x.FRAMES),
        "corner_position": None,
        "corner_positions": [CORNER, CORNER + x.SHAPE @ STEPS],
        "basis_vectors": [STEPS, -STEPS],
    }
    vectors, values, responses = readings(opened(write_cxi(tmp_path / "a", changes)))
    order = halves(np.arange(x.PHOTONS.shape[1]).reshape(1, *x.SHAPE)).ravel()
    np.testing.assert_allclose(vectors, x.SAMPLED[:, order], atol=1e-9)
    np.testing.assert_array_equal(values, x.PHOTONS[:, order])
    np.testing.assert_allclose(responses[0], x.RESPONSE[order] / x.RESPONSE.max())


def test_each_shot_has_its_own_energy_and_distance(tmp_path):
    energies, distances = np.array([1, 1, 1.1, 1.3, 1, 1, 1]), np.array([1, 1, 1, 0.9, 2, 2, 1])
    changes = {x.ENERGY: x.JOULES * energies, "distance": x.DISTANCE_M * distances}
    shots = opened(write_cxi(tmp_path / "a", changes))
    vectors, _, responses = readings(shots)
    for shot, turn in enumerate(x.TURNS):
        rays = x.directions(distance=x.DISTANCE_M * distances[shot])
        expected = turn.inv().apply((rays - [0, 0, 1]) * energies[shot] / x.WAVELENGTH)
        np.testing.assert_allclose(vectors[shot], expected, atol=1e-9)
    assert shots.reach == pytest.approx(np.linalg.norm(vectors, axis=2).max())
    assert responses[4].max() / responses[0].max() == pytest.approx(0.25, rel=1e-3)
    assert [len(batch) for batch in shots.batches(0, 7)] == [2, 1, 1, 2, 1]


def test_only_the_bad_bits_of_a_mask_exclude_a_pixel(tmp_path):
    mask = np.zeros(x.FRAMES.shape, "u4")
    mask[2, 0, :6] = 0x1, 0x200, 0x400, 0x1000, 0x10000, 0x20
    path = write_cxi(tmp_path / "a", {"mask": mask})
    assert np.argwhere(np.isnan(readings(opened(path))[1])).tolist() == [[2, 0], [2, 1], [2, 2]]
    assert np.argwhere(np.isnan(readings(opened(path, mask_bits=0x20))[1])).tolist() == [[2, 5]]


def test_dark_and_counts_per_joule_give_photons_and_scale_the_errors(tmp_path):
    dark = np.random.default_rng(0).integers(90, 110, x.SHAPE)
    changes = {
        "data": (x.FRAMES * 37 + dark).astype("u2"),
        "data_dark": dark,
        "counts_per_joule": 37 / x.JOULES,
        "data_error": np.full(x.SHAPE, 74.0),
    }
    shots = opened(write_cxi(tmp_path / "a", changes))
    assert_is_the_experiment(shots)
    assert shots.quantity == "counts" and shots.has_sigmas
    np.testing.assert_allclose(next(shots.batches(0, 7)).sigmas, 2, rtol=1e-6)


def test_an_empty_pixel_with_zero_error_is_still_a_measurement(tmp_path):
    shots = opened(write_cxi(tmp_path / "a", {"data_error": np.sqrt(x.FRAMES)}))
    assert_is_the_experiment(shots)
    np.testing.assert_allclose(next(shots.batches(0, 7)).sigmas, np.sqrt(x.PHOTONS.clip(1)), rtol=1e-6)


def test_settings_complete_and_overrule_the_header(tmp_path):
    wrong = {x.ENERGY: 3 * x.JOULES, "corner_position": [0, 0, 1], "x_pixel_size": 1, "y_pixel_size": 1}
    absent = dict.fromkeys([*wrong, "distance"])
    for changes in (wrong, absent):
        assert_is_the_experiment(opened(write_cxi(tmp_path / "a", changes), **x.CAMERA))
    message = refusal(tmp_path / "a")
    assert all(flag in message for flag in ("--wavelength", "data.distance=", "data.pixel_size="))
    assert "--orientations" not in message


def test_an_energy_in_electronvolts_is_recognised_and_noted(tmp_path):
    shots = opened(write_cxi(tmp_path / "a", {x.ENERGY: 12398.42 / x.WAVELENGTH}))
    assert shots.detector.wavelength == pytest.approx(x.WAVELENGTH, rel=1e-6)
    assert any("eV" in note for note in shots.notes)


@pytest.mark.parametrize("fault", [np.nan, 0.0, np.inf])
def test_a_bad_orientation_is_refused_by_its_shot_and_can_be_left_out(tmp_path, fault):
    path = write_cxi(tmp_path / "a")
    with h5py.File(path, "r+") as file:
        file[x.ORIENTATION][4] = fault
    assert "shot 4" in refusal(path)
    assert_is_the_experiment(opened(path, shots="0:4,5:"), [0, 1, 2, 3, 5, 6])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"corner_position": [np.nan, 0, 1]}, "detector position"),
        ({"corner_position": [0, 0, 0], "distance": 0}, "detector position"),
        ({"x_pixel_size": 0}, "pixel size"),
        ({x.ENERGY: np.zeros(7)}, "shot 0: the wavelength"),
        ({x.ENERGY: [x.JOULES] * 5}, "7 shots, but its photon energy is 5"),
        ({x.ORIENTATION: x.QUATERNIONS}, "six direction cosines"),
        ({x.ORIENTATION: np.tile([1.0, 0, 0, 0, 1, 0], (6, 1))}, "7 shots but 6 orientations"),
        ({"mask": np.ones(x.SHAPE, "u4")}, "every pixel"),
        ({"mask": np.zeros(x.SHAPE[::-1], "u4")}, "Transpose"),
        ({"data": np.zeros((0, *x.SHAPE))}, "empty"),
        ({"data": "text"}, "real numbers"),
        ({"data": None}, "no /entry_1/data_1/data"),
    ],
)
def test_a_faulty_header_is_refused_with_its_cause(tmp_path, changes, words):
    assert words in refusal(write_cxi(tmp_path / "a", changes))


def test_a_dataset_that_claims_terabytes_is_refused_unread(tmp_path):
    path = write_cxi(tmp_path / "a", {"data": None})
    with h5py.File(path, "r+") as file:
        file.create_dataset(f"{x.DETECTOR}/data", (10**6, 4000, 4000), "f4", chunks=(1, 100, 100))
    assert "more than it holds" in refusal(path)


@pytest.mark.parametrize("frames_in_a_batch", [1, 2, 5])
def test_compressed_chunks_may_span_batches(tmp_path, monkeypatch, frames_in_a_batch):
    monkeypatch.setattr(file_batches, "BATCH_VALUES", 154 * frames_in_a_batch)
    path = write_cxi(tmp_path / "a", {"data": None})
    with h5py.File(path, "r+") as file:
        file.create_dataset(f"{x.DETECTOR}/data", data=x.FRAMES, chunks=(3, 4, 5), compression="gzip")
    assert_is_the_experiment(opened(path))


def test_an_all_masked_frame_has_no_readings_and_spoils_no_other(tmp_path):
    mask, values = np.zeros(x.FRAMES.shape, "u4"), x.PHOTONS.astype(float)
    mask[0], values[0] = 1, np.nan
    path = write_cxi(tmp_path / "a", {"mask": mask})
    assert_is_the_experiment(opened(path), values=values)
    assert "every pixel" in refusal(path, shots=0)


def test_a_second_detector_is_named_in_a_note_and_can_be_picked(tmp_path):
    second = x.DETECTOR[:-1] + "2"
    changes = {f"{second}/data": x.FRAMES * 2, f"{second}/corner_position": CORNER * 2}
    path = write_cxi(tmp_path / "a", changes | {f"{second}/basis_vectors": 2 * STEPS})
    assert any(f"{path}:/{second}/data" in note for note in opened(path).notes)
    assert_is_the_experiment(opened(f"{path}:/{second}/data", quantity="counts"), values=2 * x.PHOTONS)


def test_every_entry_of_a_file_is_read(tmp_path):
    with h5py.File(tmp_path / "all", "w") as file:
        for shot in range(7):
            with h5py.File(write_cxi(tmp_path / "one", {"entry_1/data_1/data": None}, [shot])) as one:
                one.copy("entry_1", file, f"entry_{shot + 6}")
    assert_is_the_experiment(opened(tmp_path / "all"))


@pytest.mark.parametrize("polarisation", ["x", "y", "none"])
def test_the_response_follows_the_settings(tmp_path, polarisation):
    u = x.directions()
    factor = {"x": 1 - u[:, 0] ** 2, "y": 1 - u[:, 1] ** 2, "none": 1 + 0 * u[:, 0]}[polarisation]
    path = write_cxi(tmp_path / "a")
    assert_is_the_experiment(opened(path, polarisation=polarisation), response=factor * u[:, 2] ** 3)
    assert_is_the_experiment(opened(path, polarisation=polarisation, solid_angle=False), response=factor)


def test_condor_has_its_own_axes_scales_and_mask_bits(tmp_path):
    def each(value):
        return np.full(7, value)

    mask, values = np.zeros(x.FRAMES.shape, "u2"), x.FRAMES[:, ::-1, ::-1].astype(float)
    mask[1, 2, 3] = 0x1000
    contents = {
        "entry_1/data_1/data": values,
        "entry_1/data_1/mask": mask,
        "particles/particle_00/extrinsic_quaternion": x.QUATERNIONS,
        "particles/particle_00/intensity": np.arange(1, 8) * 1e25,
        "source/wavelength": each(2e-10),
        "detector/distance": each(x.DISTANCE_M),
        "detector/pixel_size": each(x.PIXEL_M),
        "detector/cx": each(x.SHAPE[1] - 1 - x.CENTRE[1]),
        "detector/cy": each(x.SHAPE[0] - 1 - x.CENTRE[0]),
    }
    shots = opened(write_hdf5(tmp_path / "a", contents))
    vectors, found, _ = readings(shots)
    np.testing.assert_allclose(vectors, x.SAMPLED[:, ::-1], atol=1e-9)
    np.testing.assert_array_equal(found, np.where(mask, np.nan, values).reshape(7, -1))
    np.testing.assert_allclose(next(shots.batches(0, 7)).scales, np.arange(1, 8) / 4)


def test_skopi_is_polarised_along_x_and_cmtip_has_no_factors(tmp_path):
    u = x.directions()
    assert_is_the_experiment(
        opened(x.write_skopi(tmp_path / "a")), response=u[:, 2] ** 3 * (1 - u[:, 0] ** 2)
    )
    changes = {
        "photons": None,
        "intensities": x.FRAMES[:, None] / 1e6,
        "pixel_position_reciprocal": x.VECTORS.T.reshape(3, 1, *x.SHAPE) * 1e10,
        "orientations": x.QUATERNIONS[:, None],
    }
    shots = opened(x.write_skopi(tmp_path / "a", changes))
    assert_is_the_experiment(shots, values=x.PHOTONS / 1e6, response=np.ones(len(u)))
    assert (shots.format, shots.quantity) == ("cmtip", "intensity")


def test_three_skopi_panels_are_not_taken_for_three_components(tmp_path):
    changes = {
        "photons": x.PHOTONS[:, :150].reshape(7, 3, 5, 10),
        "pixel_position_reciprocal": x.VECTORS[:150].reshape(3, 5, 10, 3) * 1e10,
    }
    vectors = readings(opened(x.write_skopi(tmp_path / "a", changes)))[0]
    np.testing.assert_allclose(vectors, x.SAMPLED[:, :150], atol=1e-9)


def test_a_nan_among_listed_vectors_is_refused_unless_its_pixel_is_masked(tmp_path):
    vectors = x.VECTORS * 1e10
    vectors[17, 1] = np.nan
    path = x.write_skopi(tmp_path / "a", {"pixel_position_reciprocal": vectors.reshape(1, *x.SHAPE, 3)})
    assert "pixel 17" in refusal(path)
    detector = opened(path, mask_rectangles=[[1, 1, 3, 3]]).detector
    assert np.flatnonzero(~detector.good).tolist() == [17] and np.isfinite(detector.vectors).all()
