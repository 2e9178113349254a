"""Where the origin of a pattern or volume is, from I(s) = I(−s). Missing values are NaN."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.fast_length import fast_length

THUMBNAIL = {2: 192, 3: 40}
"""The longest side of the copy in which the centre is first looked for, by the number of axes."""
WINDOW = {2: 384, 3: 48}
"""The side of the window in which it is then found. Both keep the search under a second."""
LEAST_OVERLAP = 0.25
"""The share of the signal that must have a measured mate for a centre to be considered."""
LEAST_PAIRS = 0.1
"""The same, as a share of the pixels."""
LEAST_VARIANCE = 1e-6
"""As a share of the summed squares. Below it, the correlation is rounding error."""
LEAST_MEASURED = 0.25
"""A window with a smaller share of measured pixels is widened."""
CONVINCING = 0.5
"""The correlation that a centre must reach before it may contradict a header."""
CLEARLY_WORSE = 1.5
"""A contradicted centre falls short of perfect correlation by this many times more than the best."""
CLEARLY_BRIGHTER = 1.2
"""The ratio of the mean logarithmic levels that tells the corners from the middle."""


@dataclass(frozen=True)
class FriedelMatch:
    """How well an array matches its own inversion through each whole and half index of a window."""

    correlations: Array
    corner: Array

    @property
    def centre(self) -> Array:
        return (
            self.corner + np.array(np.unravel_index(self.correlations.argmax(), self.correlations.shape)) / 2
        )

    @property
    def best(self) -> float:
        return float(self.correlations.max())

    def at(self, centre: Array) -> float:
        index = np.rint(2 * (centre - self.corner))
        inside = ((index >= 0) & (index < self.correlations.shape)).all()
        return float(self.correlations[tuple(index.astype(int))]) if inside else -1.0

    def contradicts(self, centre: Array) -> bool:
        """Whether the data leave no doubt that `centre` is not theirs."""
        far = np.abs(centre - self.centre).max() > 0.5
        return bool(far and self.best > CONVINCING and 1 - self.at(centre) > CLEARLY_WORSE * (1 - self.best))


def _levelled(values: Array) -> Array:
    """Compress the range, so that the few brightest pixels do not decide alone."""
    positive = values[values > 0]
    typical = (
        max(float(np.quantile(positive, 0.5, method="lower")), 1e-30 * positive.max()) if positive.size else 1
    )
    return np.log1p(np.maximum(values, 0) / typical)


def _correlations(values: Array) -> Array:
    """Pearson's coefficient between the array and its inversion through index k/2, for every k."""
    known = np.isfinite(values)
    levels = np.where(known, _levelled(values.astype(float)), 0)
    size = [fast_length(2 * n - 1) for n in values.shape]
    axes = tuple(range(values.ndim))
    mask, first, second = (np.fft.rfftn(a, size, axes) for a in (known * 1.0, levels, levels**2))
    pairs, sums, squares, products = (
        np.fft.irfftn(a, size, axes) for a in (mask * mask, first * mask, second * mask, first * first)
    )
    total = (levels**2).sum()
    offset = sums**2 / np.maximum(pairs, 1)
    usable = (
        (squares > LEAST_OVERLAP * total)
        & (squares - offset > LEAST_VARIANCE * total)
        & (pairs > LEAST_PAIRS * known.sum())
    )
    return np.where(usable, (products - offset) / np.where(usable, squares - offset, 1), -1.0)


def _block_means(values: Array, factor: int) -> Array:
    known = np.isfinite(values)
    sums = np.where(known, values, 0).astype(float).clip(-1e250, 1e250)  # so that no sum overflows
    counts = known.astype(np.int32)
    for axis, length in enumerate(values.shape):
        starts = np.arange(0, length, factor)
        sums = np.add.reduceat(sums, starts, axis)
        counts = np.add.reduceat(counts, starts, axis)
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _factor(shape: tuple[int, ...]) -> int:
    return -(-max(shape) // THUMBNAIL[len(shape)])


def thumbnail(read: Callable[[int, int], Array], shape: tuple[int, ...]) -> Array:
    """A small copy of an array of which `read(start, stop)` gives part of the first axis."""
    factor = _factor(shape)
    return np.concatenate(
        [_block_means(read(k, min(k + factor, shape[0])), factor) for k in range(0, shape[0], factor)]
    )


def match_friedel_mates(read: Callable[[int, int], Array], shape: tuple[int, ...]) -> FriedelMatch:
    """Search a thumbnail for the centre, and then the values around that place."""
    factor = _factor(shape)
    width = WINDOW[len(shape)]
    lengths = np.array(shape)
    if max(shape) <= width:
        return FriedelMatch(_correlations(read(0, shape[0])), 0 * lengths)
    rough = FriedelMatch(_correlations(thumbnail(read, shape)), 0 * lengths)
    middle = (rough.centre + 0.5) * factor if rough.best > 0 else lengths / 2
    while True:
        low = np.clip(middle.astype(int) - width // 2, 0, np.maximum(lengths - width, 0))
        high = np.minimum(low + width, lengths)
        window = (slice(None), *map(slice, low[1:], high[1:]))
        values = np.concatenate(
            [read(k, min(k + factor, high[0]))[window].copy() for k in range(low[0], high[0], factor)]
        )
        if np.isfinite(values).mean() > LEAST_MEASURED or width >= min(max(shape), 2 * WINDOW[len(shape)]):
            return FriedelMatch(_correlations(values), low)
        width *= 2  # the beamstop fills the window


def origin_is_in_corner(small: Array) -> bool | None:
    """Whether all corners of a thumbnail are brighter than its middle; None if the two are much alike."""
    levels = _levelled(small)

    def mean(block: tuple[slice, ...]) -> float:
        known = levels[block][np.isfinite(levels[block])]
        return float(known.mean()) if known.size else np.nan

    quarters = [max(n // 4, 1) for n in small.shape]
    middle = mean(tuple(slice(n // 4, n - n // 4) for n in small.shape))
    ends = [(slice(q), slice(-q, None)) for q in quarters]
    corners = [level for block in itertools.product(*ends) if np.isfinite(level := mean(block))]
    if corners and min(corners) > CLEARLY_BRIGHTER * middle:
        return True
    return False if not corners or middle > CLEARLY_BRIGHTER * min(corners) else None
