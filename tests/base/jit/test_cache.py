import platform
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.compiler import CompileResult

from speden_hpc.base.jit import cache
from speden_hpc.base.jit.compiled import cache_fault, compiled
from speden_hpc.commands.doctor import examine
from speden_hpc.parallel.team import Team
from tests.support.commands import environment

SOURCES = {
    "__init__.py": "",
    "constants.py": "FACTOR = 2\n",
    "unrelated.py": "",
    "parts.py": """
from speden_hpc.base.jit.compiled import inlined
from .constants import FACTOR

@inlined
def scale(value):
    return FACTOR * value
""",
    "kernel.py": """
import numpy as np
from speden_hpc.base.jit.compiled import compiled
from toy import (
    parts,
)

@compiled
def total(values):
    running = np.zeros(len(values) + 1)
    for i in range(len(values)):
        running[i + 1] = running[i] + parts.scale(values[i])
    return running[-1]
""",
}
CALL = """
import sys
import numpy as np
from toy.kernel import total
print(int(total(np.arange(5, dtype=sys.argv[1]))), "compiled" if total.stats.cache_misses else "loaded")
assert total.stats.cache_misses or "scipy.linalg" not in sys.modules
"""


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, text in SOURCES.items():
        (tmp_path / "toy" / name).write_text(text)
    return tmp_path / "toy"


def start(toy, dtype="f8", **extra):
    variables = environment(NUMBA_CACHE_DIR=str(toy.parent / "cache"), PYTHONDONTWRITEBYTECODE="1", **extra)
    command = [sys.executable, "-c", CALL, dtype]
    return subprocess.Popen(command, cwd=toy.parent, env=variables, stdout=subprocess.PIPE, text=True)


def finish(process):
    output = process.communicate(timeout=200)[0]
    assert process.returncode == 0
    return output.strip()


def run(toy, dtype="f8", **extra):
    return finish(start(toy, dtype, **extra))


def test_a_kernel_is_compiled_again_only_when_a_file_that_it_imports_changes(toy):
    assert run(toy) == "20 compiled"
    (toy / "unrelated.py").write_text("OTHER = 1\n")
    assert run(toy) == "20 loaded"
    (toy / "parts.py").write_text(SOURCES["parts.py"].replace("* value", "* value + 1"))
    assert run(toy) == "25 compiled"
    (toy / "constants.py").write_text("FACTOR = 3\n")
    assert run(toy) == "35 compiled"
    assert len(list(toy.parent.glob("cache/*/*"))) == 1


def test_processes_that_compile_different_variants_at_once_each_leave_the_right_code(toy):
    dtypes = ["f4", "i4"]
    crowd = [start(toy, dtype) for dtype in 2 * dtypes]
    assert [finish(process).split()[0] for process in crowd] == 4 * ["20"]
    assert [run(toy, dtype) for dtype in dtypes] == 2 * ["20 loaded"]
    assert len(list(toy.parent.glob("cache/*/*"))) == 2


@pytest.mark.skipif(platform.machine() not in ("x86_64", "aarch64"), reason="needs LLVM's generic processor")
def test_each_kind_of_processor_keeps_its_own_code(toy):
    assert [run(toy), run(toy, NUMBA_CPU_NAME="generic")] == 2 * ["20 compiled"]
    assert [run(toy), run(toy, NUMBA_CPU_NAME="generic")] == 2 * ["20 loaded"]


def square(value):
    return value * value


def call_anew():
    kernel = compiled(square)
    assert kernel(np.float32(3)) == 9
    return "compiled" if kernel.stats.cache_misses else "loaded"


@pytest.mark.parametrize("harm", [lambda data: data[: len(data) // 2], lambda data: data[:-9] + bytes(9)])
def test_a_damaged_entry_is_replaced(tmp_path, monkeypatch, harm):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    call_anew()
    (entry,) = tmp_path.glob("*/*")
    entry.write_bytes(harm(entry.read_bytes()))
    assert [call_anew(), call_anew()] == ["compiled", "loaded"]


def test_a_read_only_installation_caches_in_the_home_folder_or_not_at_all(tmp_path, monkeypatch):
    closed = tmp_path / "a file, under which even root cannot write"
    closed.touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(cache, "PACKAGE", closed)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert [call_anew(), call_anew()] == ["compiled", "loaded"]
    monkeypatch.setenv("XDG_CACHE_HOME", str(closed))
    assert [call_anew(), call_anew()] == ["compiled", "compiled"]


def test_closures_over_different_values_do_not_share_code(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def times(factor):
        return compiled(lambda value: factor * value)

    assert [times(factor)(5) for factor in (2, 3, 2)] == [10, 15, 10]


CHANGES_IN_NUMBA = {
    "no _rebuild": lambda patch: patch.delattr(CompileResult, "_rebuild"),
    "no _reduce": lambda patch: patch.delattr(CompileResult, "_reduce"),
    "other arguments": lambda patch: patch.setattr(CompileResult, "_rebuild", lambda: None),
    "a module has moved": lambda patch: patch.setitem(sys.modules, "numba.core.serialize", None),
}


@pytest.mark.parametrize("change", CHANGES_IN_NUMBA)
def test_kernels_are_compiled_plainly_if_numbas_private_names_change(tmp_path, monkeypatch, change):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    CHANGES_IN_NUMBA[change](monkeypatch)
    assert [call_anew(), call_anew()] == ["compiled", "compiled"]
    assert cache_fault() is not None


def test_doctor_notes_a_numba_whose_kernels_have_no_place_for_a_cache(monkeypatch):
    assert cache_fault() is None
    monkeypatch.setattr(numba, "njit", lambda **options: lambda function: function)
    assert compiled(square)(3) == 9
    (kernels,) = (finding for finding in examine(Team()) if finding.topic == "Kernels")
    assert ("cannot be kept" in kernels.fact, kernels.fatal) == (True, False)


def test_what_else_numba_asks_of_a_cache_is_answered_by_its_own():
    kernel = compiled(square)
    assert kernel(2) == 4
    kernel.recompile()  # which calls flush
    assert (kernel(2), kernel.stats.cache_path) == (4, None)
