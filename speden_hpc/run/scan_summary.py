"""The summary of a job with several Bragg scans, and its last words."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.method.scans import SolvedScans
from speden_hpc.method.stages import Stages
from speden_hpc.report.wording import listed
from speden_hpc.run.file_names import REPORT, scan_folder
from speden_hpc.run.summary import stages_summary, verdict_words
from speden_hpc.scans.sameness import unlike_words
from speden_hpc.strain.tensors import Deformation
from speden_hpc.validation.verdict import one_crystal


def scans_summary(
    found: SolvedScans,
    summaries: Sequence[dict[str, Any]],
    deformation: Deformation | None,
    changes: Sequence[dict[str, Array]],
    noises: Sequence[dict[str, float]],
    run: Stages,
) -> dict[str, Any]:
    """The keys that describe a map are scan 1's, but for the verdict. docs/scans.md lists the others."""
    facts, is_series = [], found.fit.coupling.is_series
    for k, (own, alignment) in enumerate(zip(summaries, found.final.alignments, strict=True)):
        spacing, first = (each["crystal"]["d_spacing"] for each in (own, summaries[0]))
        facts.append(
            {"scan": k + 1, "name": found.scans[k].data.about.name}
            | {key: own[key] for key in ("verdict", "resolution", "bragg_vector", "coherence_width")}
            | {key: own["crystal"][key] for key in ("volume", "d_spacing", "strain_rms")}
            | {
                "outline_match": 1 - found.likenesses[k].misfit,
                "misalignment": float(np.degrees(np.linalg.norm(alignment.rotation))),
                "mean_strain": spacing / first - 1 if is_series and spacing else None,
                "changes": {},
            }
        )
    for own, change, noise in zip(facts[1:], changes, noises, strict=False):
        own["changes"] = {
            name: {"peak": float(np.abs(volume).max()), "noise": noise[name]}
            for name, volume in change.items()
        }
    failed = [own for own in summaries if own["verdict"] != "reliable"]
    return summaries[0] | {
        "verdict": "unreliable" if failed else "reliable",
        "checks": (failed or summaries)[0]["checks"],
        "warnings": [*_warnings(found, deformation), *summaries[0]["warnings"]],
        "stages": stages_summary(run.meter.stages),
        "scans": facts,
        "series": is_series,
        "stiffness": asdict(found.final.stiffness),
        "tensor_axes": deformation and deformation.axes.tolist(),
        "components": list(deformation.components) if deformation else [],
    }


def _warnings(found: SolvedScans, deformation: Deformation | None) -> list[str]:
    names, coupling, warnings = [each.data.about.name for each in found.scans], found.fit.coupling, []
    for k, (name, likeness) in enumerate(zip(names, found.likenesses, strict=True)):
        is_alone = np.count_nonzero(np.abs(coupling.mixing @ coupling.mixing[k]) > 0.1) == 1
        if likeness.is_unlike:
            warnings.append(f"{unlike_words(name, names, likeness)} Look at both before you compare them.")
        elif likeness.twin_is_open and k != likeness.leader and is_alone and not coupling.is_series:
            warnings.append(
                f"The outline is too nearly centrosymmetric to tell the twin of {name}, so its share of the "
                "displacement may be inverted. A further peak would tell."
            )
    if strangers := [
        each.data.about.name
        for each in found.scans
        if each.joint_shortfall and not one_crystal(each.joint_shortfall).passed
    ]:
        warnings.append(
            f"The scans seem to show different crystals: one does not explain {listed(strangers)}."
        )
    if deformation is not None and (count := len(coupling.basis)) < 3:
        axes = "; ".join(
            f"{k} is ({', '.join(f'{part:.3f}' for part in axis)})"
            for k, axis in enumerate(deformation.axes, 1)
        )
        warnings.append(
            f"The peaks span only {count} of three directions. Known: "
            f"{', '.join(deformation.components) or 'no component on the axes given'}. Axis {axes}."
        )
    return warnings


def closing_words_of_scans(summary: dict[str, Any], folder: Path | None) -> str:
    lines = [] if folder is None else [f"The scans are shown together in {folder / REPORT}."]
    lines += summary["warnings"]
    for own in summary["scans"]:
        where = "" if folder is None else f" in {scan_folder(folder, own['scan'])}"
        lines.append(f"The map of scan {own['scan']}{where} is {verdict_words(own, summary['unit'])}.")
    return "\n".join(lines)
