"""Where the map's misfit to the free set lies, and how its rivals fare."""

import math

from speden_hpc.report.figures import Figure, Table
from speden_hpc.validation.evidence import Findings


def misfit_figure(findings: Findings) -> Figure | None:
    if (misfit := findings.misfit) is None:
        return None
    shares = {
        "Misfit of the map": misfit.overall,
        "The part that stays on the detector": misfit.still,
        "More in the worst sector of the detector": max(misfit.by_place, key=lambda k: k.value - k.error),
        "More in the worst run, or part of a run": max(misfit.by_run, key=lambda k: k.value - k.error),
        "Explained by the map, beyond a round pattern": misfit.explained,
        "The same, by a pattern that stays on the detector": misfit.explained_by_still,
    }
    rows = [(name, f"{k.value:.3f} ± {k.error:.3f}") for name, k in shares.items() if math.isfinite(k.error)]
    caption = (
        "Variances beyond photon noise in the free set, over the mean intensity squared; full speckle has 1. "
        f"Of the shots, {100 * misfit.misfitting:.0f} % fit far worse than the rest. Measured data always "
        "have some misfit. It matters where it lowers the resolution, or lies in one place."
    )
    return Figure("What is left unexplained?", caption, table=Table((), rows, "facts"))
