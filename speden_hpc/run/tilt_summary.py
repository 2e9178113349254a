"""What was fitted for a tilt series, for the summary and in words."""

from typing import Any

import numpy as np

from speden_hpc.reconstruction import Merged
from speden_hpc.tilts.series import picture_steps
from speden_hpc.validation.evidence import Findings


def tilt_summary(now: Merged, findings: Findings) -> dict[str, Any] | None:
    """docs/tilts.md lists the keys."""
    if now.series is None:
        return None
    stated, tilts = now.series.stated, now.series.tilts
    axis, steps = tilts.turn @ stated.axis, picture_steps(now.series.given.detector)
    centres = -(steps[2] + np.outer([0, 1], tilts.shift[:2])) @ np.linalg.inv(steps[:2])
    views = np.sort(np.degrees(stated.angles) % 180)
    return {
        "axis": axis.tolist(),
        "roll": float(np.degrees(np.angle(complex(*axis[:2]) / complex(*stated.axis[:2])))),
        "pitch": float(np.degrees(np.arcsin(axis[2]) - np.arcsin(stated.axis[2]))),
        "centre": centres[1].tolist(),
        "centre_shift": (centres[1] - centres[0]).tolist(),
        "flux_spread": float(np.log(tilts.flux).std()),
        "background": tilts.background is not None,
        "missing_wedge": float(np.diff(views, append=views[0] + 180).max()),
        "resolution_by_direction": findings.resolution_by_direction,
    }


def tilt_words(facts: dict[str, Any], unit: str) -> list[str]:
    lines = [
        f"The tilt axis is rolled by {facts['roll']:.2f}° about the beam, "
        f"and leans {facts['pitch']:.2f}° along it.",
        "The beam is at row {:.2f}, column {:.2f}, which is {:.2f} pixels from where it was put.".format(
            *facts["centre"], np.hypot(*facts["centre_shift"])
        ),
        f"The flux varies by {100 * facts['flux_spread']:.1f} %, and {'a' if facts['background'] else 'no'} "
        f"background is fitted. The missing wedge is {facts['missing_wedge']:.3g}° wide.",
    ]
    if lengths := facts["resolution_by_direction"]:
        parts = (f"{length:.4g} {unit} {name}" for name, length in lengths.items())
        lines.append(f"The resolution is {', '.join(parts)}.")
    return lines
