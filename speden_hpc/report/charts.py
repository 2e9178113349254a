"""Line, dot and bar charts as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.report.markup import Html, number, tag

BLUE, ORANGE, GREEN, GREY = "#1f66b3", "#d1600a", "#1a7f4b", "#9199a8"
WIDTH, HEIGHT = 480, 270
LEFT, RIGHT, TOP, BOTTOM = 66, 464, 28, 226
MOST_POINTS = 400


@dataclass(frozen=True)
class Series:
    """A line breaks wherever a value is not finite. Only a series with a name is in the legend."""

    name: str
    x: Array
    y: Array
    colour: str = BLUE
    style: Literal["line", "dashed", "dots", "bars"] = "line"


@dataclass(frozen=True)
class Axis:
    label: str
    includes: tuple[float, ...] = ()
    """Values that it spans, besides the data's."""
    kind: Literal["linear", "whole", "log", "inverse"] = "linear"
    """`inverse` is linear in s, and labelled with 1/s."""


class _Ruler:
    """An axis fitted to its values, between two coordinates of the drawing."""

    def __init__(self, axis: Axis, values: Sequence[Array], start: float, end: float) -> None:
        known = np.concatenate([*values, axis.includes], dtype=float)
        known = known[np.isfinite(known)]
        self.log = axis.kind == "log" and known.size > 0 and 0 < 30 * known.min() < known.max()
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        if self.log:
            low, high = math.log10(low), math.log10(high)
        if high - low <= max(1e-9 * abs(high), 1e-300):
            low, high = low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)
        step = round_length((high - low) / 2.5)
        step = max(step, 1) if self.log or axis.kind == "whole" else step
        first, last = math.floor(low / step + 1e-6), math.ceil(high / step - 1e-6)
        upright = end < start
        self.low, self.high = (first * step, last * step) if upright else (low, high)
        self.start, self.end = start, end
        marks = [
            i * step
            for i in range(first, last + 1)
            if self.low - step / 99 <= i * step <= self.high + step / 99
        ]
        self.ticks = [
            (10.0**mark, number(10.0**mark)) if self.log else (mark, number(mark, 5)) for mark in marks
        ]
        if axis.kind == "inverse":
            lengths = [_plain_length(1 / s) for s in np.linspace(0, high, 6)[1:] if s > 0]
            self.ticks = [
                (1 / length, number(length)) for length in lengths if low <= 1 / length <= high * 1.04
            ]

    def place(self, values: Array | float) -> Array:
        scaled = np.log10(values) if self.log else np.asarray(values, float)
        return self.start + (scaled - self.low) / (self.high - self.low) * (self.end - self.start)


def round_length(most: float) -> float:
    """The largest 1, 2 or 5 times a power of ten that is at most `most`."""
    power = 10.0 ** math.floor(math.log10(most) + 1e-9)
    return power * max(lead for lead in (1, 2, 5) if lead * power <= most * (1 + 1e-6))


def _plain_length(length: float) -> float:
    power = 10.0 ** math.floor(math.log10(length))
    return power * min(
        (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10), key=lambda lead: abs(lead * power - length)
    )


def chart(x: Axis, y: Axis, series: Sequence[Series]) -> Html:
    series = [one for one in series if np.isfinite(one.y).any()]
    across = _Ruler(x, [one.x for one in series], LEFT, RIGHT)
    up = _Ruler(y, [one.y for one in series], BOTTOM, TOP)
    parts = []
    for value, label in across.ticks:
        at = float(across.place(value))
        parts += [tag("path", d=f"M{at:.1f} {TOP}V{BOTTOM}", class_="rule"), _text(label, at, BOTTOM + 16)]
    for value, label in up.ticks:
        at = float(up.place(value))
        parts += [
            tag("path", d=f"M{LEFT} {at:.1f}H{RIGHT}", class_="rule"),
            _text(label, LEFT - 5, at + 4, "end"),
        ]
    parts.append(_text(x.label, (LEFT + RIGHT) / 2, HEIGHT - 7))
    parts.append(tag("g", _text(y.label, -(TOP + BOTTOM) / 2, 12), transform="rotate(-90)"))
    parts += [_drawn(one, across.place(one.x), up.place(one.y)) for one in series]
    left = float(LEFT)
    for one in series:
        if one.name:
            key = [left + 8] if one.style == "dots" else [left, left + 18]
            parts += [
                _drawn(one, np.array(key), np.full(len(key), 12.0)),
                _text(one.name, left + 23, 16, "start"),
            ]
            left += 34 + 7.2 * len(one.name)
    if not series:
        parts.append(_text("nothing to show", (LEFT + RIGHT) / 2, (TOP + BOTTOM) / 2))
    label = f"{y.label} against {x.label}"
    return tag("svg", *parts, viewBox=f"0 0 {WIDTH} {HEIGHT}", class_="chart", role="img", aria_label=label)


def _text(text: str, x: float, y: float, anchor: str = "middle") -> Html:
    return tag("text", text, x=x, y=y, text_anchor=anchor)


def _drawn(series: Series, x: Array, y: Array) -> Html:
    if len(x) > MOST_POINTS and series.style != "dots":
        kept = np.linspace(0, len(x) - 1, MOST_POINTS).round().astype(int)
        x, y = x[kept], y[kept]
    known = np.isfinite(x) & np.isfinite(y)
    points = [f"{a:.1f} {b:.1f}" for a, b in zip(x[known].tolist(), y[known].tolist(), strict=True)]
    if series.style == "bars":
        width = 0.9 * float(x[1] - x[0])
        return tag(
            "path", d="".join(f"M{p}V{BOTTOM}" for p in points), stroke=series.colour, stroke_width=width
        )
    joined = np.append(False, known[:-1])[known] & (series.style != "dots")
    # A stroke of no length shows, through its round cap, a point that has no neighbour.
    path = "".join(f"L{p}" if join else f"M{p}h0" for p, join in zip(points, joined, strict=True))
    return tag(
        "path", d=path, fill="none", stroke=series.colour, stroke_linecap="round", stroke_linejoin="round",
        stroke_width={"line": 2.2, "dashed": 1.5, "dots": 8 if len(x) <= 100 else 3}[series.style],
        stroke_dasharray="4 5" if series.style == "dashed" else "none",
    )  # fmt: skip
