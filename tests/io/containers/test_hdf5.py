"""HDF5 as detectors and their software write it."""

import shutil
import tracemalloc

import h5py
import hdf5plugin
import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.open_array import open_array
from tests.support import experiment as x


def whole(path, *arguments):
    return open_array(str(path), *arguments).whole()


@pytest.mark.parametrize("packing", ["Bitshuffle", "LZ4", "Zstd", "Blosc", "Blosc2", "BZip2"])
def test_frames_packed_with_a_detectors_filter_are_read(tmp_path, packing):
    path = x.write_cxi(tmp_path / "run.cxi", {"data": None})
    with h5py.File(path, "a") as file:
        options = getattr(hdf5plugin, packing)()
        file.create_dataset(f"{x.DETECTOR}/data", data=x.FRAMES, chunks=(3, *x.SHAPE), **options)
    x.assert_is_the_experiment(x.opened(path))


def write_virtual(folder, names=("part_0.h5", "part_1.h5"), shape=x.FRAMES.shape):
    layout = h5py.VirtualLayout(shape, "i4")
    for name, shots in zip(names, (slice(0, 4), slice(4, 7)), strict=True):
        frames = x.FRAMES[shots]
        x.write_hdf5(folder / name.rsplit("/")[-1], {"data": frames})
        layout[shots] = h5py.VirtualSource(name, "data", frames.shape)
    path = x.write_cxi(folder / "run.cxi", {"data": None})
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset(f"{x.DETECTOR}/data", layout)
    return path


@pytest.mark.parametrize("folder", ["", "/where/they/were/written/"])
def test_a_virtual_dataset_is_read_from_the_sources_beside_it(tmp_path, folder):
    path = write_virtual(tmp_path, (f"{folder}part_0.h5", f"{folder}part_1.h5"))
    x.assert_is_the_experiment(x.opened(path))
    assert str(tmp_path / "part_1.h5") in open_array(f"{path}:/{x.DETECTOR}/data").files


@pytest.mark.parametrize("fault", ["missing", "cut", "renamed", "shorter", "nested"])
def test_a_virtual_source_that_would_read_as_zeros_is_refused_by_name(tmp_path, fault):
    path = write_virtual(tmp_path)
    part = tmp_path / "part_1.h5"
    match fault:
        case "missing":
            part.unlink()
        case "cut":
            part.write_bytes(part.read_bytes()[:2000])
        case "renamed":
            x.write_hdf5(part, {"other": x.FRAMES[4:]})
        case "shorter":
            x.write_hdf5(part, {"data": x.FRAMES[5:]})
        case "nested":
            layout = h5py.VirtualLayout(x.FRAMES[4:].shape, "i4")
            layout[:] = h5py.VirtualSource("lost.h5", "data", layout.shape)
            with h5py.File(part, "w") as file:
                file.create_virtual_dataset("data", layout)
    assert ("lost.h5" if fault == "nested" else "part_1.h5") in x.refusal(path)


def test_frames_that_were_never_written_are_named(tmp_path):
    path = write_virtual(tmp_path, shape=(14, *x.SHAPE))
    assert "50.0% of" in open_array(f"{path}:/{x.DETECTOR}/data").notes[0]
    with h5py.File(path, "w") as file:
        file.create_dataset("data", (28, *x.SHAPE), "i4", chunks=(1, *x.SHAPE))[:7] = x.FRAMES
    assert "75.0% of" in open_array(str(path)).notes[0]


@pytest.mark.parametrize("member", ["data", "mask"])
def test_a_link_to_a_missing_file_is_refused_by_name_and_followed_once_it_is_there(tmp_path, member):
    path = x.write_cxi(tmp_path / "run.cxi", {member: h5py.ExternalLink("frames_7.h5", "/values")})
    assert "frames_7.h5, which is missing" in x.refusal(path)
    x.write_hdf5(tmp_path / "frames_7.h5", {"other": 1})
    assert "has no /values" in x.refusal(path)
    values = x.FRAMES if member == "data" else np.zeros(x.SHAPE, "u4")
    x.write_hdf5(tmp_path / "frames_7.h5", {"values": values})
    x.assert_is_the_experiment(x.opened(path))


def test_a_plain_file_whose_only_frames_are_linked_is_read(tmp_path):
    x.write_hdf5(tmp_path / "part.h5", {"a/b/values": x.FRAMES})
    links = {"scan": h5py.ExternalLink("part.h5", "/a"), "plot/data": h5py.SoftLink("/scan/b/values")}
    np.testing.assert_array_equal(whole(x.write_hdf5(tmp_path / "run.h5", links)), x.FRAMES)


