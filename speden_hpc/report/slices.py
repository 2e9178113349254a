"""Arrays as coloured pictures with a scale bar and a colour bar.

A picture is the array itself, through one of Matplotlib's colour maps, as a PNG. It needs no axes, which
would take far longer to draw.
"""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.view import View
from speden_hpc.report.figures import Figure, Picture, ScaleBar
from speden_hpc.report.plot_library import load_matplotlib
from speden_hpc.report.wording import number

MOST_PIXELS = 560
"""Along a side, about twice what a screen shows. Larger arrays are averaged in blocks."""
LONGEST_SCALE_BAR = 0.35
"""As a share of the picture's room, which leaves space for the bar's label and the name of the axis."""
KNEE_QUANTILE = 0.1
"""A logarithmic scale is linear below this quantile of the positive values, so that zero has a colour."""
MOST_DECADES = 7
"""Of a logarithmic scale, so that a few values near zero do not use up its colours."""
PNG_COMPRESSION = 3
"""zlib's level. Higher ones are slower, and noisy frames hardly shrink."""

# A PNG's palette has 256 colours: the colour map's, then one for zero and one for what is not finite.
LEVELS = 254
EMPTY = (214, 48, 39)
MISSING = (205, 208, 214)


@dataclass(frozen=True)
class Colours:
    """From values to colours. What is not finite is grey."""

    low: float
    high: float
    knee: float | None = None
    """If given, colour goes with log(1 + value/knee)."""
    colour_map: str = "inferno"
    marks_zero: bool = False

    @classmethod
    def linear(cls, images: Sequence[Array]) -> "Colours":
        values = _finite(images)
        low = float(values.min(initial=0))
        high = float(values.max(initial=0))
        return cls(low, high if high > low else low + 1)

    @classmethod
    def logarithmic(cls, images: Sequence[Array]) -> "Colours":
        values = _finite(images)
        positive = values[values > 0]
        if not positive.size:
            return cls(0, 1)
        high = float(positive.max())
        knee = float(np.sort(positive)[int(KNEE_QUANTILE * positive.size)])
        return cls(0, high, max(knee, high / 10**MOST_DECADES))

    @classmethod
    def counts(cls, images: Sequence[Array]) -> "Colours":
        """Zero stands out in red."""
        high = max(float(_finite(images).max(initial=0)), 1)
        return cls(0, high, knee=1.0, colour_map="YlGnBu_r", marks_zero=True)

    def png(self, image: Array, cross: Array | None = None) -> bytes:
        """Row 0 is drawn at the bottom. A `cross` is a row and a column to mark in red."""
        known = np.isfinite(image)
        values = np.clip(np.where(known, image, self.low), self.low, self.high) - self.low
        span = self.high - self.low
        if self.knee is None:
            share = values / span
        else:
            share = np.log1p(values / self.knee) / math.log1p(span / self.knee)
        indices = ((LEVELS - 1) * share).round()
        if self.marks_zero:
            indices[image == 0] = LEVELS
        indices[~known] = LEVELS + 1
        if cross is not None:
            (row, column), arm = np.rint(cross).astype(int), max(2, max(image.shape) // 30)
            indices[max(row - arm, 0) : row + arm + 1, column : column + 1] = LEVELS
            indices[row : row + 1, max(column - arm, 0) : column + arm + 1] = LEVELS
        return self._encoded(indices[::-1])

    @cached_property
    def bar(self) -> bytes:
        return self._encoded(np.arange(LEVELS)[None])

    @cached_property
    def _palette(self) -> bytes:
        ramp = load_matplotlib().colormaps[self.colour_map](np.linspace(0, 1, LEVELS), bytes=True)
        return ramp[:, :3].tobytes() + bytes(EMPTY + MISSING)

    def _encoded(self, indices: Array) -> bytes:
        from PIL import Image

        image = Image.fromarray(indices.astype(np.uint8))
        image.putpalette(self._palette)
        file = io.BytesIO()
        image.save(file, "PNG", compress_level=PNG_COMPRESSION)
        return file.getvalue()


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
    sums = np.zeros(shape)
    counts = np.zeros(shape, np.int32)
    for row in range(step):
        for column in range(step):
            part = image[row::step, column::step]
            known = np.isfinite(part)
            window = (slice(part.shape[0]), slice(part.shape[1]))
            np.add(sums[window], part, out=sums[window], where=known)
            counts[window] += known
    return View(view.title, sums / np.where(counts, counts, np.nan), view.pixel * step, view.axes)


def frame_view(title: str, image: Array) -> View:
    """A reduced view with no axes and no scale of length."""
    return reduced(View(title, image, 1.0, ("", "")))


def picture(
    view: View,
    colours: Colours,
    unit: str | None = None,
    *,
    sharp: bool = True,
    extent: float = 0,
    cross: Array | None = None,
) -> Picture:
    """Colour a reduced view, with room for `extent` if that exceeds its own. A scale bar needs a `unit`."""
    room = float(max(view.image.shape))
    scale_bar = None
    if unit is not None and 0 < view.pixel < math.inf:
        room = max(room, extent / view.pixel)
        length = _round_length(LONGEST_SCALE_BAR * room * view.pixel)
        scale_bar = ScaleBar(f"{number(length)} {unit}", length / view.pixel / room)
    return Picture(
        title=view.title,
        png=colours.png(view.image, cross),
        width=view.image.shape[1] / room,
        sharp=sharp,
        axes=view.axes,
        scale_bar=scale_bar,
        colour_bar=colours.bar,
        low=colours.low,
        high=colours.high,
    )


def _round_length(most: float) -> float:
    """The largest 1, 2 or 5 times a power of ten that is at most `most`."""
    power = 10.0 ** math.floor(math.log10(most) + 1e-9)
    return power * max(lead for lead in (1, 2, 5) if lead * power <= most * (1 + 1e-6))


def density_pictures(views: Sequence[View], unit: str) -> list[Picture]:
    """On one scale of length and one of colour."""
    views = [reduced(view) for view in views]
    colours = Colours.linear([view.image for view in views])
    extents = [max(view.image.shape) * view.pixel for view in views if math.isfinite(view.pixel)]
    return [picture(view, colours, unit, sharp=False, extent=max(extents, default=0)) for view in views]


def intensity_figure(views: Sequence[View], unit: str) -> Figure | None:
    if not views:
        return None
    views = [reduced(view) for view in views]
    colours = Colours.logarithmic([view.image for view in views])
    caption = (
        "Central sections of the merged intensity, less its background, on a logarithmic scale. Grey was not "
        "measured. Speckles or fringes should reach as far as the resolution, with dark minima between them."
    )
    pictures = [picture(view, colours, f"{unit}⁻¹") for view in views]
    return Figure("The merged intensity", caption, pictures=pictures, wide=True)


def multiplicity_figure(views: Sequence[View], unit: str) -> Figure | None:
    """Sections of reciprocal space, as in `Findings.coverage`."""
    if not views:
        return None
    views = [reduced(view) for view in views]
    colours = Colours.counts([view.image for view in views])
    caption = (
        "Central sections of reciprocal space, with the number of observations in each Shannon voxel. "
        "Red voxels were never measured, so there the map rests on its constraints alone. A red spot in the "
        "middle is the beamstop. A red fan is a missing wedge, which stretches the map in that direction. "
        "Grey lies beyond the resolution limit of the data."
    )
    pictures = [picture(view, colours, f"{unit}⁻¹") for view in views]
    return Figure("Where the data lie", caption, pictures=pictures, wide=True)
