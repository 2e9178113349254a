"""From a finished reconstruction to the map, its summary and the files that a run leaves."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc import __version__
from speden_hpc.base.arrays import Array
from speden_hpc.io.containers.mrc import write_map
from speden_hpc.io.files.deposit import Deposit
from speden_hpc.io.files.result_cxi import write_result
from speden_hpc.io.files.shots_csv import write_shots_csv
from speden_hpc.method.stages import Stages
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import grid_of, regridded
from speden_hpc.observations.intensity_slabs import intensity_slabs
from speden_hpc.parallel.gather import on_first_rank
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.reconstruction import Solved
from speden_hpc.report.crystal import crystal_figures
from speden_hpc.report.run_report import render_report
from speden_hpc.run.checking_maps import write_checking_maps
from speden_hpc.run.crystal_outputs import crystal_of, crystal_summary, named_facets, write_crystal
from speden_hpc.run.file_names import (
    CURVES,
    MAP,
    METHODS,
    PHASE,
    REPORT,
    RESULT,
    SHOTS,
    SUMMARY,
    write_text,
)
from speden_hpc.run.for_a_paper import curves_csv, methods_paragraph
from speden_hpc.run.runfile import to_toml
from speden_hpc.run.summary import facts_of, flaws_summary, resolved_settings, summary_of
from speden_hpc.run.tilt_summary import tilt_summary
from speden_hpc.runtime.progress import log
from speden_hpc.scans.optics import transmission
from speden_hpc.strain.crystal_maps import CrystalMaps
from speden_hpc.validation.evidence import Findings
from speden_hpc.validation.half_maps import HalfSets
from speden_hpc.validation.previews import map_views, shot_fits
from speden_hpc.validation.shot_evidence import shot_columns, shot_evidence


@dataclass(frozen=True)
class Solution:
    lattice: Lattice
    weights: Density
    summary: dict[str, Any]
    classes: tuple["Solution", ...] = ()
    scans: tuple["Solution", ...] = ()


def final_map(found: Solved) -> tuple[Lattice, Density]:
    """In the units of the output. Collective."""
    team, estimate = found.data.team, found.final.estimate
    lattice, weights = estimate.as_map(team, found.model.lattice)
    weights = weights / transmission(team, lattice, weights, found.shots, found.settings.crystal)
    return lattice, found.priors.for_output(found.data, found.settings.prior, weights)


def deliver(
    found: Solved,
    halves: HalfSets,
    findings: Findings,
    run: Stages,
    folder: Path | None,
    peaks: Sequence[Sequence[float]] = (),
) -> Solution:
    """Nothing is written without a `folder`. `peaks` are the Bragg vectors of several scans. Collective."""
    data, model, shots, settings = found.data, found.model, found.shots, found.settings
    lattice, weights = final_map(found)
    for warning in findings.warnings:
        if warning not in run.warnings:
            log.warning("%s", warning)
    findings = replace(findings, notes=shots.notes if shots else ())
    run_file = to_toml(resolved_settings(settings, data, model))
    crystal = None
    if settings.bragg:
        crystal = crystal_of(data.team, lattice, weights, data.about.bragg_vector, settings.output)
    if folder is not None:
        with run.meter.stage("write"):
            origin = grid_of(lattice, settings.output.oversampling)[1] + found.priors.centre
            data.team.on_root(lambda: write_crystal(folder, crystal, origin) if crystal else None)
            findings = replace(findings, shot_fits=shot_fits(found))
            if (columns := _write_shots(found, folder)) and shots is not None:
                findings = replace(findings, shots=shot_evidence(found, shots, columns))
            findings = write_checking_maps(found, halves, folder, findings)
            findings = _write_volumes(found, folder, lattice, weights, findings, columns, run_file)
    summary = summary_of(data, model, settings, found.choice.hyperparameters, findings, run.meter.stages)
    summary |= flaws_summary(found)
    summary["tilt_series"] = tilt_summary(found, findings)
    summary["centre"] = list(found.priors.centre)
    if (placement := found.priors.placement) is not None:
        summary["model_placement"] = {"matrix": placement.matrix.tolist(), "shift": placement.shift.tolist()}
    if settings.bragg:
        summary["bragg_vector"] = data.about.bragg_vector and list(data.about.bragg_vector)
        peaks = peaks or list(filter(None, [data.about.bragg_vector]))
        summary["crystal"] = data.team.on_root(
            lambda: crystal and crystal_summary(crystal, named_facets(crystal, settings.crystal.hkl, peaks))
        )
    if folder is not None:
        data.team.on_root(lambda: _write_pages(found, folder, findings, summary, run_file, crystal))
    return Solution(lattice, weights, summary)


def _write_shots(found: Solved, folder: Path) -> dict[str, Array]:
    """This rank's rows; empty unless the data are shots."""
    team, shots = found.data.team, found.shots
    if shots is None or shots.layout != "frames":
        return {}
    columns = shot_columns(team, shots, found.fit.table)
    write_shots_csv(Slabs(team, shots.count), folder / SHOTS, columns, shots)
    return columns


