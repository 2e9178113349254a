"""The report's charts, each with the sentence that explains it. One with nothing to show is left out."""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.report.charts import BLUE, GREEN, GREY, ORANGE, Axis, Series, chart
from speden_hpc.report.markup import UNIT_NAMES, Html, figure, number, table, tag
from speden_hpc.validation.evidence import Findings, Trial

MOST_SCALE_DOTS = 100


def _by_shell(findings: Findings, y: Axis, *series: Series) -> Html:
    x = Axis(f"detail ({UNIT_NAMES[findings.unit]}), finer to the right", (0,), "inverse")
    return chart(x, y, series)


def _has_values(values: Array | None) -> bool:
    return values is not None and bool(np.isfinite(values).any())


def _agreement(findings: Findings, name: str, curve: Array) -> Html:
    s = findings.shells.s
    series = [Series("0.5", np.array([0, s.max()]), np.full(2, 0.5), GREY, "dashed"), Series(name, s, curve)]
    if 0 < findings.resolution < np.inf:
        label = f"resolution, {number(findings.resolution)} {UNIT_NAMES[findings.unit]}"
        series.append(Series(label, np.full(2, 1 / findings.resolution), np.arange(2.0), GREEN, "dashed"))
    return _by_shell(findings, Axis("agreement", (0, 1)), *series)


def fsc(findings: Findings) -> Html:
    title, curve = "Do two halves of the shots give the same map? (FSC)", findings.shells.fsc
    if curve is None or not _has_values(curve):
        return figure(
            title, "Not measured: the data could not be split into two halves that each give a map."
        )
    caption = (
        "The Fourier shell correlation between maps phased apart from two halves of the shots. "
        "At 1 they are the same and at 0 unrelated. Half the shots phase worse than all of them, so the "
        "whole map holds detail until this curve falls to about 0.14."
    )
    return figure(title, caption, _agreement(findings, "FSC", curve))


def prtf(findings: Findings) -> Html:
    title, curve = "Do independent starts find the same phases? (PRTF)", findings.shells.prtf
    if curve is None or not _has_values(curve):
        return figure(title, "Not measured: it needs a search from several random starts.")
    caption = (
        "The phase retrieval transfer function. At 1 every kept start found the same phases; "
        "near 0 the phases are arbitrary, and detail of that size cannot be trusted."
    )
    return figure(title, caption, _agreement(findings, "PRTF", curve))


def fit_by_shell(findings: Findings) -> Html:
    shells = findings.shells
    series = [Series("fitted", shells.s, shells.r_work), Series("held out", shells.s, shells.r_free, ORANGE)]
    caption = (
        "The R factor: how far the map's predicted amplitudes are from the measured ones; lower is better. "
        "Held-out data lie higher, being sparser and noisier; far higher means that the map has fitted noise."
    )
    if shells.r_noise is not None:
        series.append(Series("noise alone", shells.s, shells.r_noise, GREY, "dashed"))
        caption += " The dashed line is what photon noise would give a perfect map."
    if not any(_has_values(one.y) for one in series):
        return Html()
    return figure(
        "How well does the map predict the data?",
        caption,
        _by_shell(findings, Axis("R factor", (0,)), *series),
    )


def coverage_by_shell(findings: Findings) -> Html:
    shells = findings.shells
    if not _has_values(shells.coverage):
        return Html()
    return figure(
        "How much was measured?",
        "The share of speckles that hold at least one measurement, for each size of detail. "
        "The lower it is, the more the map depends on its support and on being positive.",
        _by_shell(findings, Axis("measured (%)", (0, 100)), Series("", shells.s, 100 * shells.coverage)),
    )


def _steps(name: str, values: tuple[float, ...], colour: str) -> Series:
    return Series(name, np.arange(len(values)), np.array(values, float), colour)


