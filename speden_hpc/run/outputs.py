"""The files that a run leaves. `summary.json` is written last, and marks a finished run."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc import __version__
from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file
from speden_hpc.io.containers.mrc import write_map
from speden_hpc.io.files.result_cxi import write_result
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import grid_of, regridded
from speden_hpc.reduction.dataset import Problem
from speden_hpc.refinement.refine import Recipe
from speden_hpc.report.run_report import render_report
from speden_hpc.runtime.stage_usage import Usage
from speden_hpc.validation.evidence import Findings
from speden_hpc.validation.previews import map_views

MAP, RESULT, REPORT, SUMMARY, RUN_FILE = (
    "density.mrc",
    "result.cxi",
    "report.html",
    "summary.json",
    "run.toml",
)
SUMMARY_VERSION = 1
UNIT_NAMES = {"angstrom": "Å", "pixel": "pixels"}


def write_text(path: Path, text: str) -> None:
    with whole_file(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")


def output_lattice(lattice: Lattice, b_factor: float) -> Lattice:
    """Blobs as wide as the data's, or else the lattice's own, which makes the map the apodised one."""
    return replace(lattice, eta=lattice.eta * max(1.0, b_factor / lattice.b_factor))


def write_volumes(
    problem: Problem,
    folder: Path,
    lattice: Lattice,
    weights: Density,
    centre: tuple[float, ...],
    findings: Findings,
    run_file: str,
) -> Findings:
    """Write the map in both formats; return the findings with their pictures of it. Collective."""
    team, fineness = problem.team, problem.settings.output.oversampling
    (voxel, origin), volume = grid_of(lattice, fineness), regridded(team, lattice, weights, fineness)
    write_map(team, folder / MAP, volume, voxel, origin + centre, f"SPEDEN {__version__}: {findings.verdict}")
    sections, projections = map_views(team, volume, voxel[0])
    del volume
    notes = {"note": findings.verdict, "configuration": run_file}
    write_result(
        team, folder / RESULT, lattice, weights, fineness=fineness, unit=problem.about.unit,
        curves=_curves(findings), notes=notes, centre=centre,
    )  # fmt: skip
    return replace(findings, sections=sections, projections=projections)


def write_pages(
    problem: Problem, folder: Path, findings: Findings, summary: dict[str, Any], run_file: str
) -> None:
    stages = [(name, usage["seconds"], usage["peak_bytes"]) for name, usage in summary["stages"].items()]
    facts = _facts(problem, summary)
    page = render_report(
        findings, title=Path(problem.about.name).name, facts=facts, stages=stages, settings_toml=run_file
    )
    write_text(folder / REPORT, page)
    write_text(folder / SUMMARY, json.dumps(summary, indent=1) + "\n")


def _curves(findings: Findings) -> dict[str, Array]:
    curves = {name: curve for name, curve in asdict(findings.shells).items() if curve is not None}
    curves["convergence"] = np.array(findings.convergence)
    return curves if findings.scales is None else curves | {"scales": findings.scales}


def summary_of(
    problem: Problem, findings: Findings, recipe: Recipe, stages: Sequence[Usage]
) -> dict[str, Any]:
    about, lattice = problem.about, problem.lattice
    summary = {
        "format_version": SUMMARY_VERSION,
        "speden": __version__,
        "verdict": findings.verdict,
        "checks": [asdict(check) for check in findings.checks],
        "warnings": list(findings.warnings),
        "resolution": findings.resolution,
        "resolution_criterion": findings.resolution_criterion,
        "data_resolution": findings.data_resolution,
        "unit": about.unit,
        "r_work": findings.r_work,
        "r_free": findings.r_free,
        "free_likelihood": findings.free_likelihood,
        "held_out": findings.held_out,
        "ranks": problem.team.size,
        "shots": about.shots,
        "observations": problem.count,
        "merged": problem.observations.shot is None,
        "scale_spread": None if findings.scales is None else float(findings.scales.std()),
        "box": lattice.box,
        "cell": lattice.cell,
        "voxel": lattice.step / problem.settings.output.oversampling,
        "starts": len(findings.starts),
        "starts_kept": sum(start.kept for start in findings.starts),
        "apodisation": max(0.0, lattice.b_factor - recipe.b_factor),
        "smoothness": recipe.smoothness,
        "smear": recipe.smear,
        "iterations": len(findings.convergence) - 1,
        "shells": {
            name: None if curve is None else curve.tolist() for name, curve in asdict(findings.shells).items()
        },
        "stages": {
            stage.name: {"seconds": stage.seconds, "peak_bytes": stage.peak_bytes} for stage in stages
        },
    }
    return json.loads(json.dumps(summary), parse_constant=lambda _: None)  # JSON has no NaN


def _facts(problem: Problem, summary: dict[str, Any]) -> dict[str, str]:
    """For the report's table."""
    about, unit = problem.about, UNIT_NAMES[problem.about.unit]
    box, cell = (" × ".join(map(str, summary[name])) for name in ("box", "cell"))
    return {
        "Data": f"{about.name} ({about.format})",
        "Shots": f"{about.shots:,}",
        "Observations": f"{summary['observations']:,}{', merged' * summary['merged']}",
        "Likelihood": "Poisson" if problem.likelihood == "poisson" else "weighted amplitudes",
        "Size given": f"{about.size:g} {unit}",
        "Lattice": f"{box} sites {problem.lattice.step:.3g} {unit} apart, in a cell of {cell}",
        "Blur of the map": f"B = {summary['apodisation']:.3g} {unit}² more than the data's",
        "Smear of the intensities": f"{summary['smear']:g} of a speckle"
        if summary["smear"]
        else "none found",
        "Ranks": str(summary["ranks"]),
        "Program": f"SPEDEN {__version__}",
    }


def opening_words(problem: Problem) -> str:
    about, box = problem.about, " × ".join(map(str, problem.lattice.box))
    return (
        f"{about.name}: {about.shots} shot{'s' * (about.shots > 1)}, {problem.count} observations "
        f"to {1 / about.limit:.4g} {UNIT_NAMES[about.unit]}; a box of {box} sites."
    )


def closing_words(summary: dict[str, Any], folder: Path | None) -> str:
    """What a run ends with. The verdict comes last, where it is seen."""
    unit = UNIT_NAMES[summary["unit"]]
    r_work, r_free = (math.nan if summary[key] is None else summary[key] for key in ("r_work", "r_free"))
    lines = [] if folder is None else [f"The map is {folder / MAP}, and the report {folder / REPORT}."]
    lines.append(
        f"R is {r_work:.3f}" + ("." if math.isnan(r_free) else f", and {r_free:.3f} on held-out data.")
    )
    if summary["verdict"] == "reliable":
        lines.append(
            f"The map is RELIABLE to {summary['resolution']:.3g} {unit}, {summary['resolution_criterion']}."
        )
        return "\n".join(lines)
    for check in summary["checks"]:
        if not check["passed"]:
            lines += [f"- {check['finding']}", f"  {check['advice']}"]
    return "\n".join([*lines, "The map is UNRELIABLE: do not interpret it."])
