"""Experiments e and f, in two dimensions."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.paper.molecules import CONFIGS, Case, grid_vectors, solved
from speden_hpc.base.arrays import Array
from speden_hpc.commands.compare import compare
from speden_hpc.io.containers.mrc import read_map
from speden_hpc.model.real_space import grid_of
from speden_hpc.parallel.team import Team
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.priors.priors import priors_for
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.reduction.inputs import open_inputs
from speden_hpc.reduction.reduce import reduce
from speden_hpc.run.job import solve
from speden_hpc.run.runfile import load_settings
from speden_hpc.simulate.molecules import gold_balls

GOLD = "gold-balls.toml"
MEASURED = "measured.toml"
GOLD_CELL = 15_000.0
GOLD_RESOLUTION = 300.0
FILTER_RATIO = 80 / 30
"""The resolution of the paper's start over that of its data."""
UNREFINED = {"refine.iterations": 0}
EMPTY_BOX = {"start": "auto", "prior.start_resolution": "auto"}
STARTS: dict[str, dict[str, Any]] = {
    "the 90 nm start itself": UNREFINED,
    "from the 90 nm start": {},
    "from an empty box": EMPTY_BOX,
    "from an empty box, empty target alone": EMPTY_BOX | {"prior.low_resolution.strength": 0},
}


@dataclass(frozen=True)
class Balls:
    in_place: int
    rms: float
    phase_error: float


def balls_in_place(density: DensityMap, atoms: Atoms) -> Balls:
    """A ball is in place if one of the map's 37 highest peaks lies within half its radius."""
    found = compare(density, atoms)
    values = density.values[:, :, 0]
    fine = ndimage.map_coordinates(values, np.indices(np.array(values.shape) * 4) / 4, order=3)
    peaks = np.argwhere(fine == ndimage.maximum_filter(fine, 3))
    peaks = peaks[np.argsort(-fine[tuple(peaks.T)])[: len(atoms)]]
    hand = -1 if found.inverted else 1
    places = hand * (density.origin[:2] + peaks / 4 * density.voxel[:2]) + found.shift[:2]
    distances = np.linalg.norm(atoms.positions[:, None, :2] - places, axis=2).min(1)
    return Balls(int((distances < atoms.ball_radius / 2).sum()), found.rms, found.phase_error)


def gold(
    team: Team, folder: Path, seed: int, starts: dict[str, dict[str, Any]] = STARTS
) -> tuple[Case, dict[str, DensityMap]]:
    """e: the map from each start."""
    case = Case(team, folder / f"gold-{seed}", gold_balls(seed))
    data = case.observed(
        "pattern", grid_vectors(np.array([GOLD_CELL, GOLD_CELL, 0]), GOLD_RESOLUTION), GOLD_CELL
    )
    return case, {
        name: case.solve(GOLD, data, len(case.atoms), **values)[0] for name, values in starts.items()
    }


def target_weights(team: Team, run_file: str, inputs: list[str], values: dict[str, Any]) -> DensityMap:
    """Of the run's empty target, on its first sub-lattice."""
    settings = load_settings([str(CONFIGS / run_file), *inputs], values)
    data = reduce(team, open_inputs(team, settings), settings)[0]
    model = choose_model(data, settings.model)
    rows = priors_for(data, model, settings).terms[0].stiffness[:, 0] > 0
    return DensityMap(np.concatenate(team.gather_all(rows)).astype(float), *grid_of(model.lattice, 1))


def gold_weights(case: Case) -> DensityMap:
    files = dict.fromkeys(("start", "prior.empty.model", "prior.low_resolution.model"), case.model())
    return target_weights(case.team, GOLD, [str(case.folder / "pattern.fobs")], files)


def measured(
    team: Team, folder: Path, pattern: str, values: dict[str, Any]
) -> tuple[dict[str, DensityMap], dict[str, list[float]]]:
    """f: the maps; and for each, R, its distance from the first reconstruction and its principal radii."""
    first = folder / "measured"
    summary = solve(
        team, load_settings([pattern], values | {"out": first}), quiet=True, overwrite=True
    ).summary
    resolution = summary["data_resolution"]
    model = str(first / "result.cxi")
    values = values | {"resolution": resolution, "start": model, "prior.empty.model": model}
    values |= dict.fromkeys(("prior.start_resolution", "prior.empty.resolution"), FILTER_RATIO * resolution)
    runs = {
        "first reconstruction": (read_map(first / "density.mrc"), summary["r_work"]),
        "filtered start": solved(team, MEASURED, [pattern], values | UNREFINED),
        "refined": solved(team, MEASURED, [pattern], values),
    }
    rows = {}
    for name, (density, r_factor) in runs.items():
        found = compare(density, runs["first reconstruction"][0], resolution=resolution)
        rows[name] = [resolution, r_factor, found.rms, found.phase_error, *principal_radii(density)]
    maps = {name: density for name, (density, _) in runs.items()}
    return maps | {"weights": target_weights(team, MEASURED, [pattern], values)}, rows


def principal_radii(density: DensityMap) -> Array:
    """The r.m.s. radii of what is above 15 % of the highest density."""
    values = density.values[:, :, 0]
    solid = values > 0.15 * values.max()
    spread = np.cov((np.argwhere(solid) * density.voxel[:2]).T, aweights=values[solid], bias=True)
    return np.sqrt(np.linalg.eigvalsh(spread))[::-1]
