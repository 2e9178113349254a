"""Charts of the map's quality and of how it was found. One with nothing to show is None."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.report.figures import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    Axis,
    Chart,
    Figure,
    Series,
    Table,
    by_iteration,
    has_values,
)
from speden_hpc.report.wording import UNIT_NAMES, number
from speden_hpc.validation.evidence import Findings, Trial

PRTF_THRESHOLD = 0.5
"""The usual limit of a PRTF's resolution."""


def _by_shell(findings: Findings, y: Axis, *series: Series) -> Chart:
    s_max = 1 / findings.data_resolution
    x = Axis(f"resolution ({UNIT_NAMES[findings.unit]}), finer to the right", (0, s_max), "inverse")
    return Chart(x, y, series)


def _agreement(findings: Findings, name: str, curve: Array, *others: Series) -> Chart:
    series = [Series(name, findings.shells.s, curve), *others]
    if 0 < findings.resolution < np.inf:
        label = f"resolution, {number(findings.resolution)} {UNIT_NAMES[findings.unit]}"
        series.append(Series(label, np.full(2, 1 / findings.resolution), np.arange(2.0), GREEN, "dashed"))
    return _by_shell(findings, Axis(name, (0, 1)), *series)


def _level(findings: Findings, threshold: float) -> Series:
    across = np.array([0, findings.shells.s.max()])
    return Series(number(threshold), across, np.full(2, threshold), GREY, "dashed")


def limits(findings: Findings) -> Figure | None:
    if not findings.resolution_limits:
        return None
    caption = "The resolution is the coarsest of these, unless a failed check shows that it is too hopeful."
    rows = [(name, number(length)) for name, length in findings.resolution_limits.items()]
    coarsest = int(np.argmax(list(findings.resolution_limits.values())))
    table = Table(("Evidence", f"Allows ({UNIT_NAMES[findings.unit]})"), rows, marked=[coarsest])
    return Figure("How far can the map be trusted?", caption, table=table)


def fsc(findings: Findings) -> Figure:
    title, shells = "Do two halves of the data give the same map? (FSC)", findings.shells
    if shells.fsc is None or not has_values(shells.fsc):
        caption = "Not measured: the data could not be split into two halves that each give a map."
        return Figure(title, caption, note=findings.half_set_note)
    caption = (
        f"The Fourier shell correlation between two maps, each from half of the {findings.halves or 'data'}. "
        "At 1 they are the same, and at 0 they are unrelated. Their common outline makes even noise agree a "
        "little, and the corrected curve has that taken out."
    )
    others = []
    if shells.fsc_corrected is not None:
        others.append(Series("corrected", shells.s, shells.fsc_corrected, ORANGE))
    if shells.half_bit is not None:
        others.append(Series("half-bit threshold", shells.s, shells.half_bit, GREY, "dashed"))
    return Figure(
        title, caption, _agreement(findings, "FSC", shells.fsc, *others), note=findings.half_set_note
    )


def half_intensities(findings: Findings) -> Figure | None:
    shells = findings.shells
    if shells.cc_half is None or shells.r_split is None or not has_values(shells.cc_half):
        return None
    caption = (
        "These need no map. CC½ is the correlation of the halves' speckles, and R-split their relative "
        f"difference. Over all shells they are {number(findings.cc_half)} and {number(findings.r_split)}."
    )
    chart = _agreement(findings, "CC½", shells.cc_half, Series("R-split", shells.s, shells.r_split, ORANGE))
    return Figure("Do the halves have the same intensities?", caption, chart)


def prtf(findings: Findings) -> Figure:
    title = "Do independent starts find the same phases? (PRTF)"
    curve = findings.shells.prtf
    if curve is None or not has_values(curve):
        return Figure(title, "Not measured: it needs phase retrieval from several random starts.")
    caption = (
        "The phase retrieval transfer function. At 1, every start that was kept found the same phases. "
        "Near 0 the phases are arbitrary, and detail of that size cannot be trusted."
    )
    shells = findings.shells
    starts = [] if shells.starts_fsc is None else [Series("their FSC", shells.s, shells.starts_fsc, ORANGE)]
    return Figure(
        title, caption, _agreement(findings, "PRTF", curve, *starts, _level(findings, PRTF_THRESHOLD))
    )


