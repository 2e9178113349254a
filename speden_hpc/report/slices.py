"""Arrays as coloured pictures with a scale bar and a colour bar, in SVG."""

import math
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.view import View
from speden_hpc.report.charts import round_length
from speden_hpc.report.markup import Html, number, tag
from speden_hpc.report.png import png

SIDE, MARGIN = 280, 20
MOST_PIXELS = 560
"""Along a side. Larger arrays are averaged in blocks, which keeps the page small and quick."""

MISSING, EMPTY = (205, 208, 214), (214, 48, 39)
HEAT = ((0, 0, 8), (66, 18, 104), (160, 46, 104), (236, 112, 40), (250, 205, 70), (255, 253, 220))
BLUES = ((24, 48, 110), (40, 110, 180), (110, 185, 215), (235, 250, 250))


@dataclass(frozen=True)
class Colours:
    """From values to colours. What is not finite is grey."""

    low: float
    high: float
    knee: float | None = None
    """If given, colour goes with log(1 + value/knee)."""
    ramp: tuple[tuple[int, int, int], ...] = HEAT
    marks_zero: bool = False

    @classmethod
    def linear(cls, images: Sequence[Array]) -> "Colours":
        values = _finite(images)
        low, high = float(values.min(initial=0)), float(values.max(initial=0))
        return cls(low, high if high > low else low + 1)

    @classmethod
    def logarithmic(cls, images: Sequence[Array]) -> "Colours":
        values = _finite(images)
        positive = values[values > 0]
        if not positive.size:
            return cls(0, 1)
        high = float(positive.max())
        return cls(0, high, max(float(np.sort(positive)[positive.size // 10]), high * 1e-7))

    @classmethod
    def counts(cls, images: Sequence[Array]) -> "Colours":
        """Zero stands out in red."""
        return cls(0, max(float(_finite(images).max(initial=0)), 1), 1.0, BLUES, marks_zero=True)

    @property
    def palette(self) -> Array:
        stops = np.linspace(0, 253, len(self.ramp))
        ramp = np.array([np.interp(np.arange(254), stops, part) for part in np.transpose(self.ramp)]).T
        return np.vstack([ramp, EMPTY, MISSING]).round().astype(np.uint8)

    def indices(self, image: Array) -> Array:
        known = np.isfinite(image)
        values = np.clip(np.where(known, image, self.low), self.low, self.high) - self.low
        span = self.high - self.low
        share = (
            values / span
            if self.knee is None
            else np.log1p(values / self.knee) / math.log1p(span / self.knee)
        )
        indices = (253 * share).round().astype(np.uint8)
        if self.marks_zero:
            indices[image == 0] = 254
        indices[~known] = 255
        return indices


def _finite(images: Sequence[Array]) -> Array:
    values = np.concatenate([np.zeros(0), *(np.ravel(image) for image in images)])
    return values[np.isfinite(values)]


def reduced(view: View) -> View:
    """The view in floating point, with at most `MOST_PIXELS` along a side."""
    image = np.atleast_2d(view.image) if np.size(view.image) else np.full((1, 1), np.nan)
    step = -(-max(image.shape) // MOST_PIXELS)
    if step == 1:
        return View(view.title, image.astype(float), view.pixel, view.axes)
    shape = [-(-length // step) for length in image.shape]
    sums, counts = np.zeros(shape), np.zeros(shape, np.int32)
    for row in range(step):
        for column in range(step):
            part = image[row::step, column::step]
            known, window = np.isfinite(part), (slice(part.shape[0]), slice(part.shape[1]))
            np.add(sums[window], part, out=sums[window], where=known)
            counts[window] += known
    return View(view.title, sums / np.where(counts, counts, np.nan), view.pixel * step, view.axes)


def picture(view: View, colours: Colours, unit: str | None, *, sharp: bool = True, extent: float = 0) -> Html:
    """Draw a reduced view, `extent` across if that is more than its own. A scale bar needs a `unit`."""
    rows, columns = view.image.shape
    has_scale = 0 < view.pixel < math.inf
    zoom = SIDE / max(rows, columns, extent / view.pixel if has_scale else 0)
    width, height = columns * zoom, rows * zoom
    left, bottom = MARGIN + (SIDE - width) / 2, MARGIN + height
    parts = [
        tag("text", view.title, x=MARGIN + SIDE / 2, y=14, text_anchor="middle"),
        _image(colours.indices(view.image)[::-1], colours, (left, MARGIN, width, height), sharp),
    ]
    if all(view.axes):
        parts.append(tag("text", f"{view.axes[0]} →", x=MARGIN + SIDE, y=bottom + 16, text_anchor="end"))
        upward = tag("text", f"{view.axes[1]} →", x=-MARGIN, y=left - 6, text_anchor="end")
        parts.append(tag("g", upward, transform="rotate(-90)"))
    if unit is not None and has_scale:
        length = round_length(0.35 * SIDE / zoom * view.pixel)
        bar = length / view.pixel * zoom
        parts.append(tag("rect", x=MARGIN, y=bottom + 9, width=bar, height=4, class_="scale"))
        parts.append(tag("text", f"{number(length)} {unit}", x=MARGIN + bar + 6, y=bottom + 16))
    if unit is not None or all(view.axes):
        bottom += 18
    parts += [
        _image(
            np.arange(254, dtype=np.uint8)[None], colours, (MARGIN + 70, bottom + 7, SIDE - 140, 9), False
        ),
        tag("text", number(colours.low, 2), x=MARGIN + 65, y=bottom + 16, text_anchor="end"),
        tag("text", number(colours.high, 2), x=MARGIN + SIDE - 65, y=bottom + 16),
    ]
    box = f"0 0 {SIDE + MARGIN + 2} {bottom + 22:.0f}"
    return tag("svg", *parts, viewBox=box, class_="picture", role="img", aria_label=view.title)


def _image(indices: Array, colours: Colours, box: tuple[float, ...], sharp: bool) -> Html:
    source = Html("data:image/png;base64," + b64encode(png(indices, colours.palette)).decode())
    x, y, width, height = box
    return tag(
        "image", href=source, x=x, y=y, width=width, height=height, preserveAspectRatio="none",
        class_="sharp" if sharp else "",
    )  # fmt: skip


def density_pictures(views: Sequence[View], unit: str) -> list[Html]:
    """On one scale of length and one of colour."""
    views = [reduced(view) for view in views]
    colours = Colours.linear([view.image for view in views])
    extent = max((max(view.image.shape) * view.pixel for view in views), default=0)
    return [picture(view, colours, unit, sharp=False, extent=extent) for view in views]


COVERAGE_CAPTION = (
    "Cuts through the middle of reciprocal space, with the number of measurements in each speckle. "
    "Red was never measured, so there the map rests on its constraints alone: a red spot in the middle is "
    "the beamstop, and a red fan a missing wedge, which smears the map along the fan's direction. "
    "Grey lies beyond the data's limit."
)


def coverage_pictures(views: Sequence[View], unit: str) -> list[Html]:
    views = [reduced(view) for view in views]
    colours = Colours.counts([view.image for view in views])
    return [picture(view, colours, f"{unit}⁻¹") for view in views]
