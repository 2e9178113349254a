import json
import math
import shutil
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest

from speden_hpc.base.errors import InputError, SpedenError
from speden_hpc.parallel.files import slab_hdf5
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.checkpoint import (
    NEWEST,
    PREVIOUS,
    State,
    load_checkpoint,
    remove_checkpoints,
    save_checkpoint,
)
from tests.support.disks import files_limited_to

SAMPLE = Path(__file__).parents[1] / "samples" / "checkpoint-1.h5"
ALONE = Team()


def state(team, step):
    """This rank's share of a state that depends on `step` alone."""
    whole = {
        "density": np.arange(7 * 3 * 2, dtype=np.float32).reshape(7, 3, 2) + step,
        "search/dual": np.arange(2 * 5).reshape(2, 5) * (step + 1j),
    }
    return State(
        record={"step": step, "best": math.inf, "title": "Ångström", "costs": [0.1, 1e-300]},
        volumes={name: rows[Slabs(team, len(rows)).slice] for name, rows in whole.items()},
        arrays={"history": np.arange(step + 1), "none": np.empty((0, 3)), "scale": np.array(2.5)},
    )


def assert_loads(team, folder, step):
    found, expected = load_checkpoint(team, folder), state(team, step)
    assert found.record == expected.record
    for got, wanted in (found.volumes, expected.volumes), (found.arrays, expected.arrays):
        assert got.keys() == wanted.keys()
        for name in wanted:
            np.testing.assert_array_equal(got[name], wanted[name], strict=True)


def save(team, folder, *steps):
    for step in steps:
        save_checkpoint(team, folder, state(team, step))


@pytest.mark.mpi
@pytest.mark.parametrize("piece_bytes", [1 << 30, 16])
def test_a_checkpoint_from_any_number_of_ranks_loads_on_any_other(
    team, shared_path, monkeypatch, piece_bytes
):
    monkeypatch.setattr("speden_hpc.parallel.team.PIECE_BYTES", piece_bytes)
    for writers in range(1, team.size + 1):
        writing = team.leading(writers)
        if team.rank < writers:
            save(writing, shared_path, writers)
        team.barrier()
        for readers in range(1, team.size + 1):
            assert_loads(team.leading(readers), shared_path, writers)
        team.barrier()


@pytest.mark.mpi
def test_mpi_io_and_plain_h5py_write_the_same_bytes_and_read_each_others(team, shared_path, monkeypatch):
    save(team, shared_path, 4)
    monkeypatch.setattr(slab_hdf5, "has_mpi_io", lambda: False)
    assert_loads(team, shared_path, 4)
    save(team, shared_path, 4)
    monkeypatch.undo()
    assert_loads(team, shared_path, 4)
    with h5py.File(shared_path / NEWEST) as plain, h5py.File(shared_path / PREVIOUS) as collective:
        for name in ("manifest", "volumes/density", "volumes/search%2Fdual"):
            assert plain[name][...].tobytes() == collective[name][...].tobytes()


@pytest.mark.mpi
def test_the_sample_of_format_1_still_loads(team, shared_path):
    team.on_root(lambda: shutil.copy(SAMPLE, shared_path / NEWEST))
    assert_loads(team, shared_path, 3)


def test_the_documented_format_is_read_by_h5py_json_and_zlib_alone(tmp_path):
    save(ALONE, tmp_path, 1)
    with h5py.File(tmp_path / NEWEST) as file:
        text = file["manifest"][...].tobytes()
        assert dict(file.attrs) == {"format": b"speden checkpoint", "version": 4, "crc32": zlib.crc32(text)}
        checksum = zlib.crc32(file["volumes/density"][...].tobytes())
    assert json.loads(text)["volumes"]["density"] == {"shape": [7, 3, 2], "dtype": "<f4", "crc32": checksum}


@pytest.mark.mpi
def test_there_is_nothing_to_load_in_a_new_folder_or_after_removal(team, shared_path):
    assert load_checkpoint(team, shared_path / "absent") is None
    save(team, shared_path, 1, 2)
    remove_checkpoints(team, shared_path)
    assert load_checkpoint(team, shared_path) is None


@pytest.mark.mpi
def test_damage_in_one_ranks_rows_sends_all_back_to_the_checkpoint_before(team, shared_path, caplog):
    save(team, shared_path, 1, 2)

    def alter():
        with h5py.File(shared_path / NEWEST, "r+") as file:
            file["volumes/density"][6, 2, 1] = 0

    team.on_root(alter)
    assert_loads(team, shared_path, 1)
    assert ("the checksum of density is wrong" in caplog.text) == team.is_root


def test_a_checkpoint_cut_short_anywhere_is_refused(tmp_path):
    save(ALONE, tmp_path, 1)
    whole = (tmp_path / NEWEST).read_bytes()
    for length in [*range(0, len(whole), 53), len(whole) - 1]:
        (tmp_path / NEWEST).write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"checkpoint\.h5 is damaged"):
            load_checkpoint(ALONE, tmp_path)


def test_a_flipped_bit_is_refused_or_lies_in_unused_space(tmp_path):
    save(ALONE, tmp_path, 1)
    whole = np.fromfile(tmp_path / NEWEST, np.uint8)
    places, refused = range(0, whole.size, 7), 0
    for place in places:
        altered = whole.copy()
        altered[place] ^= 1 << place % 8
        altered.tofile(tmp_path / NEWEST)
        try:
            assert_loads(ALONE, tmp_path, 1)
        except InputError:
            refused += 1
    assert refused >= sum(whole[place] != 0 for place in places)


def test_a_later_format_is_refused_by_its_number_and_not_passed_over(tmp_path):
    save(ALONE, tmp_path, 1, 2)
    with h5py.File(tmp_path / NEWEST, "r+") as file:
        file.attrs["version"] = 5
    with pytest.raises(InputError, match="checkpoint format 5"):
        load_checkpoint(ALONE, tmp_path)


@pytest.mark.mpi
def test_a_full_disk_keeps_the_last_checkpoint(team, shared_path):
    save(team, shared_path, 1, 2)
    with files_limited_to(1 << 20), pytest.raises(SpedenError, match="The last checkpoint is kept"):
        save_checkpoint(team, shared_path, State({}, {"density": np.ones(1 << 18)}))
    assert_loads(team, shared_path, 2)
    assert sorted(path.name for path in shared_path.iterdir()) == [NEWEST, PREVIOUS]


class Killed(BaseException):
    pass


@pytest.mark.parametrize("hard_links", [True, False])
@pytest.mark.parametrize("newest_is_damaged", [False, True])
def test_death_between_any_two_renames_leaves_a_good_checkpoint(
    tmp_path, monkeypatch, hard_links, newest_is_damaged
):
    replace = Path.replace

    def refuse(*arguments):
        raise PermissionError

    for renames in range(1, 5):
        folder = tmp_path / str(renames)
        folder.mkdir()
        save(ALONE, folder, 1, 2)
        if newest_is_damaged:
            (folder / NEWEST).write_bytes(b"damaged")
        done = []

        def replace_and_die(source, target, done=done, renames=renames):
            done.append(replace(source, target))
            if len(done) == renames:
                raise Killed

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", replace_and_die)
            if not hard_links:
                patch.setattr(Path, "hardlink_to", refuse)
            try:
                save(ALONE, folder, 3)
            except Killed:
                assert len(done) == renames
        published = folder / NEWEST in done
        before = 1 if newest_is_damaged or not (folder / NEWEST).exists() else 2
        assert_loads(ALONE, folder, 3 if published else before)
