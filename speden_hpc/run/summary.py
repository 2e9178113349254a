"""What a run says of itself: `summary.json`, the settings it worked out, and its first and last words."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc import __version__
from speden_hpc.diffraction.shots import REJECTED_BELOW
from speden_hpc.model.density_model import DensityModel
from speden_hpc.reconstruction import Merged
from speden_hpc.reduction.choose_model import SPACING_AND_ETA
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.refine import Hyperparameters
from speden_hpc.run.file_names import MAP, REPORT
from speden_hpc.run.runfile import with_values
from speden_hpc.run.tilt_summary import tilt_words
from speden_hpc.runtime.stage_usage import Usage
from speden_hpc.settings.run import Settings
from speden_hpc.shots.unknowns import ROTATION, SHIFT, SIZE
from speden_hpc.validation.causes.symmetry import symmetry_summary
from speden_hpc.validation.evidence import Findings
from speden_hpc.validation.shot_evidence import background_share

VERSION = 1
UNIT_NAMES = {"angstrom": "Å", "pixel": "pixels"}


def summary_of(
    data: Dataset,
    model: DensityModel,
    settings: Settings,
    chosen: Hyperparameters,
    findings: Findings,
    stages: Sequence[Usage],
) -> dict[str, Any]:
    """docs/outputs.md lists the keys. Collective."""
    lattice, fill = model.lattice, chosen.fill
    shells = {
        name: None if curve is None else curve.tolist() for name, curve in vars(findings.shells).items()
    }
    summary = {
        "format_version": VERSION,
        "speden": __version__,
        "verdict": findings.verdict,
        "checks": [asdict(check) for check in findings.checks],
        "warnings": list(findings.warnings),
        "notes": list(findings.notes),
        "resolution": findings.resolution,
        "resolution_criterion": findings.resolution_criterion,
        "resolution_range": findings.resolution_range,
        "resolution_limits": dict(findings.resolution_limits),
        "halves": findings.halves,
        "half_set_note": findings.half_set_note,
        "cc_half": findings.cc_half,
        "r_split": findings.r_split,
        "misfit": findings.misfit and asdict(findings.misfit),
        "orientation_accuracy": findings.orientation and findings.orientation.accuracy_degrees,
        "data_resolution": findings.data_resolution,
        "density": model.kind,
        "symmetry": symmetry_summary(data.symmetry),
        "unit": data.about.unit,
        "r_work": findings.r_work,
        "r_free": findings.r_free,
        "free_likelihood": findings.free_likelihood,
        "perfect_map": findings.perfect and asdict(findings.perfect),
        "held_out": findings.held_out,
        "ranks": data.team.size,
        "shots": data.about.shots,
        "observations": data.count,
        "merged": data.merged,
        "scale_spread": None if findings.scales is None else float(findings.scales.std()),
        "box": lattice.box,
        "cell": lattice.cell,
        "voxel": lattice.step / settings.output.oversampling,
        "starts": len(findings.starts),
        "starts_kept": sum(start.kept for start in findings.starts),
        "prior": findings.prior,
        "rivals": [asdict(rival) for rival in findings.rivals],
        "ambiguous": findings.is_ambiguous,
        "gain_over_ball": findings.gain_over_ball and asdict(findings.gain_over_ball),
        "open_modes": findings.open_modes,
        "apodisation": max(0.0, lattice.b_factor - chosen.b_factor),
        "regularisation": chosen.regularisation,
        "coherence_width": chosen.coherence_width,
        "floor_share": findings.filled_share,
        "blur": fill and {"size_spread": fill.size_spread, "angle_spread": math.degrees(fill.angle_spread)},
        "iterations": len(findings.convergence) - 1,
        "shells": shells | {"completeness": shells["coverage"]},
        "stages": stages_summary(stages),
        # Earlier names of two keys above.
        "smoothness": chosen.regularisation,
        "smear": chosen.coherence_width,
    }
    return json.loads(json.dumps(summary), parse_constant=lambda _: None)  # JSON has no NaN


def stages_summary(stages: Sequence[Usage]) -> dict[str, Any]:
    return {stage.name: {"seconds": stage.seconds, "peak_bytes": stage.peak_bytes} for stage in stages}


def flaws_summary(now: Merged) -> dict[str, Any]:
    """The keys on what was fitted for the shots. Collective."""
    team, fit = now.data.team, now.fit
    spreads, parameters = fit.flaws.spreads, fit.table
    weights = np.ones(1) if parameters.weights is None else parameters.weights
    lost = np.zeros(1, bool) if parameters.relocated is None else parameters.relocated
    return {
        "fitted": list(fit.flaws.names),
        "background_share": background_share(now),
        "rejected_shots": int(team.sum(np.sum(weights < REJECTED_BELOW))),
        "reoriented_shots": int(team.sum(np.sum((lost > 0) & (weights >= REJECTED_BELOW)))),
        "orientation_error": math.degrees(np.linalg.norm(spreads[ROTATION])) or None,
        "size_spread": float(spreads[SIZE]) or None,
        "shift_spread": float(spreads[SHIFT.start]) or None,
        "cycles": [asdict(cycle) | {"fitted": list(cycle.fitted)} for cycle in fit.cycles],
    }


def resolved_settings(settings: Settings, data: Dataset, model: DensityModel) -> Settings:
    """With what was worked out filled in. What the tuning set chooses stays automatic."""
    about, lattice = data.about, model.lattice
    return with_values(
        settings,
        {
            "size": about.size,
            "resolution": settings.resolution or 1 / about.s_max,
            "read.merge": data.merged,
            "model.spacing": settings.model.spacing or SPACING_AND_ETA[settings.model.lattice][0],
            "model.eta": lattice.eta,
            "model.box": settings.model.box or lattice.box[0] * lattice.step / about.size,
            "model.cell": lattice.cell[0] / lattice.box[0],
            "refine.likelihood": data.likelihood,
        },
    )


def facts_of(data: Dataset, model: DensityModel, summary: dict[str, Any]) -> dict[str, str]:
    """For the report's table."""
    about, unit = data.about, UNIT_NAMES[data.about.unit]
    box, cell = (" × ".join(map(str, summary[name])) for name in ("box", "cell"))
    width, filled = summary["coherence_width"], summary["floor_share"]
    return {
        "Data": f"{about.name} ({about.format})",
        "Shots": f"{about.shots:,}",
        "Observations": f"{summary['observations']:,}{', merged' * summary['merged']}",
        "Likelihood": "Poisson" if data.likelihood == "poisson" else "weighted amplitudes",
        "Density": model.kind,
        "Symmetry": "none imposed" if data.symmetry is None else data.symmetry.name,
        "Size given": f"{about.size:g} {unit}",
        "Lattice": f"{box} sites {model.lattice.step:.3g} {unit} apart, in a cell of {cell}",
        "B factor of the map": f"{summary['apodisation']:.3g} {unit}² more than the data's",
        "Partial coherence": f"a width of {width:.2g} Shannon pixels" if width else "none found",
        "Floor and blur": f"{100 * filled:.0f} % of the intensity" if filled else "none found",
        **({"Tilt series": " ".join(tilt_words(series, unit))} if (series := summary["tilt_series"]) else {}),
        "Ranks": str(summary["ranks"]),
        "Program": f"SPEDEN {__version__}",
    }


