"""What a run says of the point group that it was asked to impose."""

from typing import Any

from speden_hpc.observations.symmetry import Symmetry
from speden_hpc.validation.evidence import Check

ADVICE = "Give another group or a subgroup with --symmetry, or none."


def symmetry_checks(symmetry: Symmetry | None) -> list[Check]:
    """None where the orientations were found under the group, since that search has its own test."""
    if symmetry is None or symmetry.correlation is None:
        return []
    finding = (
        f"Two halves of the data correlate at {symmetry.correlation:.2f} under the worse half of the "
        f"rotations of {symmetry.name}, and at {symmetry.ceiling:.2f} with no rotation."
    )
    if symmetry.contradicted:
        finding = f"The symmetry {symmetry.name} is wrong. {finding}"
    return [
        Check("The data allow the symmetry", not symmetry.contradicted, finding, ADVICE, symmetry.correlation)
    ]


def symmetry_warnings(symmetry: Symmetry | None) -> list[str]:
    return [check.warning for check in symmetry_checks(symmetry) if not check.passed]


def symmetry_summary(symmetry: Symmetry | None) -> dict[str, Any] | None:
    if symmetry is None:
        return None
    return {
        "group": symmetry.name,
        "axes": symmetry.frame.T.tolist(),
        "correlation": symmetry.correlation,
        "ceiling": symmetry.ceiling,
        "contradicted": symmetry.contradicted,
    }
