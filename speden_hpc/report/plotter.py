"""Draw charts as SVG with Matplotlib.

A short run must not wait for its report, so every chart is drawn on the same axes, which keep their ticks,
and everything has a fixed place, so that no layout is computed.
"""

import io
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.report.figures import Axis, Chart, Series
from speden_hpc.report.plot_library import load_matplotlib
from speden_hpc.report.wording import number

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.backends.backend_svg import FigureCanvasSVG

# The drawing, and the edges of the axes in it, in points from the bottom left. A point is about a CSS pixel
# in one of a desktop's two columns.
WIDTH = 480
HEIGHT = 256
LEFT = 70
RIGHT = 460
BOTTOM = 44
TOP = 246
LABEL_EDGE = 17  # the inner edge of an axis's label, which leaves room for one line of text
POINTS_PER_INCH = 72

MOST_INTERVALS = 5
"""Between the ticks of an axis. More crowd a phone's screen, and each tick takes time to draw."""
TICK_MARGIN = 0.02
"""The horizontal axis grows by up to this share to take in a tick, so that data to 5.003 Å end at "5"."""
LEAST_LOG_RANGE = 30
"""A "log" axis is linear unless its values span this factor, so that it has three ticks or more."""
MOST_LARGE_DOTS = 100
"""More large dots than this would hide each other."""
NEGLIGIBLE = 1e-200
"""Smaller values count as zero, so that the steps between ticks cannot underflow."""
BAR_FILL = 0.9
"""The share of its room that a bar takes, which leaves a visible gap."""
WIDEST_BAR = 48
"""In points, so that one or two bars do not fill the chart."""
PLAIN_LENGTHS = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10)
"""The leading digits of the lengths that label a resolution axis."""

INK = "#1d2330"
STYLE = {
    "svg.fonttype": "none",  # text stays text, which is smaller and quicker than outlines
    "svg.hashsalt": "speden",  # the same chart gives the same bytes
    "text.parse_math": False,
    "font.size": 13,
    "font.sans-serif": ["DejaVu Sans"],  # comes with Matplotlib; a browser without it uses a narrower font
    "axes.labelcolor": INK,
    "axes.titley": 1.0,  # or else the place of the empty title is computed for every chart
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.facecolor": "none",
    "axes.spines.left": False,
    "axes.spines.bottom": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e3e6eb",
    "grid.linewidth": 1.0,
    "xtick.bottom": False,
    "ytick.left": False,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "lines.solid_capstyle": "round",
    "lines.markeredgewidth": 0.0,
}
LINES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 2.2},
    "dashed": {"linewidth": 1.5, "linestyle": (0, (4, 3))},
}
NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


@contextmanager
def plotting() -> Iterator["Plotter"]:
    """A plotter in the pages' style. The user's own Matplotlib settings are set aside until it ends."""
    matplotlib = load_matplotlib()
    defaults, current = matplotlib.rcParamsDefault, matplotlib.rcParams
    changed = {key: defaults[key] for key in defaults if key != "backend" and current[key] != defaults[key]}
    with matplotlib.rc_context(changed | STYLE):
        yield Plotter()


