"""Detector images, MATLAB stacks, raw binary and numbered files."""

import gzip

import fabio
import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import numpy_files
from speden_hpc.io.containers.numbering import in_numeric_order
from speden_hpc.io.containers.open_array import open_array
from speden_hpc.io.sources.bare_arrays import read_bare
from speden_hpc.settings.data import DataSettings
from tests.support import experiment as x

LAST = np.moveaxis(x.FRAMES, 0, -1)


@pytest.fixture
def settings(tmp_path):
    return x.CAMERA | {"orientations": x.saved(tmp_path / "quaternions.npy", x.QUATERNIONS)}


def frames_in(path, **settings):
    stack = read_bare(str(path), DataSettings(**settings))
    return stack.read(0, stack.count)


@pytest.mark.parametrize("kind", ["edf", "edf.gz", "edf.bz2", "cbf", "dtrek"])
def test_a_detector_image_for_each_shot_is_read_in_numeric_order(tmp_path, settings, kind):
    for number, frame in enumerate(x.FRAMES, 6):
        image = fabio.factory(f"{kind.split('.')[0]}image")
        image.data = frame
        image.write(str(tmp_path / f"frame_{number}.{kind}"))
    paths = sorted(tmp_path.glob("frame_*"))
    x.assert_is_the_experiment(x.opened(*paths, **settings))
    as_listed = x.readings(x.opened(*paths, file_order="given", **settings))[1]
    np.testing.assert_array_equal(as_listed, np.roll(x.PHOTONS, 3, axis=0))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("f_10.t f_1.t f_2.t", "f_1.t f_2.t f_10.t"),  # a shell whose locale passes over punctuation
        ("r1/f10 r1/f9 r10/f1 r2/f1", "r1/f9 r1/f10 r2/f1 r10/f1"),
        ("t_-10 t_-5 t_0.25 t_0.5 t_10 t_5", "t_-10 t_-5 t_0.25 t_0.5 t_5 t_10"),
        ("a-1 a-10 a-2 b", "a-1 a-2 a-10 b"),
        ("f3 f1 f2", "f3 f1 f2"),
        ("near far", "near far"),
    ],
)
def test_only_an_alphabetical_list_is_put_in_numeric_order(given, expected):
    assert in_numeric_order(given.split()) == expected.split()


def test_a_big_endian_edf_of_several_frames_is_read_and_a_cut_one_refused(tmp_path, settings):
    header = "{\nByteOrder = HighByteFirst ;\nDataType = SignedInteger ;\n"
    header += "Dim_1 = 14 ;\nDim_2 = 11 ;\nSize = 616 ;\n"
    content = b"".join(f"{header:510}}}\n".encode() + frame.astype(">i4").tobytes() for frame in x.FRAMES)
    path = tmp_path / "scan #3"
    path.write_bytes(content)
    x.assert_is_the_experiment(x.opened(path, **settings))
    path.write_bytes(content[:-40])
    assert "cut short" in x.refusal(path, **settings)
    path.write_bytes(content.replace(b"Dim_2", b"Dim_" + b"9" * 20))  # FabIO would count up to it
    assert "Dim_99" in x.refusal(path, **settings)
    (tmp_path / "one.edf.gz").write_bytes(gzip.compress(content[:1000]))
    assert "cut short" in x.refusal(tmp_path / "one.edf.gz")


def test_a_cbf_file_cut_within_its_header_is_refused(tmp_path):
    path = tmp_path / "frame.cbf"
    fabio.cbfimage.CbfImage(data=x.FRAMES[0]).write(str(path))
    content = path.read_bytes()
    path.write_bytes(content[: content.index(b"X-Binary-Size")])
    assert "no binary section" in x.refusal(path)


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", "tiff_adobe_deflate"])
def test_a_compressed_tiff_stack_is_read(tmp_path, settings, compression):
    first, *others = map(Image.fromarray, x.FRAMES)
    first.save(tmp_path / "frames.tif", save_all=True, append_images=others, compression=compression)
    x.assert_is_the_experiment(x.opened(tmp_path / "frames.tif", **settings))


def test_imagejs_large_stack_with_one_header_is_read_whole(tmp_path, settings):
    tifffile.imwrite(
        tmp_path / "frames.tif", x.FRAMES.astype("f4"), byteorder=">", imagej=True, truncate=True
    )
    x.assert_is_the_experiment(x.opened(tmp_path / "frames.tif", **settings))