def test_raw_storage_outside_the_file_must_be_whole(tmp_path):
    outside = tmp_path / "frames.bin"
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file.create_dataset("data", data=x.FRAMES, external=[(str(outside), 0, h5py.h5f.UNLIMITED)])
    np.testing.assert_array_equal(whole(tmp_path / "run.h5"), x.FRAMES)
    outside.write_bytes(outside.read_bytes()[:-4])
    with pytest.raises(InputError, match=r"frames\.bin, which is cut short"):
        whole(tmp_path / "run.h5")


@pytest.mark.parametrize("swmr", [True, False])
def test_a_file_that_its_writer_has_not_closed_is_read_only_if_that_is_safe(tmp_path, swmr):
    with h5py.File(tmp_path / "open.h5", "w", libver="latest") as file:
        file["data"] = x.FRAMES
        if swmr:
            file.swmr_mode = True
        file.flush()
        copy = shutil.copy(tmp_path / "open.h5", tmp_path / "copy.h5")
    if swmr:
        np.testing.assert_array_equal(whole(copy), x.FRAMES)
        assert "open for writing" in open_array(str(copy)).notes[0]
    else:
        assert "h5clear" in x.refusal(copy)


def test_a_group_for_each_shot_is_a_stack_in_numeric_order(tmp_path):
    contents = {"params/geom/mask": np.ones(x.SHAPE)}
    for number, (frame, quaternion) in enumerate(zip(x.FRAMES, x.QUATERNIONS, strict=True), 7):
        shot = {"data": frame, "diffr": frame / 3, "angle": quaternion}
        contents |= {f"data/{number}/{name}": values for name, values in shot.items()}
    path = x.write_hdf5(tmp_path / "diffr.h5", contents)
    shots = x.opened(path, orientations=path, **x.CAMERA)
    x.assert_is_the_experiment(shots)
    assert "/data/*/data (7 × 11 × 14)" in " ".join(shots.notes)
    np.testing.assert_array_equal(whole(f"{path}:/data/*/diffr"), x.FRAMES / 3)


def test_numbered_stacks_are_joined_only_when_asked(tmp_path):
    parts = {"run_9": x.FRAMES[:2], "run_10": x.FRAMES[2:5], "run_11": x.FRAMES[5:]}
    path = x.write_hdf5(tmp_path / "runs.h5", parts)
    assert "run_10 (3 × 11 × 14)" in x.refusal(path)
    np.testing.assert_array_equal(open_array(f"{path}:/run_*").read(1, 6), x.FRAMES[1:6])


@pytest.mark.parametrize(
    "others",
    [
        {"bad_pixel_mask": np.ones(x.SHAPE), "dark_frames": 0 * x.FRAMES},
        {"sum": x.FRAMES.sum(0), "rotations": x.TURNS.as_matrix()},
        {"monitor/data": np.ones(7)},
    ],
)
def test_the_frames_are_told_from_their_companions_by_name_and_shape(tmp_path, others):
    array = open_array(str(x.write_hdf5(tmp_path / "run.h5", {"pnccd": x.FRAMES} | others)))
    np.testing.assert_array_equal(array.whole(), x.FRAMES)
    assert "/pnccd (7 × 11 × 14) was taken" in array.notes[0]


def test_a_groups_name_only_decides_between_datasets_of_the_same_name(tmp_path):
    for contents in (
        {"dark/data": 0 * x.FRAMES, "scan/data": x.FRAMES},
        {"position_1/data": x.FRAMES, "preview": np.ones(x.SHAPE)},
    ):
        np.testing.assert_array_equal(whole(x.write_hdf5(tmp_path / "run.h5", contents)), x.FRAMES)


def test_a_mask_is_chosen_by_the_shape_of_the_frames(tmp_path):
    mask = x.FRAMES[0] > 3
    path = x.write_hdf5(tmp_path / "masks.h5", {"front/mask": np.ones((20, 20)), "back/mask": mask})
    np.testing.assert_array_equal(whole(path, ("mask",), x.SHAPE), mask)


def test_ten_times_the_compressed_frames_take_no_more_memory(tmp_path):
    frame = np.random.default_rng(0).poisson(2, (256, 256)).astype("u2")
    peaks = []
    for count in (40, 400):
        with h5py.File(tmp_path / "run.h5", "w") as file:
            frames = np.broadcast_to(frame, (count, *frame.shape))
            file.create_dataset("data", data=frames, chunks=(1, *frame.shape), **hdf5plugin.Bitshuffle())
        tracemalloc.start()
        shots = x.opened(tmp_path / "run.h5", angles=tuple(np.arange(count) * 10.0), **x.CAMERA)
        assert sum(len(batch) for batch in shots.batches(0, count)) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
