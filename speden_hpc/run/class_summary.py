"""The summary of a job with several classes, and its last words."""

from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc.classes.groups import groupings_of
from speden_hpc.classes.shares import shares_by_group
from speden_hpc.classes.sort import Sorting
from speden_hpc.diffraction.shots import Shots
from speden_hpc.method.classes import Classes
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.run.file_names import REPORT, class_folder
from speden_hpc.run.summary import stages_summary, verdict_words
from speden_hpc.run.supervisor import Supervisor
from speden_hpc.settings.run import Settings


def classes_summary(
    shots: Shots,
    settings: Settings,
    sorting: Sorting,
    classes: Classes,
    summaries: list[dict[str, Any]],
    run: Supervisor,
) -> dict[str, Any]:
    """The keys that describe a map are class 1's. docs/classes.md lists the others. Collective."""
    team, separation, facts = run.store.team, sorting.separation, []
    for k, (own, kinship) in enumerate(zip(summaries, classes.kinships, strict=True)):
        facts.append(
            {
                "class": k + 1,
                "share": float(sorting.shares.values[k]),
                "share_error": float(sorting.shares.errors[k]),
                "share_of_hits": float(sorting.seen[k]),
                "shots": own["shots"] - own["rejected_shots"],
                "verdict": own["verdict"],
                "resolution": own["resolution"],
                "model": classes.settings[k].start,
                "symmetry": classes.settings[k].symmetry,
                "related_to": kinship and kinship.reference + 1,
                "related_fsc": kinship and kinship.fsc,
                "difference_peak": None,
                "difference_noise": None,
            }
        )
    by_group = {}
    for key, grouping in team.on_root(lambda: groupings_of(shots, settings.sorting.shares_by)).items():
        groups, count = grouping.groups[Slabs(team, shots.count).slice], len(grouping.names)
        counts, shares = shares_by_group(
            team, sorting.evidences, sorting.weights, groups, count, sorting.shares
        )
        by_group[key] = {
            "title": grouping.title,
            "groups": [
                {
                    "name": grouping.names[k],
                    "value": None if grouping.values is None else float(grouping.values[k]),
                    "shots": round(counts[k]),
                    "shares": shares.values[k].tolist(),
                    "errors": shares.errors[k].tolist(),
                }
                for k in np.flatnonzero(counts >= 0.5)
            ],
        }
    return summaries[0] | {
        "ranks": team.size,
        "shots": shots.count,
        "rejected_shots": shots.count - sum(each["shots"] for each in facts),
        "stages": stages_summary(run.meter.stages),
        "classes": facts,
        "class_order": [k + 1 for k in separation.order],
        "separation": [
            {"classes": [pair.one + 1, pair.other + 1], "between": pair.between, "separate": pair.separates}
            for pair in separation.pairs
        ],
        "shares_by": by_group,
    }


def closing_words_of_classes(summary: dict[str, Any], folder: Path | None) -> str:
    lines = [] if folder is None else [f"The classes are compared in {folder / REPORT}."]
    for pair in summary["separation"]:
        if not pair["separate"]:
            lines.append("Classes {} and {} do not separate.".format(*pair["classes"]))
    for own in summary["classes"]:
        where = "" if folder is None else f" in {class_folder(folder, own['class'])}"
        share = f"{100 * own['share']:.1f} ± {100 * own['share_error']:.1f} %"
        lines.append(
            f"Class {own['class']} is {share} of the particles. "
            f"Its map{where} is {verdict_words(own, summary['unit'])}."
        )
    return "\n".join(lines)