def opening_words(data: Dataset, model: DensityModel) -> str:
    """Collective."""
    about, box = data.about, " × ".join(map(str, model.lattice.box))
    return (
        f"{about.name}: {about.shots} shot{'s' * (about.shots > 1)}, {data.count} observations "
        f"to {1 / about.s_max:.4g} {UNIT_NAMES[about.unit]}; a box of {box} sites."
    )


def closing_words(summary: dict[str, Any], folder: Path | None) -> str:
    """What a run ends with. The verdict comes last, where it is seen."""
    unit = UNIT_NAMES[summary["unit"]]
    lines = [] if folder is None else [f"The map is {folder / MAP}, and the report {folder / REPORT}."]
    lines.append(f"{_r_factors(summary, 'R is', 'and R-free')}.")
    if summary.get("perfect_map"):
        lines[-1] += f" {_r_factors(summary['perfect_map'], 'At this noise a perfect map gets', 'and')}."
    if set(summary.get("fitted", ())) - {"scales"}:
        lines.append(f"Fitted for the shots: {', '.join(summary['fitted'])}.")
    if summary.get("tilt_series"):
        lines += tilt_words(summary["tilt_series"], unit)
    if summary.get("floor_share"):
        lines.append(f"A floor and a blur account for {100 * summary['floor_share']:.0f} % of the intensity.")
    if summary.get("half_set_note"):
        lines.append(summary["half_set_note"])
    if summary["verdict"] == "reliable":
        lines.append(
            f"The map is RELIABLE to {summary['resolution']:.3g} {unit}, {summary['resolution_criterion']}."
        )
        return "\n".join(lines)
    failed = [
        f"{each['finding']}\n{each['advice']}".strip() for each in summary["checks"] if not each["passed"]
    ]
    # The likeliest cause may be one that only warns.
    lines += [
        "- " + each.replace("\n", "\n  ") for each in dict.fromkeys([*summary["warnings"][:1], *failed])
    ]
    return "\n".join([*lines, "The map is UNRELIABLE: do not interpret it."])


def verdict_words(own: dict[str, Any], unit: str) -> str:
    """For one of a job's several maps."""
    if own["verdict"] != "reliable":
        return "UNRELIABLE: see its report"
    return f"RELIABLE to {own['resolution']:.3g} {UNIT_NAMES[unit]}"


def _r_factors(values: dict[str, Any], before_work: str, before_free: str) -> str:
    work = f"{before_work} {math.nan if values['r_work'] is None else values['r_work']:.3f}"
    return work if values["r_free"] is None else f"{work}, {before_free} {values['r_free']:.3f}"
