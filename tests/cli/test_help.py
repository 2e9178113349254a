import subprocess
import sys

import pytest

from speden_hpc.cli.main import COMMANDS
from tests.support.commands import environment

HEAVY = {"mpi4py", "mpi4py_fft", "numba", "llvmlite", "h5py", "scipy"}


@pytest.mark.parametrize("words", [[], *([name] for name in COMMANDS)], ids=" ".join)
def test_help_loads_neither_mpi_nor_the_compiler(words):
    command = [sys.executable, "-X", "importtime", "-m", "speden_hpc", *words, "--help"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, env=environment())
    assert (result.returncode, result.stdout[:13]) == (0, "usage: speden")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & HEAVY
