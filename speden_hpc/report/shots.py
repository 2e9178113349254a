"""Figures of single shots, and of what was fitted for each shot."""

import math
from collections.abc import Sequence

import numpy as np

from speden_hpc.report.figures import BLUE, ORANGE, Axis, Chart, Figure, Series, Table, has_values
from speden_hpc.report.slices import Colours, frame_view, picture
from speden_hpc.report.wording import listed, number
from speden_hpc.validation.evidence import Cycle, Findings, ShotEvidence, ShotFit, Spread

MOST_SHOTS_AS_DOTS = 100
"""So few shots make a ragged histogram, and each can be shown by its number instead."""
BINS = 40
"""Each is about ten pixels wide on a desktop's screen."""
TAIL = 0.002
"""The share of shots at either end that a histogram may leave out, lest a few outliers set its range."""

MEANINGS = {
    "scale": (
        "The brightness fitted to each shot, relative to the mean. It varies with the pulse energy and with "
        "where the particle met the beam."
    ),
    "weight": "How much each shot counts in the fit. A shot that the map cannot explain gets a low weight.",
    "background level": "The strength of the background in each shot.",
    "orientation change": "The angle by which refinement rotated each shot from its first orientation.",
    "relative size": "The size of the particle in each shot, relative to the map.",
    "beam shift": "How far the centre of each shot's pattern lies from the nominal beam position.",
}
"""By the name of a `Spread`."""


def shot_figures(findings: Findings) -> list[Figure | None]:
    shots = findings.shots or ShotEvidence()
    spreads = list(shots.spreads)
    if findings.scales is not None and all(spread.name != "scale" for spread in spreads):
        spreads.insert(0, Spread("scale", "", findings.scales))
    return [
        _cycles(shots),
        _background(shots),
        *map(_spread, spreads),
        beside_predictions("The brightest shots that were kept", "", shots.best),
        _rejected(shots),
    ]


def sample_figure(findings: Findings) -> Figure | None:
    advice = "The speckles should be in the same places. Only the measured shot has noise."
    return beside_predictions("Measured and predicted shots", advice, findings.shot_fits)


def beside_predictions(title: str, remark: str, fits: Sequence[ShotFit]) -> Figure | None:
    if not fits:
        return None
    pairs = []
    for fit in fits:
        measured = frame_view(f"shot {fit.shot}, measured", fit.measured)
        predicted = frame_view(f"shot {fit.shot}, predicted", fit.fitted)
        colours = Colours.logarithmic([measured.image])
        pairs.append((picture(measured, colours), picture(predicted, colours)))
    caption = (
        "Each shot is beside the map's prediction of it, on the same logarithmic colour scale. "
        f"Grey pixels were not used. {remark}"
    )
    return Figure(title, caption.strip(), pairs=pairs, wide=True)


def _rejected(shots: ShotEvidence) -> Figure | None:
    count = max(shots.rejected_count, len(shots.rejected))
    if not count:
        return None
    title = "Rejected shots"
    remark = (
        f"{'One shot was' if count == 1 else f'{count:,} shots were'} rejected for fitting the map poorly. "
        "Blank shots, multiple hits and other particles are the usual causes."
    )
    return beside_predictions(title, remark, shots.rejected) or Figure(title, remark)


def _background(shots: ShotEvidence) -> Figure | None:
    share = shots.background_share
    amount = ""
    if share is not None and math.isfinite(share):
        amount = f"The background accounts for {number(100 * share, 2)}% of the photons."
    if shots.background is None:
        return Figure("The background", amount) if amount else None
    view = frame_view("photons per pixel per shot", shots.background)
    caption = (
        "The scattering that does not come from the particle, as fitted on the detector. "
        f"The colour scale is logarithmic, and grey pixels were not used. {amount}"
    )
    pictures = [picture(view, Colours.logarithmic([view.image]))]
    return Figure("The background", caption.strip(), pictures=pictures)


def _spread(spread: Spread) -> Figure | None:
    if not has_values(spread.values):
        return None
    values = np.asarray(spread.values, float)
    known = np.sort(values[np.isfinite(values)])
    shares = np.array([TAIL, 0.05, 0.5, 0.95, 1 - TAIL])
    first, low, median, high, last = known[(shares * len(known)).astype(int)].tolist()
    label = f"{spread.name} ({spread.unit})" if spread.unit else spread.name
    unit = f" {spread.unit}" if spread.unit else ""
    meaning = MEANINGS.get(spread.name, f"The {spread.name} fitted to each shot.")
    caption = (
        f"{meaning} The median is {number(median)}{unit}, and nine shots in ten lie between "
        f"{number(low)} and {number(high)}{unit}."
    )
    if len(values) <= MOST_SHOTS_AS_DOTS:
        dots = Series("", np.arange(len(values)), values, style="dots")
        chart = Chart(Axis("shot", kind="whole"), Axis(label), [dots])
    else:
        if math.isclose(first, last):
            room = abs(first) / 10 or 1.0
            first, last = first - room, last + room
        counts, edges = np.histogram(known, BINS, (first, last))
        middles = (edges[1:] + edges[:-1]) / 2
        bars = Series("", middles, 100 * counts / len(known), style="bars", bar_width=(last - first) / BINS)
        chart = Chart(Axis(label, (first, last)), Axis("shots (%)", (0,)), [bars])
        if beyond := len(known) - int(counts.sum()):
            caption += f" The chart leaves out the most extreme {beyond:,} of {len(known):,} shots."
    return Figure(f"The {spread.name} of each shot", caption, chart)


def _cycles(shots: ShotEvidence) -> Figure | None:
    fitted = f"Besides the density, the run fitted {listed(shots.fitted)}. " if shots.fitted else ""
    if len(shots.cycles) < 2:
        return Figure("What was fitted", fitted.strip()) if fitted else None
    before, *cycles = shots.cycles
    gains = np.array(_gains(before, cycles))
    numbers = np.arange(1, len(cycles) + 1)
    kept = np.array([cycle.kept for cycle in cycles])
    series = [
        Series("kept", numbers[kept], gains[kept], BLUE, "bars"),
        Series("discarded", numbers[~kept], gains[~kept], ORANGE, "bars"),
    ]
    x = Axis("cycle", (0.5, len(cycles) + 0.5), "whole")
    chart = Chart(x, Axis("fall in deviance", (0,)), series)
    rows = [("Before any cycle", number(before.free_deviance, 5), "")]
    for count, (cycle, gain) in enumerate(zip(cycles, gains.tolist(), strict=True), 1):
        name = f"{count}. {cycle.fitted}" + ("" if cycle.kept else " (discarded)")
        rows.append((name, number(cycle.free_deviance, 5), number(gain, 2)))
    caption = (
        f"{fitted}Each cycle fits the shots: at first to each other, and after the search to the map, which "
        "it then refines. Its gain is the fall in the tuning set's deviance since the last kept cycle."
    )
    table = Table(("Cycle", "Deviance", "Gain"), rows)
    return Figure("What did each cycle gain?", caption, chart, table=table, wide=True)


def _gains(before: Cycle, cycles: Sequence[Cycle]) -> list[float]:
    """A discarded cycle changes nothing, so the next is measured from the same deviance."""
    gains = []
    deviance = before.free_deviance
    for cycle in cycles:
        gains.append(deviance - cycle.free_deviance)
        if cycle.kept:
            deviance = cycle.free_deviance
    return gains
