"""What a search for the orientations adds to a run's findings."""

from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.shots.ab_initio.find import FoundOrientations
from speden_hpc.validation.evidence import Check, OrientationEvidence


def orientation_checks(found: FoundOrientations | None) -> list[Check]:
    if found is None:
        return []
    finding = found.failure or (
        f"The orientations explain {100 * found.explained:.0f} % of the speckle in held-out shots, "
        f"and are good to about {found.accuracy_degrees:.2g}°."
    )
    return [Check("The shots are oriented", found.succeeded, finding, value=found.explained)]


def orientation_evidence(found: FoundOrientations | None, shown: ShotTable) -> OrientationEvidence | None:
    if found is None or shown.orientations is None:
        return None
    views = matrices_of(shown.orientations[shown.is_kept])[:, 2]
    joint = 1 / found.joint_s if found.joint_s else None
    return OrientationEvidence(views, found.accuracy_degrees, found.convergence, joint)