def fit_by_shell(findings: Findings) -> Figure | None:
    shells = findings.shells
    series = [Series("R-work", shells.s, shells.r_work), Series("R-free", shells.s, shells.r_free, ORANGE)]
    caption = (
        "The R factor measures how far the predicted amplitudes are from the measured ones; lower is better. "
        "R-free lies somewhat above R-work, because the free set is sparser and was not fitted. "
        "If it lies far above, the map has fitted noise."
    )
    if shells.r_noise is not None:
        series.append(Series("noise alone", shells.s, shells.r_noise, GREY, "dashed"))
        caption += " A dashed line is the R factor that photon noise would give a perfect map."
    if shells.r_free_noise is not None:
        series.append(Series("noise alone, free", shells.s, shells.r_free_noise, ORANGE, "dashed"))
    chart = _by_shell(findings, Axis("R factor", (0,)), *series)
    return Figure("How well does the map predict the data?", caption, chart) if chart.shown else None


def completeness(findings: Findings) -> Figure | None:
    shells = findings.shells
    if not has_values(shells.coverage):
        return None
    caption = (
        "The share of the Shannon voxels in each resolution shell that hold at least one observation. "
        "The lower it is, the more the map depends on its support and its other constraints."
    )
    percent = Series("", shells.s, 100 * shells.coverage)
    chart = _by_shell(findings, Axis("completeness (%)", (0, 100)), percent)
    return Figure("How complete are the data?", caption, chart)


def convergence(findings: Findings) -> Figure | None:
    if not findings.convergence:
        return None
    caption = (
        "The cost at each iteration, on all the data. It should fall, then flatten. "
        "The run may stop before it is flat, because further steps would only fit noise."
    )
    cost = by_iteration("", findings.convergence)
    chart = Chart(Axis("iteration", kind="whole"), Axis("cost", kind="log"), [cost])
    return Figure("The final refinement", caption, chart)


def cross_validation(findings: Findings) -> Figure | None:
    trials = findings.trials
    if not trials:
        return None
    others = [trial for trial in trials if not trial.chosen]
    series = [by_iteration("" if i else "other runs", trial.free, GREY) for i, trial in enumerate(others)]
    chosen = [i for i, trial in enumerate(trials) if trial.chosen]
    for i in chosen:
        series.append(by_iteration("working set", trials[i].work, BLUE))
        series.append(by_iteration("tuning set", trials[i].free, ORANGE))
    caption = (
        "Cross-validation chooses the B factor, the regularisation weight and the number of iterations. "
        "The coherence width is in Shannon pixels. The chosen run is in colour, and bold in the table. Grey "
        "curves are the other runs' misfits to the tuning set. Where one turns upward, refinement has "
        "begun to fit noise."
    )
    chart = Chart(Axis("iteration", kind="whole"), Axis("misfit per observation", kind="log"), series)
    head = ("B factor", "Regularisation weight", "Coherence width", "Least tuning misfit", "At step")
    table = Table(head, [_trial_row(trial) for trial in trials], marked=chosen)
    return Figure("Cross-validation", caption, chart, table=table, wide=True)


def _trial_row(trial: Trial) -> list[str]:
    free = np.array(trial.free, float)
    best = int(np.nanargmin(free)) if has_values(free) else None
    least = None if best is None else float(free[best])
    chosen_values = [number(value) for value in (trial.b_factor, trial.regularisation, trial.coherence_width)]
    return [*chosen_values, number(least, 5), number(best, 6)]


def starts(findings: Findings) -> Figure | None:
    if not findings.starts:
        return None
    misfit = np.array([start.misfit for start in findings.starts], float)
    agreement = np.array([start.agreement for start in findings.starts], float)
    kept = np.array([start.kept for start in findings.starts])
    series = [
        Series("left out", misfit[~kept], agreement[~kept], ORANGE, "dots"),
        Series("kept", misfit[kept], agreement[kept], BLUE, "dots"),
    ]
    failed = int((~np.isfinite(misfit)).sum())
    failures = f", and {failed} failed" if failed else ""
    caption = (
        f"Each dot is one phase retrieval from a random start. Of {len(kept)} starts, {kept.sum()} went into "
        f"the average{failures}. A tight group at the top left means that they found the same map. "
        "Scattered dots mean that the data allow many maps."
    )
    chart = Chart(Axis("misfit to the data"), Axis("correlation with the average", (0, 1)), series)
    return Figure("The random starts", caption, chart)