class Plotter:
    @cached_property
    def canvas(self) -> "FigureCanvasSVG":
        """Made for the first chart, so that a page with none does not import Matplotlib's larger part."""
        load_matplotlib("figure")
        from matplotlib.backends.backend_svg import FigureCanvasSVG
        from matplotlib.figure import Figure

        inches = (WIDTH / POINTS_PER_INCH, HEIGHT / POINTS_PER_INCH)
        return FigureCanvasSVG(Figure(inches, POINTS_PER_INCH, frameon=False))

    @cached_property
    def axes(self) -> "Axes":
        box = (LEFT / WIDTH, BOTTOM / HEIGHT, (RIGHT - LEFT) / WIDTH, (TOP - BOTTOM) / HEIGHT)
        axes = self.canvas.figure.add_axes(box, autoscale_on=False)
        axes.xaxis.set_label_coords(0.5, (LABEL_EDGE - BOTTOM) / (TOP - BOTTOM))
        axes.yaxis.set_label_coords((LABEL_EDGE - LEFT) / (RIGHT - LEFT), 0.5)
        return axes

    def svg(self, chart: Chart) -> bytes:
        self._fit_axes(chart)
        artists = [self._draw(series) for series in chart.shown]
        if not artists:
            artists = [
                self.axes.text(0.5, 0.5, "nothing to show", ha="center", transform=self.axes.transAxes)
            ]
        drawing = io.BytesIO()
        self.canvas.print_svg(drawing, metadata=NO_METADATA)
        for artist in artists:
            artist.remove()
        return drawing.getvalue()

    def _fit_axes(self, chart: Chart) -> None:
        """The horizontal axis ends with its values, and the vertical one at a tick."""
        axes = self.axes
        low, high = _span(chart.x, [series.x for series in chart.shown])
        ticks = _inverse_ticks(low, high) if chart.x.kind == "inverse" else _ticks(chart.x, low, high)
        margin = TICK_MARGIN * (high - low)
        ticks = {at: label for at, label in ticks.items() if low - margin <= at <= high + margin}
        axes.set_xticks(list(ticks), list(ticks.values()))
        axes.set_xlim(min([low, *ticks]), max([high, *ticks]))
        axes.set_xlabel(chart.x.label)

        low, high = _span(chart.y, [series.y for series in chart.shown])
        is_log = chart.y.kind == "log" and 0 < LEAST_LOG_RANGE * low < high
        ticks = _log_ticks(low, high) if is_log else _ticks(chart.y, low, high)
        axes.set_yscale("linear")  # which takes any limits, whereas a log scale refuses the last chart's zero
        axes.set_ylim(min(ticks), max(ticks))
        if is_log:
            axes.set_yscale("log", subs=[])
            axes.minorticks_off()
        axes.set_yticks(list(ticks), list(ticks.values()))
        axes.set_ylabel(chart.y.label)

    def _draw(self, series: Series) -> "Artist":
        known = np.isfinite(series.x) & np.isfinite(series.y)
        x = np.where(known, series.x, np.nan)
        y = np.where(known, series.y, np.nan)
        if series.style == "bars":
            low, high = self.axes.get_xlim()
            width = min(BAR_FILL * series.bar_width / (high - low) * (RIGHT - LEFT), WIDEST_BAR)
            return self.axes.vlines(x[known], 0, y[known], series.colour, linewidth=width)
        look: dict[str, Any]
        if series.style == "dots":
            look = {"linestyle": "", "marker": "o", "markersize": 8 if len(x) <= MOST_LARGE_DOTS else 3}
        else:
            look = LINES[series.style]
            neighbours = np.pad(known, 1)
            alone = known & ~neighbours[:-2] & ~neighbours[2:]
            if alone.any():  # a line through one point would not show
                look = look | {"marker": "o", "markersize": 4, "markevery": alone}
        return self.axes.plot(x, y, color=series.colour, clip_on=False, zorder=3, **look)[0]


def _span(axis: Axis, values: Sequence[Array]) -> tuple[float, float]:
    """The least and the greatest value, moved apart if they are the same."""
    known = np.concatenate([*values, axis.includes], dtype=float)
    known = known[np.isfinite(known)]
    if not known.size:
        return 0.0, 1.0
    low, high = float(known.min()), float(known.max())
    if math.isclose(low, high, abs_tol=NEGLIGIBLE):
        room = 1.0 if abs(low) < NEGLIGIBLE else abs(low) / 10
        return low - room, high + room
    return low, high


def _ticks(axis: Axis, low: float, high: float) -> dict[float, str]:
    """Round values that enclose the span, with enough digits to tell them apart."""
    from matplotlib.ticker import MaxNLocator

    locator = MaxNLocator(MOST_INTERVALS, steps=[1, 2, 5, 10], integer=axis.kind == "whole", min_n_ticks=1)
    values = np.asarray(locator.tick_values(low, high))
    digits = 2 + math.ceil(math.log10(np.abs(values).max() / (values[1] - values[0])))
    return {value: number(value, digits) for value in values.tolist()}


def _log_ticks(low: float, high: float) -> dict[float, str]:
    powers = _ticks(Axis("", kind="whole"), math.log10(low), math.log10(high))
    return {10.0**power: number(10.0**power) for power in powers}


def _inverse_ticks(low: float, high: float) -> dict[float, str]:
    """Nearly even steps in s, each at the inverse of a plain length."""
    lengths = [_plain_length(1 / s) for s in np.linspace(low, high, MOST_INTERVALS + 1).tolist() if s > 0]
    return {1 / length: number(length) for length in lengths}


def _plain_length(length: float) -> float:
    power = 10.0 ** math.floor(math.log10(length))
    return power * min(PLAIN_LENGTHS, key=lambda lead: abs(lead * power - length))
