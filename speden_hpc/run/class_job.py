"""A job with several classes: a folder for each, and the files of the whole job."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc import __version__
from speden_hpc.base.arrays import Array, Slab
from speden_hpc.classes.difference import Difference, difference_of
from speden_hpc.classes.sort import Sorting
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.containers.mrc import read_map, write_map
from speden_hpc.io.files.shots_csv import NEUTRAL_AT_1, write_shots_csv
from speden_hpc.method.classes import Classes
from speden_hpc.method.reconstruct import check
from speden_hpc.method.stages import Stages
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.parallel.exchange import Delivery
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.report.classes_report import ClassView, render_classes
from speden_hpc.run.class_summary import classes_summary
from speden_hpc.run.file_names import (
    DIFFERENCE,
    HALF_MAPS,
    MAP,
    REPORT,
    RESULT,
    SHOTS,
    SUMMARY,
    class_folder,
    copy_whole,
    make_folder,
    write_text,
)
from speden_hpc.run.outputs import Solution, deliver
from speden_hpc.run.supervisor import Supervisor
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.stage_usage import Meter, Usage
from speden_hpc.runtime.store import Store
from speden_hpc.runtime.tasks import run_tasks
from speden_hpc.settings.run import Settings
from speden_hpc.validation.causes.symmetry import symmetry_warnings
from speden_hpc.validation.evidence import ShotFit
from speden_hpc.validation.previews import map_views, shot_fits
from speden_hpc.validation.shot_evidence import shot_columns

TYPICAL_SHOTS = 2


class ClassStages(Stages):
    """Times the stages of one class. The job's own `Supervisor` saves them."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.meter = Meter(store.team, [Usage(**usage) for usage in store.recall("stages", list) or []])

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        with self.meter.stage(name):
            yield
        self.store.keep("stages", [asdict(usage) for usage in self.meter.stages])

    def accept(self, data: Dataset, model: DensityModel, priors: Priors) -> None:
        self.store.keep("warnings", symmetry_warnings(data.symmetry))


@dataclass(frozen=True)
class Delivered:
    """What the job needs of a class whose own files are written."""

    lattice: Lattice
    weights: Density
    summary: str
    names: tuple[str, ...]
    columns: Slab
    """(its shots, names), as in `shots.csv`."""
    typical: tuple[ShotFit, ...]


def solve_classes(shots: Shots, settings: Settings, sorting: Sorting, run: Supervisor) -> Solution:
    """Collective."""
    team, folder = run.store.team, run.folder
    shares = ", ".join(f"{100 * share:.0f} %" for share in sorting.shares.values)
    log.info("The shots are sorted into %d classes: %s.", len(sorting.seen), shares)
    run.accept_job(settings)
    classes = Classes(shots, settings, sorting, run, ClassStages)
    tasks = {name: partial(_delivered, classes, k, folder) for k, name in enumerate(classes.names)}
    with run.stage("classes"):
        delivered = run_tasks(classes.groups, tasks, run.store, "delivered")
    own = tuple(Solution(each.lattice, each.weights, json.loads(each.summary)) for each in delivered)
    summary = classes_summary(shots, settings, sorting, classes, [each.summary for each in own], run)
    if folder is not None:
        columns = _columns(team, shots, sorting, classes.labels, delivered)
        write_shots_csv(Slabs(team, shots.count), folder / SHOTS, columns, shots)
        summary = team.on_root(lambda: _write_whole(folder, shots, summary, sorting, delivered))
    return Solution(own[0].lattice, own[0].weights, summary, own)


def _delivered(classes: Classes, index: int, top: Path | None, store: Store) -> Delivered:
    run, folder = ClassStages(store), top and class_folder(top, index + 1)
    solved = classes.solved(index, run)
    run.warnings = store.recall("warnings", list) or []
    checked = check(solved, run)
    if folder is not None:
        store.team.on_root(partial(make_folder, folder))
    solution = deliver(solved, *checked, run, folder)
    assert solved.shots is not None
    columns = shot_columns(store.team, solved.shots, solved.fit.table)
    # The usual bright shot, and not the brightest, which may be a fluke.
    owners, some = Slabs(store.team, solved.shots.count), np.arange(min(solved.shots.count, 64))
    by_photons = np.argsort(-owners.gathered(columns["photons"] * columns["weight"], some), kind="stable")
    return Delivered(
        solution.lattice,
        solution.weights,
        json.dumps(solution.summary),
        tuple(columns),
        np.column_stack(list(columns.values())).astype(np.float32),
        shot_fits(solved, by_photons[len(some) // 8 :][:TYPICAL_SHOTS].tolist()),
    )


def _columns(
    team: Team, shots: Shots, sorting: Sorting, labels: Array, delivered: list[Delivered]
) -> dict[str, Array]:
    """Each shot has the row that its class gave it. Collective."""
    owners, plain = Slabs(team, shots.count), shot_columns(team, shots, ShotTable())
    names = dict.fromkeys(
        name for each in sorted(delivered, key=lambda k: -len(k.names)) for name in each.names
    )
    neutral = {name: np.full(len(owners.mine), name in NEUTRAL_AT_1, np.float32) for name in names}
    columns = neutral | {name: plain[name] for name in plain if name not in ("weight", "class")}
    for number, each in enumerate(delivered, 1):
        chosen = np.flatnonzero(labels == number)
        chosen = chosen[Slabs(team, len(chosen)).slice]
        deliver_to = Delivery(team, np.searchsorted([part.stop for part in owners.ranges], chosen, "right"))
        rows, values = deliver_to(chosen) - owners.mine.start, deliver_to(each.columns)
        for name, column in zip(each.names, values.T, strict=True):
            columns[name][rows] = column
    return columns | {"class_probability": sorting.chances.max(1) * columns["weight"]}


def _write_whole(
    folder: Path, shots: Shots, summary: dict[str, Any], sorting: Sorting, delivered: list[Delivered]
) -> dict[str, Any]:
    """On one rank. The summary gains the differences' levels."""
    for name in (MAP, RESULT):
        copy_whole(class_folder(folder, 1) / name, folder / name)
    views = []
    for facts, each in zip(summary["classes"], delivered, strict=True):
        density, difference = read_map(class_folder(folder, facts["class"]) / MAP), None
        if facts["related_to"] is not None:
            difference = _write_difference(folder, facts, summary["classes"][facts["related_to"] - 1])
            facts["difference_noise"] = difference.noise
            facts["difference_peak"] = float(np.abs(difference.density.values).max())
        projections = map_views(Team(), density.values, float(density.voxel[0]))[1]
        views.append(ClassView(projections, each.typical, difference))
    write_text(folder / REPORT, render_classes(Path(shots.name).name, summary, sorting.separation, views))
    write_text(folder / SUMMARY, json.dumps(summary, indent=1) + "\n")
    return summary


def _write_difference(top: Path, own: dict[str, Any], reference: dict[str, Any]) -> Difference:
    folders = [class_folder(top, each["class"]) for each in (own, reference)]
    maps, references = (
        [read_map(folder / name) for name in (MAP, *HALF_MAPS) if (folder / name).is_file()]
        for folder in folders
    )
    found = difference_of(maps, references, max(own["resolution"], reference["resolution"]))
    label = f"SPEDEN {__version__}: class {own['class']} - class {reference['class']}"
    label += "" if found.noise is None else f", noise to {found.noise:.3g}"
    density = found.density
    write_map(Team(), folders[0] / DIFFERENCE, density.values, density.voxel, density.origin, label)
    return found
