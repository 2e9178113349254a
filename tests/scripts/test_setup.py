"""What set-up does on a machine without MPI, whose commands are scripts that say how they were called."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TOOLS = ("cat", "cksum", "dirname", "env", "grep", "readlink", "rm", "true")
APT = {"apt-get": 'echo apt-get "$@" >&2'}


@pytest.mark.parametrize(
    ("commands", "installs", "through_sudo"),
    [
        pytest.param({"id": "echo 0"}, False, False, id="not Debian"),
        pytest.param({"id": "echo 0", **APT}, True, False, id="root"),
        pytest.param({"id": "echo 1000", **APT}, False, False, id="no sudo"),
        pytest.param({"id": "echo 1000", "sudo": "exit 1", **APT}, False, False, id="sudo refused"),
        pytest.param(
            {"id": "echo 1000", "sudo": 'echo sudo "$1" >&2; shift; "$@"', **APT}, True, True, id="sudo"
        ),
    ],
)
def test_missing_packages_are_installed_where_possible_and_otherwise_named(
    tmp_path, commands, installs, through_sudo
):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "bin").mkdir()
    for tool in TOOLS:
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    for name, text in commands.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    result = subprocess.run(
        [shutil.which("bash"), tmp_path / "scripts/setup.sh"],
        env={"PATH": str(tmp_path / "bin"), "PYTHON": sys.executable},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=60,
    )
    calls, _, advice = result.stderr.partition("error: ")
    packages = {"build-essential", "openmpi-bin", "libopenmpi-dev", "libfftw3-dev", "libhdf5-openmpi-dev"}
    assert (packages <= set(calls.split()), "sudo -n" in calls) == (installs, through_sudo)
    assert packages <= set(advice.split())  # the scripts have installed nothing
    assert (result.returncode, (tmp_path / ".venv").exists()) == (1, False)
