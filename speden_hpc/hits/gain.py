"""What one photon reads as: the place of the first peak beyond zero in a histogram of the pixels' values."""

from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array

BINS = 200
BEYOND_NOISE = 4.0
"""Standard deviations. Noise alone goes so far once in 30,000 pixels."""
DEEPEST_VALLEY = 0.6
"""On both sides of the peak, the histogram falls under this share of it. Speckle alone has no such peak."""
STANDARD_ERRORS = 5.0
PEAKS = 3
"""So many fix the gain, once the first is found."""


@dataclass(frozen=True)
class Comb:
    gain: float
    threshold: float
    """At which a value is as likely one photon as none."""


def zero_peak(values: Array) -> tuple[float, float]:
    """The place and the standard deviation of the commonest values. Its low side holds no photons."""
    nonzero = np.sort(values[values != 0].astype(float))
    zeros = len(values) - len(nonzero)
    if not len(nonzero) or (nonzero[0] > 0 and 4 * zeros > len(values)):
        return 0.0, 0.0
    are_masked = 4 * zeros < len(values) and (nonzero != np.rint(nonzero)).any()
    ordered = densest = np.sort(_dithered(nonzero if are_masked else values))
    while len(densest) > max(len(ordered) // 16, 2):
        half = len(densest) // 2
        densest = densest[np.argmin(densest[half:] - densest[: len(densest) - half]) :][: half + 1]
    centre, running = float(densest.mean()), np.r_[0, np.cumsum(ordered)]
    for _ in range(12):
        noise = max(centre - float(ordered[int(0.317 * np.searchsorted(ordered, centre))]), 0)
        low, high = np.searchsorted(ordered, [centre - 1.5 * noise, centre + 1.5 * noise])
        centre = float((running[high] - running[low]) / (high - low)) if high > low else centre
    return centre, noise


def find_comb(values: Array, noise: float, gain: float | None = None) -> Comb | None:
    """For finite values whose zero peak is at zero. None if they do not come in whole photons."""
    values = _dithered(values[values != 0])
    lit = values[values > BEYOND_NOISE * noise]
    if not len(lit):
        return None
    edges = np.linspace(0, 3 * (gain or float(np.quantile(lit, 0.3))), BINS + 1)
    step = edges[1]
    places, width = edges[:-1] + step / 2, max(noise / 3 / step, 2)
    kernel = np.exp(-(((places[:, None] - places) / step / width) ** 2) / 2)
    above, below = (kernel @ np.histogram(sign * values, edges)[0] for sign in (1, -1))
    # The zero peak is taken off by its mirror image, which shows a peak of few photons on its flank.
    excess, errors = np.where(places > 2 * noise, above - below, 0), np.sqrt(above + below + 1)
    for k in np.flatnonzero((excess[1:-1] >= excess[:-2]) & (excess[1:-1] > excess[2:])) + 1:
        valley = max(excess[k // 3 : k].min(), excess[k : 5 * k // 3 + 1].min(), 0)
        is_resolved = (
            places[k] > 3 * noise and excess[k] >= (excess - 3 * errors - 0.1 * below)[: 2 * k].max()
        )
        if is_resolved and valley < min(DEEPEST_VALLEY * excess[k], excess[k] - STANDARD_ERRORS * errors[k]):
            gain = gain or _refined(lit if noise == 0 else values[values > 0], float(places[k]))
            return Comb(gain, _threshold(values, noise, gain))
    return None


def _dithered(values: Array) -> Array:
    """Rounded values are spread over their step again, or each would be a peak."""
    values = values.astype(float)
    if (values != np.rint(values)).any() or not (np.diff(np.unique(values[:100_000])) == 1).any():
        return values
    return values + np.arange(len(values)) * ((5**0.5 - 1) / 2) % 1 - 0.5


def _refined(values: Array, gain: float) -> float:
    values = values[values < (PEAKS + 1) * gain]
    for _ in range(6):
        photons = np.rint(values / gain)
        near = (photons >= 1) & (photons <= PEAKS) & (np.abs(values / gain - photons) < 0.3)
        gain = float(values[near].sum() / photons[near].sum())
    return gain


def _threshold(values: Array, noise: float, gain: float) -> float:
    zeros, ones = 2 * np.sum(values < 0), 2 * np.sum((values > gain) & (values < 1.5 * gain))
    shift = noise**2 / gain * np.log((zeros + 1) / (ones + 1))
    return float(np.clip(gain / 2 + shift, 0.4 * gain, 0.8 * gain))