def convergence(findings: Findings) -> Html:
    if not findings.convergence:
        return Html()
    return figure(
        "The last refinement",
        "The cost at each iteration, on all the data. It should fall, then flatten. "
        "The run may stop before it is flat, because further steps would only fit noise.",
        chart(
            Axis("iteration", kind="whole"),
            Axis("cost", kind="log"),
            [_steps("", findings.convergence, BLUE)],
        ),
    )


def _best(trial: Trial) -> tuple[float | None, int | None]:
    free = np.array(trial.free, float)
    return (float(np.nanmin(free)), int(np.nanargmin(free))) if _has_values(free) else (None, None)


def trials(findings: Findings) -> Html:
    if not findings.trials:
        return Html()
    others = [trial for trial in findings.trials if not trial.chosen]
    series = [_steps("" if i else "other trials", trial.free, GREY) for i, trial in enumerate(others)]
    for trial in findings.trials:
        if trial.chosen:
            series += [_steps("fitted", trial.work, BLUE), _steps("held out", trial.free, ORANGE)]
    rows = []
    for count, trial in enumerate(findings.trials, 1):
        least, at = _best(trial)
        name = tag("b", f"{count}, chosen") if trial.chosen else count
        rows.append(
            (
                name,
                number(trial.blur),
                number(trial.smoothness),
                number(trial.smear),
                number(least, 5),
                number(at, 6),
            )
        )
    return figure(
        "Trials judged by held-out data",
        "The misfit of the chosen trial in colour, and the held-out misfit of the others in grey. "
        "Where the held-out curve turns upward, refinement has begun to fit noise. "
        "The held-out data choose the blur (a B factor), the pull toward a smooth map, the smear of the "
        "pattern (in speckles), and when to stop.",
        chart(Axis("iteration", kind="whole"), Axis("misfit per observation", kind="log"), series),
        table(("Trial", "Blur", "Smoothing", "Smear", "Least misfit", "At step"), rows, "numbers"),
    )


def starts(findings: Findings) -> Html:
    if not findings.starts:
        return Html()
    misfit, agreement = np.array([(start.misfit, start.agreement) for start in findings.starts], float).T
    kept = np.array([start.kept for start in findings.starts])
    series = [
        Series("left out", misfit[~kept], agreement[~kept], ORANGE, "dots"),
        Series("kept", misfit[kept], agreement[kept], BLUE, "dots"),
    ]
    failed = int((~np.isfinite(misfit)).sum())
    caption = (
        f"Each dot is one search from random phases; {kept.sum()} of {len(kept)} went into the average"
        f"{f', and {failed} failed' if failed else ''}. A tight group at the top left means that they found "
        "the same map; scattered dots mean that the data allow many."
    )
    axes = Axis("misfit to the data"), Axis("agreement with the average", (0, 1))
    return figure("The starts", caption, chart(*axes, series))


def scales(findings: Findings) -> Html:
    if findings.scales is None or not _has_values(findings.scales):
        return Html()
    values = findings.scales
    sample = values[:: 1 + len(values) // 200_000]
    sample = sample[np.isfinite(sample)]
    low, high, top = np.sort(sample)[(np.array([0.05, 0.95, 0.998]) * len(sample)).astype(int)].tolist()
    caption = (
        "The brightness fitted to each shot, relative to the mean. It varies with the pulse and with where "
        f"the particle met the beam. Nine in ten lie between {number(low, 2)} and {number(high, 2)}."
    )
    if len(values) <= MOST_SCALE_DOTS:
        dots = Series("", np.arange(len(values)), values, BLUE, "dots")
        drawing = chart(Axis("shot", kind="whole"), Axis("scale", (0,)), [dots])
    else:
        counts, edges = np.histogram(sample, 40, (0, max(top, 1) * 1.05))
        bars = Series("", (edges[1:] + edges[:-1]) / 2, 100 * counts / len(sample), BLUE, "bars")
        drawing = chart(Axis("scale", (0, edges[-1])), Axis("shots (%)", (0,)), [bars])
    return figure("The shots' scales", caption, drawing)
