"""What a search for the orientations adds to a run's findings."""

from dataclasses import replace
from typing import TYPE_CHECKING

from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.validation.evidence import Check, Findings, OrientationEvidence

if TYPE_CHECKING:
    from speden_hpc.orientation.ab_initio.find import FoundOrientations


def with_orientations(findings: Findings, found: "FoundOrientations | None") -> Findings:
    """A map from shots that are not oriented is unreliable, whatever else speaks for it."""
    if found is None:
        return findings
    finding = found.failure or (
        f"The orientations explain {100 * found.explained:.0f} % of the speckle in held-out shots, "
        f"and are good to about {found.accuracy_degrees:.2g}°."
    )
    views = matrices_of(found.shots.best[found.shots.chances >= min(0.5, found.shots.chances.max())])[:, 2]
    return replace(
        findings,
        verdict=findings.verdict if found.succeeded else "unreliable",
        checks=(Check("The shots are oriented", found.succeeded, finding), *findings.checks),
        orientation=OrientationEvidence(views, found.accuracy_degrees, found.convergence),
    )
