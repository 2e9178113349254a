import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.bodies import body_of
from tests.support import patterns
from tests.support.commands import environment

SCRIPT = Path(__file__).parents[2] / "benchmarks/measured.py"


def measured(*words):
    command = [sys.executable, SCRIPT, *words]
    return subprocess.run(command, capture_output=True, text=True, env=environment(), check=False)


def test_a_ball_a_shell_and_a_dumbbell_are_told_apart():
    x, y, z = np.indices((41,) * 3) - 20
    depth = np.sqrt(x * x + y * y + z * z)
    ball, shell = body_of(depth < 15, 0.5), body_of((depth < 15) & (depth > 10), 0.5)
    assert (ball.diameter, shell.diameter) == pytest.approx((15, 15), rel=0.01)
    assert ball.radii == pytest.approx([7.5 / np.sqrt(5)] * 3, rel=0.01)
    assert (ball.core, ball.convexity, shell.core) == (1, 1, 0)
    assert body_of((abs(x) - 9) ** 2 + y * y + z * z < 100, 1).convexity < 0.9


def test_each_set_gets_a_row_and_one_that_fails_does_not_stop_the_rest(tmp_path):
    for name in ("a $ball", "broken", "notes"):
        (tmp_path / name).mkdir()
    np.save(tmp_path / "a $ball/pattern.npy", patterns.counted(patterns.intensity(beamstop=0.7)))
    (tmp_path / "a $ball/solve.args").write_text("*.npy --size 16 --resolution 2.5 --set search.starts=4\n")
    (tmp_path / "broken/solve.args").write_text("absent.npy --size 16\n")
    done = measured(tmp_path, "--out", tmp_path / "out", "--jobs", "1")
    _, _, ball, broken = (tmp_path / "out/table.md").read_text().splitlines()
    radii = [float(radius) for radius in ball.split("|")[7].split(",")]
    assert radii == pytest.approx(patterns.TRUE_RADII, rel=0.1)
    assert "absent.npy" in broken
    assert done.returncode == 1
    assert (tmp_path / "out/slices.png").read_bytes().startswith(b"\x89PNG")


def test_a_folder_with_no_set_is_refused(tmp_path):
    assert "holds no data set" in measured(tmp_path).stderr
