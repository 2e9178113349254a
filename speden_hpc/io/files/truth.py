"""`truth.npz`: the atoms behind simulated shots.

`positions` (N, 3), `electrons` (N,) and one `b_factor` are enough, and describe point atoms.
Electrons may be negative or complex. Those of a Bragg scan go with the `bragg_vector` that is their s = 0.
A file with a `version` also has each atom's `extra_b` and kind, each kind's form factor as `shares`
of its electrons with their `widths`, `ball_radius`, the shots' `resolution` and each one's `fluence`.
It may hold more about the shots, which docs/simulate.md lists; no reader needs that to get the atoms.
"""

import io
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any, TypeVar

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file
from speden_hpc.base.errors import InputError
from speden_hpc.particle.atoms import Atoms

T = TypeVar("T")

VERSION = 1
MEMBERS = (
    "version",
    "positions",
    "electrons",
    "b_factor",
    "extra_b",
    "kinds",
    "shares",
    "widths",
    "ball_radius",
    "resolution",
)


def write_truth(
    path: Path,
    atoms: Atoms,
    fluences: Array,
    shots: Mapping[str, Array] | None = None,
    *,
    frame_is_open: bool = False,
) -> None:
    least_b = atoms.b_factors.min()
    members: dict[str, Any] = {
        "version": VERSION,
        "positions": atoms.positions,
        "electrons": atoms.electrons,
        "b_factor": least_b,
        "extra_b": atoms.b_factors - least_b,
        "kinds": atoms.kinds,
        "widths": atoms.widths,
        "shares": atoms.heights / atoms.heights.sum(1)[:, None],
        "ball_radius": atoms.ball_radius,
        "resolution": float(atoms.resolution or 0),
        "fluence": fluences,
        "frame_is_open": int(frame_is_open),
        **(shots or {}),
    }
    with whole_file(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, **members)


def is_truth(path: str | Path) -> bool:
    """Whether the file starts as a NumPy archive does."""
    try:
        with Path(path).open("rb") as file:
            return file.read(4) == b"PK\x03\x04"
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.\nCheck the path.") from error


def read_truth(path: str | Path) -> Atoms:
    """The kinds come back without their symbols, and each atom's electrons as its occupancy."""
    return _read(path, MEMBERS, _atoms)


def frame_is_open(path: str | Path) -> bool:
    """Whether a map from the simulated shots may be rotated against the atoms."""
    return _read(path, ("frame_is_open",), lambda stored: bool(stored.get("frame_is_open", 0)))


def bragg_vector_of(path: str | Path) -> Array | None:
    return _read(path, ("bragg_vector",), lambda stored: stored.get("bragg_vector"))


def _read(path: str | Path, members: tuple[str, ...], interpret: Callable[[dict[str, Array]], T]) -> T:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in members if f"{name}.npy" in archive.namelist()]
            stored = {name: _numbers(archive.read(f"{name}.npy"), name == "electrons") for name in names}
        if (version := float(stored.get("version", VERSION))) > VERSION:
            raise InputError(
                f"{path} has version {version:g}; this program reads {VERSION}.\nUpgrade SPEDEN."
            )
        return interpret(stored)
    except (
        zipfile.BadZipFile,
        zlib.error,
        TokenError,
        EOFError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"{path} is not a whole truth file: {error}.\nGive one from speden simulate."
        ) from error


def _numbers(content: bytes, may_be_complex: bool) -> Array:
    """One `.npy` member, as far as its bytes bear out its header."""
    file = io.BytesIO(content)
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    )
    shape, is_fortran, dtype = read_header(file)
    if dtype.kind not in "iuf" + "c" * may_be_complex:
        raise ValueError(f"a member holds {dtype}, not real numbers")
    values = np.frombuffer(content, dtype, math.prod(shape), file.tell())
    values = values.astype(complex if dtype.kind == "c" else float)
    if not np.isfinite(values).all():
        raise ValueError("a member holds NaN or infinity")
    return values.reshape(shape, order="F" if is_fortran else "C")


def _atoms(stored: dict[str, Array]) -> Atoms:
    needed = MEMBERS if "version" in stored else ("positions", "electrons", "b_factor")
    if missing := [name for name in needed if name not in stored]:
        raise ValueError(f"it has no {' and no '.join(missing)}")
    if "version" not in stored and np.size(stored.get("kinds", 0)) != len(stored["positions"]):
        stored.pop("kinds", None)  # another program's kinds of shot
    positions = stored["positions"]
    electrons, b_factors, kinds = (
        np.broadcast_to(values, len(positions)).copy()
        for values in (
            stored["electrons"],
            stored["b_factor"] + stored.get("extra_b", 0),
            stored.get("kinds", 0),
        )
    )
    shares = stored.get("shares", np.ones((1, 1)))
    widths = stored.get("widths", np.zeros((1, 1)))
    radius = float(stored.get("ball_radius", 0))
    resolution = float(stored.get("resolution", 0))
    if positions.shape[1:] != (3,) or shares.ndim != 2 or widths.shape != shares.shape:
        raise ValueError("its members' shapes do not fit each other")
    least = min(values.min(initial=0) for values in (b_factors, kinds, widths))
    if (
        min(least, radius, resolution) < 0
        or not electrons.any()
        or kinds.max() >= len(shares)
        or shares.sum(1).min() <= 0
    ):
        raise ValueError("it has no electrons, or a value out of range")
    return Atoms(
        positions, kinds.astype(int), shares, widths, b_factors, electrons, radius, resolution or None
    )
