import gzip
import io
from contextlib import suppress

import gemmi
import mrcfile
import numpy as np
import pytest

from speden_hpc.base.errors import InputError, SpedenError
from speden_hpc.io.containers.mrc import is_map, open_map, read_map, write_map
from speden_hpc.parallel.gather import collect_in_turn, collect_sections
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from tests.support.commands import SHARED, needs_shared

VOXEL, ORIGIN = np.array([1.5, 2, 2.5]), np.array([-3.0, 4, 5.5])


def volume(shape=(4, 7, 5)):
    return np.random.default_rng(0).uniform(0, 100, shape).astype(np.float32)


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(4, 7, 5), (7, 3, 1)])
def test_mrcfile_reads_and_approves_what_the_ranks_wrote(team, shared_path, shape):
    path, values = shared_path / "map.mrc", volume(shape)
    write_map(team, path, values[Slabs(team, shape[0]).slice], VOXEL, ORIGIN, "4 Å, caf\u00e9\n" + "x" * 99)
    assert mrcfile.validate(path, io.StringIO())
    with mrcfile.open(path) as file:
        np.testing.assert_array_equal(file.data.reshape(shape[::-1]).T, values)
        assert (file.voxel_size.tolist(), file.header.origin.tolist()) == (tuple(VOXEL), tuple(ORIGIN))
        assert file.get_labels()[0].startswith("4 A, caf??x")


@pytest.mark.mpi
def test_a_failed_write_raises_on_every_rank(team, shared_path):
    with pytest.raises(SpedenError, match="cannot write"):
        write_map(team, shared_path / "absent/map.mrc", volume()[Slabs(team, 4).slice], VOXEL, ORIGIN, "")


@pytest.mark.mpi
def test_sections_reach_the_first_rank_in_order(team):
    pieces = list(collect_sections(team, volume()[Slabs(team, 4).slice], batch_values=60))
    assert len(pieces) == 3
    if team.is_root:
        np.testing.assert_array_equal(np.concatenate(pieces, 2), volume())


@pytest.mark.mpi
@pytest.mark.parametrize("count", [0, 1, 6, 7])
def test_work_dealt_round_the_ranks_reaches_the_first_in_order(team, count):
    taken = []
    collect_in_turn(team, count, lambda index: (index, team.rank), taken.append)
    assert taken == [(index, index % team.size) for index in range(count * team.is_root)]


@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", "<u2", "<f2", "<f4", ">f4"])
@pytest.mark.parametrize("compression", [None, "gzip"])
def test_a_block_of_mrcfiles_map_is_read_in_place(tmp_path, dtype, compression):
    values = volume().astype(dtype)
    with mrcfile.new(tmp_path / "map", values.T.copy(), compression) as file:
        file.voxel_size, file.header.origin = tuple(VOXEL), tuple(ORIGIN)
    block = open_map(tmp_path / "map").read(np.s_[1:3, 2:, ::2])
    np.testing.assert_array_equal(block.values, values[1:3, 2:, ::2])
    np.testing.assert_allclose([block.origin, block.voxel], [ORIGIN + VOXEL * (1, 2, 0), VOXEL * (1, 1, 2)])


@needs_shared
@pytest.mark.parametrize("name", ["5i55_tiny.ccp4", "EMD-3001.map", "EMD-3197.map"])
def test_deposited_maps_have_gemmis_values_at_gemmis_places(name):
    path = SHARED / "data/formats/mrc" / name
    ours, theirs = read_map(path, skewed=True), gemmi.read_ccp4_map(str(path))
    theirs.setup(np.nan, gemmi.MapSetup.NoSymmetry)
    indices = np.random.default_rng(0).integers(0, ours.values.shape, (50, 3))
    found = [
        theirs.grid.get_nearest_point(gemmi.Position(*place)).value
        for place in ours.origin + indices @ ours.steps
    ]
    np.testing.assert_array_equal(ours.values[tuple(indices.T)], found)


@needs_shared
def test_skewed_axes_are_refused_unless_asked_for():
    with pytest.raises(InputError, match=r"skewed axes \(90°, 94"):
        read_map(SHARED / "data/formats/mrc/EMD-3001.map")


@pytest.fixture
def content(tmp_path):
    write_map(Team(), tmp_path / "whole.mrc", volume(), VOXEL, ORIGIN, "")
    return (tmp_path / "whole.mrc").read_bytes()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_cut_map_is_refused(tmp_path, content, pack):
    whole = pack(content)
    for length in [*range(0, len(whole), 13), len(whole) - 1]:
        (tmp_path / "cut").write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut"):
            read_map(tmp_path / "cut")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_any_header_word_may_be_corrupt(tmp_path, content, pack):
    read = 0
    for word in range(56):
        for value in (0, 1, 3, -1, 2**31 - 1, -(2**31), 0x7F800000, 0x7F800001, 0x7F000000, 0x43330000):
            words = np.frombuffer(content, "<i4").copy()
            words[word] = value
            (tmp_path / "bad").write_bytes(pack(words.tobytes()))
            with suppress(InputError):
                density = read_map(tmp_path / "bad", skewed=True)
                read += 1
                assert 0 < density.values.size <= volume().size
                assert np.isfinite([*density.steps.flat, *density.origin]).all()
                assert (density.voxel > 0).all()
    assert 300 < read < 560


def test_text_is_not_a_map(tmp_path):
    (tmp_path / "text.mrc").write_text("words " * 400)
    assert not is_map(tmp_path / "text.mrc")


def test_gemmi_finds_a_voxel_where_the_origin_field_puts_it(tmp_path):
    values = volume()
    origin = VOXEL * (-2, 3, -7)
    write_map(Team(), tmp_path / "map.mrc", values, VOXEL, origin, "")
    theirs = gemmi.read_ccp4_map(str(tmp_path / "map.mrc"))
    assert [theirs.header_float(word) for word in (50, 51, 52)] == origin.tolist()
    theirs.setup(np.nan)
    for index in [(0, 0, 0), (3, 1, 4), (1, 6, 2)]:
        assert theirs.grid.get_nearest_point(gemmi.Position(*origin + VOXEL * index)).value == values[index]
