from pathlib import Path

from speden_hpc.base.schema import FileName, Section


class Files(Section):
    shots: FileName


def test_a_tilde_stands_for_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert Files(shots="~/shots.cxi").shots == str(tmp_path / "shots.cxi")


def test_a_tilde_that_names_no_user_is_part_of_the_file_name():
    assert Files(shots="~shots.cxi").shots == str(Path.cwd() / "~shots.cxi")
