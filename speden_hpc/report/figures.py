"""What a page is made of. These hold plain text and numbers; the templates turn them into markup."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from speden_hpc.base.arrays import Array

BLUE = "#1f66b3"
ORANGE = "#d1600a"
GREEN = "#1a7f4b"
GREY = "#9199a8"


@dataclass(frozen=True)
class Series:
    """A line breaks wherever a value is not finite. Only a series with a name is in the legend."""

    name: str
    x: Array
    y: Array
    colour: str = BLUE
    style: Literal["line", "dashed", "dots", "bars"] = "line"
    bar_width: float = 1.0
    """The room that each bar has along x."""


@dataclass(frozen=True)
class Axis:
    label: str
    includes: tuple[float, ...] = ()
    """Values that it spans, besides the data's."""
    kind: Literal["linear", "whole", "log", "inverse"] = "linear"
    """`whole` has ticks at integers. `inverse` is linear in s, and labelled with 1/s."""


@dataclass(frozen=True)
class Chart:
    x: Axis
    y: Axis
    series: Sequence[Series]

    @property
    def shown(self) -> list[Series]:
        return [series for series in self.series if has_values(series.y)]


@dataclass(frozen=True)
class ScaleBar:
    label: str
    width: float
    """As a share of the room that the picture has."""


@dataclass(frozen=True)
class Picture:
    """A coloured array, with its colour bar."""

    title: str
    png: bytes
    width: float
    """As a share of the room that it has."""
    sharp: bool
    """Whether its elements are shown as squares, and not interpolated."""
    axes: tuple[str, str]
    scale_bar: ScaleBar | None
    colour_bar: bytes
    low: float
    high: float


@dataclass(frozen=True)
class Table:
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    kind: Literal["facts", "numbers"] = "numbers"
    marked: Sequence[int] = ()
    """The rows that are set in bold."""


@dataclass(frozen=True)
class Figure:
    """Something to look at, with the sentences that say how to read it."""

    title: str
    caption: str
    chart: Chart | None = None
    pictures: Sequence[Picture] = ()
    pairs: Sequence[tuple[Picture, Picture]] = ()
    """Pictures that stay side by side on any screen."""
    table: Table | None = None
    items: Sequence[str] = ()
    listing: str = ""
    note: str = ""
    """A remark on this run, which stands out from the caption."""
    wide: bool = False


def has_values(values: Array | None) -> bool:
    return values is not None and bool(np.isfinite(values).any())


def by_iteration(name: str, values: Sequence[float], colour: str = BLUE) -> Series:
    return Series(name, np.arange(len(values)), np.array(values, float), colour)
