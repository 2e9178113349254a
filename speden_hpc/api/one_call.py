"""From files or arrays to a map, in one call."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.model.real_space import grid_of, regridded
from speden_hpc.model.values import DensityKind
from speden_hpc.parallel.team import Team
from speden_hpc.parallel.world import world
from speden_hpc.run import job
from speden_hpc.run.outputs import Solution
from speden_hpc.run.runfile import flattened, load_settings
from speden_hpc.settings.run import Settings

FileName = str | os.PathLike[str]


@dataclass(frozen=True)
class Frames:
    """Diffraction data in memory. Every rank passes the same arrays; memory maps will do."""

    values: ArrayLike
    """(shots, ...), or one pattern or volume. NaN marks a missing value."""
    vectors: ArrayLike | None = None
    """(..., 3): each pixel's s in the laboratory, in 1/Å with no 2π. Else the `data` settings give them."""
    orientations: ArrayLike | None = None
    """A quaternion (w, x, y, z) or a matrix for each shot. Without them, they are found."""
    mask: ArrayLike | None = None
    """True at bad pixels."""
    sigmas: ArrayLike | None = None
    scales: ArrayLike | None = None
    """Each shot's fluence, if it is known."""
    response: ArrayLike | None = None
    """What multiplies |F|² in each pixel, such as its solid angle."""
    background: ArrayLike | None = None


@dataclass(frozen=True)
class Result:
    density: Array
    """Axes x, y, z. On several ranks this is the rank's slab along x, in rank order.

    Its values are complex if `density="complex"` was asked for."""
    voxel: Array
    """(3,), in Å or pixels."""
    origin: Array
    """(3,): the position of `density[0, 0, 0]`."""
    summary: dict[str, Any]
    """As in `summary.json`."""
    classes: tuple["Result", ...] = ()
    """With several kinds of particle, the result of each. The map above is the first one's."""
    scans: tuple["Result", ...] = ()
    """The same for several Bragg scans."""

    @property
    def reliable(self) -> bool:
        return bool(self.summary.get("verdict") == "reliable")


def solve(
    data: Frames | FileName | Sequence[FileName],
    *,
    size: float | str | None = None,
    resolution: float | str | None = None,
    density: DensityKind | None = None,
    symmetry: str | None = None,
    classes: int | None = None,
    out: FileName | None = None,
    settings: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
    comm: Any = None,
) -> Result:
    """Do what `speden solve` does. All ranks of `comm`, by default the whole job, call it together.

    `settings` holds any others, by dotted key or in nested tables. Nothing is written without `out`.
    Bad input raises `InputError` on every rank.
    """
    team = world() if comm is None else Team(comm)
    named = {
        "size": size,
        "resolution": resolution,
        "density": density,
        "symmetry": symmetry,
        "classes": classes,
        "out": None if out is None else os.fspath(out),
    }
    chosen, shots = settings_and_shots(team, data, named, settings)
    found = job.solve(team, chosen, shots, resume=resume, overwrite=overwrite, quiet=quiet)
    return result_of(team, found, chosen, found.summary["centre"])


def settings_and_shots(
    team: Team,
    data: Frames | FileName | Sequence[FileName],
    named: Mapping[str, Any],
    others: Mapping[str, Any] | None,
) -> tuple[Settings, Shots | None]:
    """The shots are None if they are in files, which the settings then name. Collective."""
    overrides = dict(flattened(others or {})) | {
        key: value for key, value in named.items() if value is not None
    }
    with team.together():
        chosen: Settings = load_settings([] if isinstance(data, Frames) else _file_names(data), overrides)
        shots = None
        if isinstance(data, Frames):
            arrays = {name: value for name, value in vars(data).items() if name != "values"}
            bragg = chosen if chosen.bragg else None
            shots = shots_from_arrays(
                data.values, options=chosen.data, need_orientations="or find", bragg=bragg, **arrays
            )
    return chosen, shots


def result_of(team: Team, found: Solution, settings: Settings, centre: Sequence[float]) -> Result:
    """Collective."""
    volume = regridded(team, found.lattice, found.weights, settings.output.oversampling)
    voxel, origin = grid_of(found.lattice, settings.output.oversampling)
    rows_before = team.gather_array(np.array([len(volume)]))[: team.rank].sum()
    parts = (
        tuple(result_of(team, own, settings, own.summary["centre"]) for own in each)
        for each in (found.classes, found.scans)
    )
    return Result(volume, voxel, origin + centre + [rows_before * voxel[0], 0, 0], found.summary, *parts)


def _file_names(data: Any) -> list[str]:
    names = data if isinstance(data, list | tuple) else [data]
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError(f"a {type(data).__name__} is not a file name.\nPass arrays as Frames(values, ...).")
    return [os.fspath(name) for name in names]
