"""Compiled kernels on disk, for many ranks at once.

Numba's own cache numbers its files through one index, so two processes that compile different
variants at once can leave the index pointing at the wrong code. It also watches only the kernel's
own source file. Here a file's name is a digest of all that its code depends on, so there is no
index, and any two processes that write one name write the same thing.

This needs private parts of Numba. They are imported only where they are used, and if a later Numba
has changed one, kernels are compiled in each run instead.
"""

import hashlib
import os
import pickle
import re
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

PACKAGE = Path(__file__).resolve().parents[2]
SUFFIX = ".kernel"
DIGEST_BYTES = hashlib.sha256().digest_size
IMPORT = re.compile(r"^[ \t]*(?:from[ \t]+([\w.]+)[ \t]+)?import[ \t]+(\([^)]*\)|.*)", re.MULTILINE)


def cache_folders() -> list[Path]:
    """Kernels are read from any of these, and written to the first that takes them."""
    installation = _digest(PACKAGE)
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / f"speden-{installation}"]
    folders = [PACKAGE / "__pycache__"]
    with suppress(RuntimeError):  # a job may have no home
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folders.append(home / "speden" / installation)
    return folders


class KernelCache:
    """What a Numba dispatcher asks before and after it compiles. No failure here ends a run."""

    def __init__(self, function: Any, no_cache: Any) -> None:
        """`no_cache` is the dispatcher's own, which keeps nothing. It answers whatever else Numba asks."""
        self.fault: Exception | None = None
        """Why this Numba could not load or store the kernel."""
        self._no_cache = no_cache
        self._function = function
        self._name = re.sub(r"[<>]", "", f"{function.__module__}.{function.__qualname__}")
        self._edition = ""
        # Read now, not at the first call: by then the files may no longer be what was imported.
        with suppress(OSError):
            self._edition = _digest(*_sources(function))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._no_cache, name)

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        return self._attempt(self._load, *arguments, **options)

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        self._attempt(self._save, *arguments, **options)

    def _attempt(self, step: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        try:
            return step(*arguments, **options)
        except Exception as error:  # a changed interface may raise anything
            self.fault = error
            return None

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        if not self._edition:
            return None
        name = self._file_name(signature, context.codegen())
        for folder in cache_folders():
            if (payload := _read(folder / name)) is not None:
                # Numba would load every implementation that it has here, and SciPy's BLAS with
                # them. Finished code needs only the runtime, unless it hashes.
                rtsys.initialize(context)
                if b"_numba_hashsecret" in payload:
                    context.refresh()
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def _save(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        if not self._edition or result.library.has_dynamic_globals:  # addresses hold in one process only
            return
        name = self._file_name(signature, result.codegen)
        for folder in cache_folders():
            with suppress(OSError):
                if _read(folder / name) is None:
                    _write(folder / name, dumps(result._reduce()))
                    for stored in folder.glob(f"{self._name}-*{SUFFIX}"):
                        if not stored.name.startswith(f"{self._name}-{self._edition}-"):
                            stored.unlink(missing_ok=True)
                return

    def _file_name(self, signature: Any, codegen: Any) -> str:
        from numba.core.serialize import dumps

        cells = [cell.cell_contents for cell in self._function.__closure__ or ()]
        variant = _digest(
            self._function.__code__.co_firstlineno,
            dumps(cells),
            str(signature),
            codegen.magic_tuple(),  # the processor and its instruction sets
            (sys.version, np.__version__, numba.__version__, llvmlite.__version__),
            [getattr(numba.config, name) for name in ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE")],
        )
        return f"{self._name}-{self._edition}-{variant}{SUFFIX}"


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    payload = stored[DIGEST_BYTES:]
    return payload if hashlib.sha256(payload).digest() == stored[:DIGEST_BYTES] else None


def _write(path: Path, payload: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        draft.write_bytes(hashlib.sha256(payload).digest() + payload)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _sources(function: Any) -> list[str]:
    """The text of the function's file, and of all that it imports from beside it, however indirectly."""
    file = Path(function.__code__.co_filename)
    root = file.parents[function.__module__.count(".") + (file.stem == "__init__")]
    texts: dict[Path, str] = {}
    waiting = [file]
    while waiting:
        path = waiting.pop()
        if path not in texts:
            texts[path], imported = _module(path, root)
            waiting += imported
    return sorted(texts.values())


@cache
def _module(path: Path, root: Path) -> tuple[str, list[Path]]:
    text = path.read_text(encoding="utf-8", errors="replace")
    files = (
        file for name in _imported(text, path, root) for file in (name / "__init__.py", Path(f"{name}.py"))
    )
    return text, [file for file in files if file.is_file()]


def _imported(text: str, path: Path, root: Path) -> Iterator[Path]:
    """Where each name that `text` imports would be, if it were a module under `root`."""
    for origin, names in IMPORT.findall(text):
        dots = len(origin) - len(origin.lstrip("."))
        base = (path.parents[dots - 1] if dots else root).joinpath(*origin.split("."))
        if origin:
            yield base
        if base.is_dir():
            yield from (base.joinpath(*name.split(".")) for name in re.findall(r"\w[\w.]*", names))
