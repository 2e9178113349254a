"""From the evidence to a resolution and a verdict. docs/method.md says how the thresholds were checked."""

import math

import numpy as np

from speden_hpc.analysis.agreement import Agreement
from speden_hpc.analysis.consensus import shell_mean
from speden_hpc.analysis.findings import Check
from speden_hpc.base.arrays import Array

LEAST_AGREEMENT = 0.6
LEAST_KEPT = 2
LEAST_EXPLAINED = 0.3
LEAST_CONTRAST = 0.15
MOST_AT_WALLS = 0.02


def starts_agree(pair_fsc: Array, kept: int, starts: int) -> Check:
    agreement = shell_mean(pair_fsc)
    if kept < LEAST_KEPT or math.isnan(agreement):
        finding = f"Only {kept} of {starts} starts could be used, so none confirms another."
    else:
        finding = (
            f"The {kept} best of {starts} independent starts agree with a mean FSC of {agreement:.2f}; "
            f"{LEAST_AGREEMENT} is needed."
        )
    return Check(
        "Independent starts agree", kept >= LEAST_KEPT and agreement >= LEAST_AGREEMENT, finding,
        "Add shots, ask for a coarser --resolution, check --size, or search longer with "
        "--set search.starts=48 --set search.iterations=1000.",
    )  # fmt: skip


def predicts_held_out(free: Agreement | None) -> Check:
    name = "Held-out data are predicted"
    if free is None:
        finding = "No data were held out, so nothing tests the map."
        return Check(name, False, finding, "Leave validation.free_fraction at its default, or add data.")
    passed = free.explained >= LEAST_EXPLAINED and free.contrast >= LEAST_CONTRAST
    finding = (
        f"In data that it never saw, the map predicts {100 * free.explained:.0f} % of the speckle, at a "
        f"contrast of {free.contrast:.2f}; {100 * LEAST_EXPLAINED:.0f} % and {LEAST_CONTRAST} are needed."
    )
    advice = "Check the orientations, the geometry and the mask with `speden inspect`, and that --size is large enough."
    return Check(name, passed, finding, advice)


def fits_in_box(at_walls: float) -> Check:
    finding = f"{100 * at_walls:.1f} % of the density lies on the walls of the box; {100 * MOST_AT_WALLS:.0f} % is allowed."
    return Check("The particle fits in the box", at_walls <= MOST_AT_WALLS, finding, "Give a larger --size.")


def crossing(s: Array, curve: Array, level: float) -> float | None:
    """The |s| at which `curve` first falls below `level` for two shells running, or in the last."""
    s, curve = s[np.isfinite(curve)], curve[np.isfinite(curve)]
    below = curve < level
    for shell in np.flatnonzero(below & np.r_[below[1:], True]):
        if shell == 0:
            return float(s[0])
        return float(
            np.interp(
                level,
                curve[shell : shell - 2 if shell > 1 else None : -1],
                s[shell : shell - 2 if shell > 1 else None : -1],
            )
        )
    return None


def resolution_of(
    s: Array, limit: float, prtf: Array | None, fsc: Array | None, explained: Array | None
) -> tuple[float, str]:
    """The coarsest of the limits that the evidence sets, and its criterion."""
    limits = [(limit, "the limit of the data")]
    for curve, level, criterion in (
        (prtf, 0.5, "where the PRTF falls to 0.5"),
        (explained, 0.25, "where the map stops predicting held-out data"),
    ):
        if curve is not None and (found := crossing(s, curve, level)) is not None:
            limits.append((found, criterion))
    reach, criterion = min(limits)
    return 1 / reach, criterion
