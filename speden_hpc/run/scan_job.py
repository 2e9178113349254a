"""A job with several Bragg scans: a folder for each, and the files of the whole crystal."""

import json
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc import __version__
from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.containers.mrc import write_map
from speden_hpc.method.reconstruct import check
from speden_hpc.method.scans import SolvedScans, solve_scans
from speden_hpc.method.stages import Stages
from speden_hpc.model.real_space import grid_of
from speden_hpc.observations.observations import WORK
from speden_hpc.parallel.team import Team
from speden_hpc.reconstruction import Solved
from speden_hpc.report.scans_report import render_scans
from speden_hpc.run.crystal_outputs import crystal_of
from speden_hpc.run.file_names import (
    CHANGES,
    MAP,
    PHASE,
    REPORT,
    RESULT,
    SUMMARY,
    copy_whole,
    make_folder,
    scan_folder,
    write_text,
)
from speden_hpc.run.outputs import Solution, deliver, final_map
from speden_hpc.run.scan_summary import scans_summary
from speden_hpc.run.supervisor import Supervisor
from speden_hpc.runtime.progress import log
from speden_hpc.settings.run import Settings
from speden_hpc.strain.changes import changes_of, noise_of
from speden_hpc.strain.crystal_maps import CrystalMaps
from speden_hpc.strain.tensors import Deformation, deformation_of, orthonormal, reciprocal_axes


class ScanStages(Stages):
    """A store of one scan's own, timed and saved with the job."""

    def __init__(self, job: Stages, number: int) -> None:
        super().__init__(job.store.child(f"scan {number}"))
        self.meter, self._job = job.meter, job

    def stage(self, name: str) -> AbstractContextManager[None]:
        return self._job.stage(name)


def solve_several(scans: Sequence[Shots], settings: Settings, run: Supervisor) -> Solution:
    """Collective."""
    team, top = run.store.team, run.folder
    for number, shots in enumerate(scans, 1):
        for note in shots.notes:
            log.info("Scan %d: %s", number, note)
    runs = [ScanStages(run, k + 1) for k in range(len(scans))]
    found = solve_scans(scans, settings, runs, run)
    peaks = [shots.bragg_vector for shots in scans if shots.bragg_vector is not None]
    own = []
    for number, (solved, stages) in enumerate(zip(found.scans, runs, strict=True), 1):
        folder, checked = top and scan_folder(top, number), check(solved, stages)
        if folder is not None:
            team.on_root(partial(make_folder, folder))
        own.append(deliver(solved, *checked, stages, folder, peaks))
    maps = _crystal_maps(found.scans)
    halves = [_crystal_maps(_of_half(found, half, run)) for half in WORK] if settings.series else []
    origin = grid_of(own[0].lattice, settings.output.oversampling)[1] + found.scans[0].priors.centre

    def finish() -> dict[str, Any]:
        deformation = None if settings.series else _deformation(found, maps, settings)
        changes = [changes_of(state, maps[0]) for state in maps[1:]] if settings.series else []
        noises = [
            noise_of([changes_of(half[k], half[0]) for half in halves], maps[0].support & maps[k].support)
            for k in range(1, len(changes) + 1)
        ]
        summary = scans_summary(found, [each.summary for each in own], deformation, changes, noises, run)
        if top is not None:
            _write_maps(top, deformation, changes, summary, maps[0].voxel, origin)
            page = render_scans(Path(scans[0].name).name, summary, maps, deformation, changes)
            write_text(top / REPORT, page)
            write_text(top / SUMMARY, json.dumps(summary, indent=1) + "\n")
        return summary

    return Solution(own[0].lattice, own[0].weights, team.on_root(finish), scans=tuple(own))


def _crystal_maps(scans: Sequence[Solved]) -> list[CrystalMaps]:
    """On the first rank. Collective."""
    maps = [
        crystal_of(each.data.team, *final_map(each), each.data.about.bragg_vector, each.settings.output)
        for each in scans
    ]
    return [each for each in maps if each is not None]


def _of_half(found: SolvedScans, half: int, run: Stages) -> list[Solved]:
    with run.stage("assess"):
        joint = run.store.child("crystal").step(f"half {half + 1}", found.fit.of_half, found.final, half)
    return [
        replace(solved, final=replace(solved.final, estimate=estimate))
        for solved, estimate in zip(found.scans, found.fit.estimates(joint), strict=True)
    ]


def _deformation(found: SolvedScans, maps: Sequence[CrystalMaps], settings: Settings) -> Deformation:
    crystal, axes = settings.crystal, None
    if crystal.axes is not None:
        cell = reciprocal_axes(np.array(crystal.hkl), np.array([each.bragg_vector for each in maps]))
        axes = orthonormal(np.array(crystal.axes) @ cell)
    return deformation_of([maps[k] for k in found.fit.coupling.basis], axes)


def _write_maps(
    top: Path,
    deformation: Deformation | None,
    changes: Sequence[dict[str, Array]],
    summary: dict[str, Any],
    voxel: Array,
    origin: Array,
) -> None:
    """On one rank."""
    for name in (MAP, PHASE, RESULT):
        copy_whole(scan_folder(top, 1) / name, top / name)
    for name, volume in deformation.components.items() if deformation else ():
        write_map(Team(), top / f"{name}.mrc", volume, voxel, origin, f"SPEDEN {__version__}: {name}")
    for own, facts in zip(changes, summary["scans"][1:], strict=False):
        for name, volume in own.items():
            label = (
                f"SPEDEN {__version__}: {name} - that of scan 1, noise {facts['changes'][name]['noise']:.3g}"
            )
            write_map(Team(), scan_folder(top, facts["scan"]) / CHANGES[name], volume, voxel, origin, label)
