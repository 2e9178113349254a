"""The files in a run's folder."""

import shutil
from pathlib import Path

from speden_hpc.base.atomic_write import whole_file, write_error

MAP = "density.mrc"
PHASE = "phase.mrc"
FILTERED = "filtered.mrc"
ALTERNATIVE = "alternative.mrc"
HALF_MAPS = ("half_map_1.mrc", "half_map_2.mrc")
UNCERTAINTY = "uncertainty.mrc"
DIFFERENCE = "difference.mrc"
RESULT = "result.cxi"
REPORT = "report.html"
SHOTS = "shots.csv"
CURVES = "curves.csv"
METHODS = "methods.txt"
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
CHANGES = {
    "modulus": DIFFERENCE,
    "displacement": "displacement_difference.mrc",
    "strain": "strain_difference.mrc",
}
COMPONENTS = tuple(
    name
    for axes in ("xyz", "123")
    for k, first in enumerate(axes)
    for name in (
        f"displacement_{first}.mrc",
        *(f"strain_{first}{second}.mrc" for second in axes[k:]),
        *(f"rotation_{first}{second}.mrc" for second in axes[k + 1 :]),
    )
)
MAPS = (
    MAP,
    PHASE,
    FILTERED,
    ALTERNATIVE,
    UNCERTAINTY,
    *CHANGES.values(),
    *HALF_MAPS,
    *CRYSTAL_MAPS.values(),
    *COMPONENTS,
)
RESULTS = (SUMMARY, *MAPS, RESULT, REPORT, SHOTS, CURVES, METHODS, CRYSTAL_VTI)


def class_folder(top: Path, number: int) -> Path:
    return top / f"class-{number}"


def scan_folder(top: Path, number: int) -> Path:
    return top / f"scan-{number}"


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise write_error(folder, error) from error


def copy_whole(source: Path, path: Path) -> None:
    with whole_file(path) as draft:
        shutil.copyfile(source, draft)


def write_text(path: Path, text: str) -> None:
    with whole_file(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
