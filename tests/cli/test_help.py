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


@pytest.mark.parametrize("encoding", ["ascii", "ascii:surrogateescape"])
@pytest.mark.parametrize(
    ("words", "escape"), [("solve --help", rb"\xc5"), ("plan --size 100 --resolution 10", rb"\xd7")]
)
def test_what_standard_output_cannot_encode_is_escaped(words, escape, encoding):
    command = [sys.executable, "-m", "speden_hpc", *words.split()]
    result = subprocess.run(
        command, capture_output=True, timeout=120, env=environment(PYTHONIOENCODING=encoding)
    )
    assert result.returncode == 0, result.stderr
    assert escape in result.stdout