def _write_volumes(
    found: Solved,
    folder: Path,
    lattice: Lattice,
    weights: Density,
    findings: Findings,
    columns: dict[str, Array],
    run_file: str,
) -> Findings:
    """Write the map in both formats; return the findings with their pictures of it."""
    data, centre, oversampling = found.data, found.priors.centre, found.settings.output.oversampling
    team = data.team
    voxel, origin = grid_of(lattice, oversampling)
    volume = regridded(team, lattice, weights, oversampling)
    if np.iscomplexobj(volume):
        label = f"SPEDEN {__version__}: phase in radians"
        write_map(team, folder / PHASE, np.angle(volume), voxel, origin + centre, label)
        volume = np.abs(volume)
    write_map(team, folder / MAP, volume, voxel, origin + centre, f"SPEDEN {__version__}: {findings.verdict}")
    sections, projections = map_views(team, volume, voxel[0])
    del volume
    intensity = intensity_slabs(team, data.observations, data.about, data.amplitude_unit**2)
    write_result(
        team,
        folder / RESULT,
        lattice,
        weights,
        oversampling=oversampling,
        unit=found.data.about.unit,
        curves=_curves(found, findings),
        notes={"note": findings.verdict, "configuration": run_file},
        centre=centre,
        deposit=Deposit(intensity, data.about.unit, found.shots, columns),
    )
    return replace(
        findings, sections=sections, projections=projections, intensity_sections=intensity.central_views()
    )


def _write_pages(
    found: Solved,
    folder: Path,
    findings: Findings,
    summary: dict[str, Any],
    run_file: str,
    crystal: CrystalMaps | None,
) -> None:
    stages = [(name, usage["seconds"], usage["peak_bytes"]) for name, usage in summary["stages"].items()]
    facts = facts_of(found.data, found.model, summary)
    title = Path(found.data.about.name).name
    figures = crystal_figures(crystal, summary["crystal"]["facets"], findings.unit) if crystal else ()
    findings = replace(findings, methods=methods_paragraph(summary, found.data.likelihood))
    page = render_report(
        findings, title=title, facts=facts, stages=stages, settings_toml=run_file, crystal=figures
    )
    write_text(folder / REPORT, page)
    write_text(folder / METHODS, findings.methods + "\n")
    write_text(folder / CURVES, curves_csv(summary))
    write_text(folder / SUMMARY, json.dumps(summary, indent=1) + "\n")


def _curves(found: Solved, findings: Findings) -> dict[str, Array]:
    curves = {name: curve for name, curve in vars(findings.shells).items() if curve is not None}
    curves["convergence"] = np.array(findings.convergence)
    scales = found.fit.table.scales
    return curves if scales is None else curves | {"scales": on_first_rank(found.data.team, scales)}
