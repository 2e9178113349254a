"""What a search for the orientations adds to a run's findings."""

import numpy as np

from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.shots.ab_initio.find import FoundOrientations
from speden_hpc.shots.survey import Sample
from speden_hpc.validation.evidence import Check, OrientationEvidence
from speden_hpc.validation.sampled_shots import runs_of

LEAST_EXPLAINED = 0.8
"""A search goes on to a map with less, but no such map in the training runs was right."""
MOST_BY_RUN = 0.05
CHANCE = 2.0
"""So many times what random views give by chance is taken off."""


def orientation_checks(found: FoundOrientations | None) -> list[Check]:
    if found is None:
        return []
    passed = found.succeeded and found.explained >= LEAST_EXPLAINED
    finding = found.failure or (
        f"The orientations explain {100 * found.explained:.0f} % of the speckle in held-out shots, and are "
        f"good to about {found.accuracy_degrees:.2g}°; {100 * LEAST_EXPLAINED:.0f} % is needed."
    )
    advice = "Add shots, give the particle's --symmetry, or try --classes 2." * found.succeeded
    return [Check("The shots are oriented", passed, finding, advice, found.explained)]


def share_by_run(sample: Sample, table: ShotTable) -> float:
    """Of the variance of the orientations' second moments, what lies between the runs. With an empty
    `table`, they are the given ones. Collective."""
    rows, (run, runs) = sample.rows(table), runs_of(sample.stream.shots, sample.frames.shots)
    rotations = sample.frames.rotations if rows.orientations is None else matrices_of(rows.orientations)
    entries = rotations.reshape(-1, 9)
    moments = np.c_[np.ones(len(run)), (entries[:, :, None] * entries[:, None]).reshape(-1, 81)]
    members = (run == np.arange(runs)[:, None]) & (True if rows.weights is None else rows.is_kept)
    sums = sample.stream.team.sum_array(members @ moments)
    counts, sums = np.maximum(sums[:, 0], 1e-9), sums[:, 1:]
    about_zero = np.sum(sums.sum(0) ** 2) / counts.sum()
    between, total = np.sum(sums**2 / counts[:, None]) - about_zero, 9 * counts.sum() - about_zero
    return float(max(between / max(total, 1e-9) - CHANCE * (runs - 1) / counts.sum(), 0))


def run_check(share: float) -> Check:
    """Shots line up on a run's stray light, if that is their strongest speckle."""
    finding = (
        f"{100 * share:.0f} % of the orientations' variance lies between the runs or their parts; "
        f"{100 * MOST_BY_RUN:.0f} % is allowed."
    )
    if share > MOST_BY_RUN:
        finding = f"The views follow the run, as when a background is taken for the particle. {finding}"
    advice = "Leave shots.background at its default. If the sample does turn slowly, give --orientations."
    return Check("The views do not follow the run", share <= MOST_BY_RUN, finding, advice, share)


def orientation_evidence(found: FoundOrientations | None, shown: ShotTable) -> OrientationEvidence | None:
    if found is None or shown.orientations is None:
        return None
    views = matrices_of(shown.orientations[shown.is_kept])[:, 2]
    joint = 1 / found.joint_s if found.joint_s else None
    return OrientationEvidence(views, found.accuracy_degrees, found.convergence, joint)