def write_matlab(path, values, version):
    if version != "7.3":
        scipy.io.savemat(path, {"frames": values}, do_compression=version == "7")
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        file["frames"] = values.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
@pytest.mark.parametrize("values", [LAST, x.FRAMES], ids=["last", "first"])
def test_a_matlab_stack_has_its_frames_where_the_orientations_say(tmp_path, settings, version, values):
    x.assert_is_the_experiment(x.opened(write_matlab(tmp_path / "run.mat", values, version), **settings))


def test_without_orientations_the_frame_axis_follows_from_square_frames_or_is_asked_for(tmp_path):
    square = write_matlab(tmp_path / "square.mat", LAST[:, :11], "7")
    np.testing.assert_array_equal(frames_in(square, **x.CAMERA), x.FRAMES[:, :, :11])
    np.testing.assert_array_equal(frames_in(square), LAST[:, :11])  # with no geometry it may be a volume
    oblong = write_matlab(tmp_path / "oblong.mat", LAST, "7")
    assert "data.frame_axis=last" in x.refusal(oblong, **x.CAMERA)
    for path in (oblong, x.saved(tmp_path / "last.npy", LAST)):
        np.testing.assert_array_equal(frames_in(path, frame_axis="last"), x.FRAMES)
    np.testing.assert_array_equal(open_array(str(oblong), ("mask",), x.SHAPE).whole(), x.FRAMES)


@pytest.mark.parametrize("order", "CF")
def test_a_large_array_in_an_archive_is_read_in_parts(tmp_path, monkeypatch, order):
    monkeypatch.setattr(numpy_files, "LARGEST_LOADED_BYTES", 100)
    np.savez_compressed(tmp_path / "run.npz", data=np.array(x.FRAMES, order=order))
    array = open_array(str(tmp_path / "run.npz"))
    for start, stop in [(2, 4), (4, 7), (0, 1)]:
        np.testing.assert_array_equal(array.read(start, stop), x.FRAMES[start:stop])


def test_raw_frames_are_read_as_the_user_describes_them(tmp_path, settings):
    path = tmp_path / "frames.raw"
    path.write_bytes(b"a header" + x.FRAMES.astype(">u2").tobytes())
    layout = {"raw_shape": "11,14", "raw_type": ">u2"}
    x.assert_is_the_experiment(x.opened(path, raw_offset=8, **layout, **settings))
    assert "no whole number of frames" in x.refusal(path, **layout, **settings)
    assert "data.raw_type" in x.refusal(path, raw_shape="11,14", **settings)
    assert "data.raw_shape" in x.refusal(path, **settings)


@pytest.mark.parametrize("dtype", ["u1", "<u2", "<i4", "<f4", "<i8", "<f8"])
def test_a_raw_mask_takes_its_shape_from_the_frames(tmp_path, dtype):
    bad = np.arange(154) % 9 == 2
    bad.astype(dtype).tofile(tmp_path / "mask.byt")
    np.testing.assert_array_equal(
        open_array(str(tmp_path / "mask.byt"), ("mask",), x.SHAPE).whole().ravel(), bad
    )
    shots = x.opened(x.write_cxi(tmp_path / "run.cxi"), mask=tmp_path / "mask.byt")
    x.assert_is_the_experiment(shots, values=np.where(bad, np.nan, x.PHOTONS))


def sampled(*shape):
    s = np.zeros((*shape, 3))
    s[..., : len(shape)] = np.moveaxis(np.indices(shape), 0, -1) / shape[0] - 0.5
    return x.intensity(s / 3)


@pytest.mark.parametrize("shape", [(50, 50), (64, 64), (16, 16, 16)], ids=str)
def test_raw_float64_is_a_square_or_a_cube_even_where_the_size_fits_both(tmp_path, shape):
    sampled(*shape).tofile(tmp_path / "values.bin")
    np.testing.assert_array_equal(frames_in(tmp_path / "values.bin").squeeze(), sampled(*shape))


@pytest.mark.parametrize("dtype", ["<f4", "<i4"])
def test_other_numbers_with_the_size_of_a_float64_square_are_not_taken_for_one(tmp_path, dtype):
    np.tile(sampled(50, 50) + 3, (2, 1)).astype(dtype).tofile(tmp_path / "values.bin")
    with pytest.raises(InputError):
        frames_in(tmp_path / "values.bin")
