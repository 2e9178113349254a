"""The files in a run's folder."""

from pathlib import Path

from speden_hpc.base.atomic_write import whole_file

MAP = "density.mrc"
PHASE = "phase.mrc"
FILTERED = "filtered.mrc"
ALTERNATIVE = "alternative.mrc"
HALF_MAPS = ("half_map_1.mrc", "half_map_2.mrc")
DIFFERENCE = "difference.mrc"
RESULT = "result.cxi"
REPORT = "report.html"
SHOTS = "shots.csv"
HITS = "hits.h5"
RUN_FILE = "run.toml"
SUMMARY = "summary.json"
"""Written last: it marks a finished run."""
CRYSTAL_MAPS = {
    "support": "crystal_support.mrc",
    "unwrapped_phase": "unwrapped_phase.mrc",
    "displacement": "displacement.mrc",
    "strain": "strain.mrc",
    "d_spacing": "d_spacing.mrc",
}
CRYSTAL_VTI = "crystal.vti"
MAPS = (MAP, PHASE, FILTERED, ALTERNATIVE, DIFFERENCE, *HALF_MAPS, *CRYSTAL_MAPS.values())
RESULTS = (SUMMARY, *MAPS, RESULT, REPORT, SHOTS, CRYSTAL_VTI)


def class_folder(top: Path, number: int) -> Path:
    return top / f"class-{number}"


def write_text(path: Path, text: str) -> None:
    with whole_file(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
