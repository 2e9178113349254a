import os

import numpy as np
import pytest

import speden_hpc
from speden_hpc.diffraction.shots import Origin
from speden_hpc.io.frames.shot_list import listed_shots
from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.stream import Stream
from speden_hpc.run.runfile import load_settings, to_toml
from speden_hpc.settings.data import DataSettings
from tests.support import experiment as x
from tests.support.commands import speden

SETTINGS = {f"data.{key}": value for key, value in x.CAMERA.items()} | {"data.check_size": False}


def test_a_run_file_keeps_a_name_that_is_not_utf8(tmp_path):
    name = os.fsdecode(os.fsencode(tmp_path) + b"/caf\xe9.cxi")
    (tmp_path / "run.toml").write_text(to_toml(load_settings([name], {})), encoding="utf-8")
    assert load_settings([str(tmp_path / "run.toml")], {}).inputs == (name,)


def test_too_high_a_symmetry_names_the_limit():
    with pytest.raises(speden_hpc.InputError, match="up to 999"):
        load_settings([], {"symmetry": "C100000"})


def test_a_resolution_beyond_the_data_is_warned_of():
    brief = {"search.starts": 1, "search.iterations": 5, "refine.iterations": 0, "shots.cycles": 0}
    frames = speden_hpc.Frames(x.FRAMES, orientations=x.QUATERNIONS)
    summary = speden_hpc.solve(frames, size=20, resolution=2, settings=SETTINGS | brief, quiet=True).summary
    assert any("short of the 2 that was asked for" in warning for warning in summary["warnings"])


def test_one_photon_is_bad_input_and_no_numerical_warning_shows(tmp_path):
    frames = np.zeros_like(x.FRAMES)
    frames[2, 3, 4] = 1
    done = speden(
        "solve", x.write_cxi(tmp_path / "a.cxi", {"data": frames}), "--size", 20, "--out", tmp_path / "run"
    )
    assert done.returncode == 2 and "Warning" not in done.stderr


@pytest.mark.mpi
def test_batches_pass_between_ranks_one_at_a_time(team, monkeypatch):
    shots = shots_from_arrays(x.FRAMES, options=DataSettings(**x.CAMERA), orientations=x.QUATERNIONS)
    monkeypatch.delattr(Team, "gather_all")  # whose 2 GiB the batches of 46 ranks pass
    batches = [batch for batch, _ in Stream(team, shots).batches(None, ShotTable(), team)]
    np.testing.assert_array_equal(np.concatenate([batch.frames for batch in batches]), x.PHOTONS)


def test_a_list_of_shots_takes_exponents_and_no_spreadsheets_error(tmp_path):
    path, origins = tmp_path / "a.csv", [Origin("a", 50)]
    path.write_text("shot\n1e1 # good\n1.2E+01\n")
    assert listed_shots(str(path), origins).tolist() == [10, 12]
    path.write_text("shot\n3\n#N/A\n")
    with pytest.raises(speden_hpc.InputError, match="line 3"):
        listed_shots(str(path), origins)
