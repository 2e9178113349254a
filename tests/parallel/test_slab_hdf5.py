import zlib

import h5py
import numpy as np
import pytest

from speden_hpc.base.errors import SpedenError
from speden_hpc.parallel.files import slab_hdf5
from speden_hpc.parallel.files.checksums import crc32_of_slabs
from speden_hpc.parallel.files.slab_hdf5 import read_slab, write_slabs
from speden_hpc.parallel.slabs import Slabs
from tests.support.disks import files_limited_to

pytestmark = pytest.mark.mpi

RANDOM = np.random.default_rng(0)
WHOLE = {
    "entry_1/image_1/data": RANDOM.normal(size=(7, 5, 3)).astype(np.float32),
    "fewer rows than ranks": RANDOM.normal(size=(1, 4, 6)) * 1j,
    "unequal blocks": np.broadcast_to(3, (10, 10)),
    "strided": RANDOM.normal(size=(4, 11)).T,
    "flags": RANDOM.random(13) > 0.5,
    "no rows": np.empty((0, 3)),
    "no columns": np.empty((4, 0), np.int16),
}


def mine(team, whole):
    return whole[Slabs(team, len(whole)).slice]


def write(team, path, describe=lambda file: None):
    return write_slabs(team, path, describe, {name: mine(team, whole) for name, whole in WHOLE.items()})


def assert_holds_everything(path):
    with h5py.File(path) as file:
        for name, whole in WHOLE.items():
            np.testing.assert_array_equal(file[name][...], whole, strict=True)
    assert [entry.name for entry in path.parent.iterdir()] == [path.name]


@pytest.mark.parametrize("piece_bytes", [1 << 30, 130, 16])
@pytest.mark.parametrize("plain", [False, True])
def test_slabs_make_the_whole_array_in_pieces_of_any_size(team, shared_path, monkeypatch, piece_bytes, plain):
    monkeypatch.setattr("speden_hpc.parallel.team.PIECE_BYTES", piece_bytes)
    if plain:
        monkeypatch.setattr(slab_hdf5, "has_mpi_io", lambda: False)
    collective = write(team, shared_path / "a.h5")
    assert collective == (team.size > 1 and h5py.get_config().mpi and not plain)
    assert_holds_everything(shared_path / "a.h5")
    with h5py.File(shared_path / "a.h5") as file:
        for name, whole in WHOLE.items():
            np.testing.assert_array_equal(read_slab(team, file[name]), mine(team, whole), strict=True)


@pytest.mark.parametrize("most", [8, 50, 200, 10_000])
def test_no_block_exceeds_the_limit_and_each_element_comes_once_in_order(most):
    whole = np.arange(3 * 4 * 5).reshape(3, 4, 5)
    blocks = [whole[block] for block in slab_hdf5._blocks(whole.shape, whole.itemsize, most)]
    assert max(block.nbytes for block in blocks) <= most
    np.testing.assert_array_equal(np.concatenate([block.ravel() for block in blocks]), whole.ravel())


def test_only_the_last_rank_may_hold_rows(team, shared_path):
    whole = np.arange(12, dtype=np.int32).reshape(4, 3)
    rows = whole if team.rank == team.size - 1 else np.empty(0)
    write_slabs(team, shared_path / "a.h5", lambda file: None, {"x": rows})
    with h5py.File(shared_path / "a.h5") as file:
        np.testing.assert_array_equal(file["x"][...], whole, strict=True)


def test_describe_runs_once_and_sees_the_slabs(team, shared_path):
    calls = []

    def describe(file):
        calls.append(file["unequal blocks"][...].sum())
        file["link"] = h5py.SoftLink("/flags")
        file.attrs["title"] = "Ångström"

    write(team, shared_path / "a.h5", describe)
    assert calls == ([300] if team.is_root else [])
    with h5py.File(shared_path / "a.h5") as file:
        assert (file["link"].shape, file.attrs["title"]) == ((13,), "Ångström")


def test_ranks_take_turns_where_mpi_io_refuses_the_file(team, shared_path, monkeypatch):
    class Refusing(h5py.File):
        def __init__(self, *arguments, **options):
            if options.get("driver") == "mpio":
                raise OSError("MPI_File_open failed")
            super().__init__(*arguments, **options)

    monkeypatch.setattr(h5py, "File", Refusing)
    assert not write(team, shared_path / "a.h5")
    assert_holds_everything(shared_path / "a.h5")


def test_a_write_that_mpi_io_loses_silently_is_repeated(team, shared_path, monkeypatch):
    monkeypatch.setattr(slab_hdf5, "_write_collectively", lambda *arguments: None)
    assert not write(team, shared_path / "a.h5")
    assert_holds_everything(shared_path / "a.h5")


@pytest.mark.parametrize("name", ["long" * 60, "nfs:a b [c]"])
def test_odd_folder_names_are_written(team, shared_path, name):
    team.on_root((shared_path / name).mkdir)
    write(team, shared_path / name / "a.h5")
    assert_holds_everything(shared_path / name / "a.h5")


@pytest.mark.parametrize(("rows", "extra"), [(1 << 18, 0), (8, 1 << 18)], ids=["slabs", "describe"])
def test_a_full_disk_is_one_error_on_all_ranks_and_keeps_the_older_file(team, shared_path, rows, extra):
    path = shared_path / "a.h5"
    write(team, path)
    with files_limited_to(1 << 20), pytest.raises(SpedenError, match=r"cannot write .*a\.h5: File too large"):
        write_slabs(
            team, path, lambda file: file.create_dataset("y", data=np.ones(extra)), {"x": np.ones(rows)}
        )
    team.barrier()
    assert_holds_everything(path)


def test_a_write_error_on_the_last_rank_alone_reaches_all(team, shared_path, monkeypatch):
    monkeypatch.setattr(slab_hdf5, "has_mpi_io", lambda: False)
    limit = 1 << 20 if team.rank == team.size - 1 else 1 << 40
    with files_limited_to(limit), pytest.raises(SpedenError, match="File too large"):
        write_slabs(team, shared_path / "a.h5", lambda file: None, {"x": np.ones(1 << 18)})
    team.barrier()
    assert not list(shared_path.iterdir())


def test_the_checksum_of_slabs_is_zlibs_of_the_whole(team):
    for whole in WHOLE.values():
        assert crc32_of_slabs(team, mine(team, whole)) == zlib.crc32(whole.tobytes())
