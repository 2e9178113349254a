"""Whether a search that failed with a positive density would succeed with a real one."""

from dataclasses import replace

import numpy as np

from speden_hpc.phasing.average_starts import shell_mean
from speden_hpc.phasing.batches import BATCH, Starts
from speden_hpc.phasing.multistart import phase
from speden_hpc.reconstruction import Solved
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.validation.verdict import LEAST_AGREEMENT_OF_TWO

FEWEST_SPENT = 2 * BATCH
"""Only a search of so many starts is followed up, so that this adds little to its time."""
LEAST_NEGATIVE = 0.05
"""Of the squared density. Less may be the ripples of a positive one."""


def negative_density_warnings(solved: Solved, store: Store) -> list[str]:
    """For an unreliable run. Real starts always fit better, so they must agree too. Collective."""
    data, model, settings, phases = solved.data, solved.model, solved.settings, solved.phases
    if model.kind != "positive" or data.about.flat or phases is None or len(phases.kept) < FEWEST_SPENT:
        return []
    log.info("Trying whether negative density would explain the data.")
    real = store.step("real", phase, data.work, replace(model, kind="real"), settings, Starts(BATCH))
    parts = [np.square(real.density.clip(*ends)).sum(dtype=float) for ends in ((None, 0), (0, None))]
    powers = data.team.sum_array(np.array(parts))
    share, agreement = powers.min() / powers.sum(), shell_mean(real.pair_fsc)
    fits_better = np.nanmin(real.misfits) < np.nanmin(phases.misfits)
    if not (fits_better and agreement >= LEAST_AGREEMENT_OF_TWO and share >= LEAST_NEGATIVE):
        return []
    return [
        f"The data in {data.about.name} need negative density: starts that allow it agree with a mean "
        f"FSC of {agreement:.2f}, and have {100 * share:.0f} % of their squared density below zero.\n"
        "Give --density real."
    ]
