"""Less usual forms that the formats' own documents allow. Each is read rightly or refused."""

import fabio
import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.open_array import container_of, open_array
from tests.support import experiment as x


def whole(path):
    return open_array(str(path)).whole()


@pytest.mark.parametrize("size", [512, 8192])
def test_hdf5_may_follow_a_user_block(tmp_path, size):
    with h5py.File(tmp_path / "run", "w", userblock_size=size) as file:
        file["data"] = x.FRAMES
    np.testing.assert_array_equal(whole(tmp_path / "run"), x.FRAMES)


def test_a_virtual_dataset_may_draw_on_its_own_file(tmp_path):
    layout = h5py.VirtualLayout(x.FRAMES[::2].shape, "i4")
    layout[:] = h5py.VirtualSource(".", "all", x.FRAMES.shape)[::2]
    with h5py.File(tmp_path / "run", "w") as file:
        file["all"] = x.FRAMES
        file.create_virtual_dataset("data", layout)
    np.testing.assert_array_equal(whole(tmp_path / "run"), x.FRAMES[::2])


def test_a_virtual_dataset_may_name_its_sources_by_a_pattern_but_none_may_be_lost(tmp_path):
    for number, frame in enumerate(x.FRAMES):
        x.write_hdf5(tmp_path / f"part_{number}.h5", {"data": frame[None]})
    block = (1, *x.SHAPE)
    space = h5py.h5s.create_simple(block, (h5py.h5s.UNLIMITED, *x.SHAPE))
    space.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), block, block)
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_virtual(space, b"part_%b.h5", b"data", h5py.h5s.create_simple(block))
    with h5py.File(tmp_path / "run", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_INT32, space, properties)
    np.testing.assert_array_equal(whole(tmp_path / "run"), x.FRAMES)
    (tmp_path / "part_3.h5").unlink()
    with pytest.raises(InputError, match=r"part_3\.h5, which is missing"):
        whole(tmp_path / "run")


def test_a_tiled_bigtiff_with_a_predictor_and_a_thumbnail_is_read(tmp_path):
    frames = x.EXPECTED.reshape(x.FRAMES.shape).astype("f4")
    with tifffile.TiffWriter(tmp_path / "run", bigtiff=True, byteorder=">") as file:
        file.write(frames, tile=(16, 16), compression="zstd", predictor=True)
        file.write(x.FRAMES[0, ::2, ::2].astype("u1"), subfiletype=1)
    np.testing.assert_array_equal(whole(tmp_path / "run"), frames)


def test_each_file_of_an_ome_series_gives_only_its_own_frame(tmp_path):
    planes = "".join(
        f'<TiffData FirstT="{k}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for k in range(2)
    )
    sizes = 'SizeX="14" SizeY="11" SizeZ="1" SizeC="1" SizeT="2"'
    for k in range(2):
        xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{k}"><Image ID="Image:0">'
        xml += f'<Pixels DimensionOrder="XYZCT" Type="int32" {sizes}>{planes}</Pixels></Image></OME>'
        tifffile.imwrite(tmp_path / f"{k}.ome.tif", x.FRAMES[k], description=xml, metadata=None)
    for k in range(2):
        np.testing.assert_array_equal(whole(tmp_path / f"{k}.ome.tif").squeeze(), x.FRAMES[k])


def test_edfs_dummy_value_is_missing_and_its_offset_is_added(tmp_path):
    stored = np.where(x.FRAMES[0] > 5, -10, x.FRAMES[0]).astype("f4")
    fabio.edfimage.EdfImage(stored, {"Dummy": "-10", "DDummy": "0.1"}).write(str(tmp_path / "a.edf"))
    np.testing.assert_array_equal(whole(tmp_path / "a.edf"), np.where(stored < 0, np.nan, stored))
    header = {"Dummy": "0", "DataValueOffset": "200"}  # a dummy of zero stands for none
    fabio.edfimage.EdfImage((x.FRAMES[0] - 200).astype("i2"), header).write(str(tmp_path / "b.edf"))
    np.testing.assert_array_equal(whole(tmp_path / "b.edf"), x.FRAMES[0])


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("bruker", "Bruker 86"),
        ("bruker100", "Bruker 100"),
        ("mar345", "mar345"),
        ("oxd", "Oxford Diffraction"),
        ("esperanto", "Esperanto"),
        ("fit2dmask", "Fit2D mask"),
    ],
)
def test_a_makers_format_is_told_by_its_content(tmp_path, kind, name):
    frame = np.random.default_rng(0).integers(0, 2 if kind == "fit2dmask" else 300, (256, 256), "i4")
    image = type(fabio.factory(f"{kind}image"))(data=frame)
    if kind == "mar345":
        image.byteorder = "<"
    image.write(str(tmp_path / "frame"))
    assert container_of(str(tmp_path / "frame")) == name
    np.testing.assert_array_equal(whole(tmp_path / "frame"), frame)


@pytest.mark.parametrize(("flags", "dtype"), [(0, "u1"), (1, "i1")])
def test_bytes_in_an_mrc_file_from_imod_have_the_sign_that_it_states(tmp_path, flags, dtype):
    values = np.arange(256, dtype="u1").reshape(4, 8, 8).view(dtype)
    mrcfile.write(tmp_path / "stack", values.view("i1"))
    with open(tmp_path / "stack", "r+b") as file:
        file.seek(152)
        file.write(np.array([1146047817, flags], "<i4").tobytes())
    np.testing.assert_array_equal(whole(tmp_path / "stack"), values)


def test_a_matlab_cell_of_frames_is_a_stack_and_version_four_is_refused(tmp_path):
    cells = np.empty(7, object)
    cells[:] = list(x.FRAMES)
    scipy.io.savemat(tmp_path / "cells.mat", {"frames": cells, "mask": np.ones(x.SHAPE), "lambda": 2.0})
    np.testing.assert_array_equal(whole(tmp_path / "cells.mat"), np.moveaxis(x.FRAMES, 0, -1))
    scipy.io.savemat(tmp_path / "old.mat", {"frame": x.FRAMES[0] * 1.0}, format="4")
    assert "not known" in x.refusal(tmp_path / "old.mat")


def test_an_npy_file_of_version_three_with_columns_first_is_read_in_parts(tmp_path):
    with open(tmp_path / "run", "wb") as file:
        np.lib.format.write_array(file, np.asfortranarray(x.FRAMES.astype(">u2")), version=(3, 0))
    np.testing.assert_array_equal(open_array(str(tmp_path / "run")).read(2, 5), x.FRAMES[2:5])
