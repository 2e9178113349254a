"""From a run's values to whole photons: dark residue, common mode, threshold, gain and saturation."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.diffraction.shots import SparseFrames
from speden_hpc.hits.gain import find_comb, zero_peak
from speden_hpc.hits.runs import Run
from speden_hpc.io.containers.hdf5 import keeping_open

SAMPLED_VALUES = 1 << 22
SAMPLED_FRAMES = (4, 64)
HISTOGRAM_VALUES = 1 << 20
WINDOW = 2.5
"""Values within so many standard deviations of zero are taken to hold no photon."""
LEAST_OFFSET = 0.15
"""Of the read noise. A smaller offset moves the threshold too little to matter."""
FEWEST_SATURATED = 3
"""A measured maximum occurs once, or twice with its Friedel mate."""
LOWEST_CEILING = 20.0
"""Photons. Fewer may well be the maximum of several pixels."""


@dataclass(frozen=True)
class CommonMode:
    groups: Array
    """Of each pixel. The pixels of a group share an offset, which is new in each frame."""
    spread: float


@dataclass(frozen=True)
class Calibration:
    """The defaults leave photon counts as they are."""

    gain: float = 1.0
    threshold: float = 0.5
    noise: float = 0.0
    dark: Array | float = 0.0
    modes: tuple[CommonMode, ...] = ()
    ceiling: float = np.inf
    histogram: Array | None = None
    """(2, bins): values less their offsets, and how many of the sampled pixels have each."""

    def levelled(self, values: Array) -> Array:
        """Without their offsets, and with NaN where they are saturated."""
        if self.ceiling < np.inf:
            values = np.where(values < self.ceiling, values, np.float32(np.nan))
        if self.modes or np.any(self.dark):
            values = values - np.asarray(self.dark, np.float32)
        for mode in self.modes:
            _remove_common_mode(values, mode.groups, mode.spread, self.noise)
        return values

    def photons(self, values: Array | SparseFrames) -> tuple[SparseFrames, Array]:
        """With NaN for a missing value; and how many pixels of each frame lie a photon or more below zero."""
        if isinstance(values, SparseFrames):
            return values, np.zeros(len(values.offsets) - 1)
        levelled = np.ascontiguousarray(self.levelled(values), np.float32)
        offsets, pixels, counts, low = _listed(levelled, np.float32(self.threshold), np.float32(self.gain))
        return SparseFrames(offsets, pixels, counts), low


def may_have_pedestal(run: Run) -> bool:
    """Whether whole numbers that pass for photon counts never come near zero."""
    return run.segments[0].entries is None and not (np.asarray(run.values(np.arange(1))) <= 1).any()


def calibrate(run: Run, gain: float | None = None) -> Calibration | None:
    """From frames all through the run. None if they show no photon peak, and no `gain` is known."""
    count = min(run.count, int(np.clip(SAMPLED_VALUES // max(len(run.pixels), 1), *SAMPLED_FRAMES)))
    with keeping_open():
        sample = np.asarray(run.values(np.linspace(0, run.count - 1, count).round().astype(int)))
    zero, noise = zero_peak(_some(sample))
    found = Calibration(noise=noise, dark=zero)
    panels = run.segments[0].panels()
    groupings = [] if panels is None else _groupings(panels, run.pixels)
    for _ in range(2 * (noise > 0)):  # the second round has the narrower peak that the first has left
        found = _with_offsets(found, sample, groupings)
        if not found.modes and not np.ndim(found.dark):
            break
    values = _some(found.levelled(sample))
    comb = find_comb(values, found.noise, 1.0 if run.segments[0].has_gain else None)
    if comb is not None and abs(zero) > comb.threshold and np.mean(values < -comb.threshold) > 0.1:
        return None  # the commonest value is not that of no photon
    if comb is None and gain is None:
        return None
    gain, threshold = (comb.gain, comb.threshold) if comb else (gain or 1, 0.6 * (gain or 1))
    top = float(np.fmax.reduce(sample, None))
    is_saturated = np.sum(sample == top) >= FEWEST_SATURATED and top - zero > LOWEST_CEILING * gain
    numbers, edges = np.histogram(_spread_out(values, gain), 150, (-1.5 * gain, 6 * gain))
    return replace(
        found,
        gain=gain,
        threshold=threshold,
        ceiling=top if is_saturated and found.noise else np.inf,
        histogram=np.array([(edges[1:] + edges[:-1]) / 2, numbers]),
    )


def _some(sample: Array) -> Array:
    values = sample.ravel()[:: 1 + 2 * (sample.size // HISTOGRAM_VALUES // 2)]
    return values[np.isfinite(values)]


def _spread_out(values: Array, gain: float) -> Array:
    """Over one bin of the histogram, so that rounded values do not beat with its edges."""
    return values + (np.arange(len(values)) * ((5**0.5 - 1) / 2) % 1 - 0.5) * gain / 20


def _with_offsets(found: Calibration, sample: Array, groupings: list[Array]) -> Calibration:
    """Each kind of offset is taken off as far as it stands out of the noise."""
    values = found.levelled(sample)
    is_dark = np.abs(values) < WINDOW * found.noise
    sums, numbers = np.where(is_dark, values, 0).sum(0), is_dark.sum(0)
    if spread := _spread(sums, numbers, found.noise):
        found = replace(found, dark=found.dark + sums / (numbers + (found.noise / spread) ** 2))
    found = replace(found, modes=())
    for groups in groupings:
        values, size = found.levelled(sample), int(groups.max()) + 1
        sums, numbers = np.transpose(
            [_near_zero(row, groups, size, WINDOW * found.noise) for row in values], (1, 0, 2)
        )
        if spread := _spread(sums, numbers, found.noise):
            found = replace(found, modes=(*found.modes, CommonMode(groups, spread)))
    zero, noise = zero_peak(_some(found.levelled(sample)))
    return replace(found, dark=found.dark + zero, noise=noise)


def _groupings(panels: Array, pixels: Array) -> list[Array]:
    """Panels, and the halves of their rows and of their columns, as detectors are read out."""
    sides = panels[:, 1:].max(0) + 1
    panel, row, column = panels[pixels].T.astype(np.int64)
    keys = [
        panel,
        (panel * sides[0] + row) * 2 + (2 * column >= sides[1]),
        (panel * sides[1] + column) * 2 + (2 * row >= sides[0]),
    ]
    return [np.cumsum(np.bincount(key) > 0, dtype=np.int32)[key] - 1 for key in keys]


def _spread(sums: Array, numbers: Array, noise: float) -> float:
    """Of the offsets behind these sums of noisy values; zero if it is too small to matter, or to tell."""
    sums, numbers = sums[numbers > 1].astype(float), numbers[numbers > 1].astype(float)
    weight = numbers.sum() + 1e-30
    variance = np.sum(sums**2 / numbers - noise**2) / weight
    error = noise**2 * np.sqrt(2 * len(sums)) / weight
    return float(np.sqrt(variance)) if variance > max((LEAST_OFFSET * noise) ** 2, 4 * error) else 0.0


@compiled
def _near_zero(values: Array, groups: Array, size: int, window: float) -> Array:
    found = np.zeros((2, size))
    for p in range(len(values)):
        if abs(values[p]) < window:
            found[0, groups[p]] += values[p]
            found[1, groups[p]] += 1
    return found


@compiled
def _remove_common_mode(values: Array, groups: Array, spread: float, noise: float) -> None:
    size = groups.max() + 1
    for row in values:
        for window in (WINDOW * np.hypot(noise, spread), WINDOW * noise):
            sums, numbers = _near_zero(row, groups, size, window)
            offsets = sums / (numbers + (noise / spread) ** 2)
            for p in range(len(row)):
                row[p] -= offsets[groups[p]]


@compiled
def _listed(values: Array, threshold: float, gain: float) -> tuple[Array, Array, Array, Array]:
    offsets, low = np.zeros(len(values) + 1, np.int64), np.zeros(len(values))
    for frame, row in enumerate(values):
        lit = under = 0
        for p in range(len(row)):
            lit += not row[p] < threshold
            under += row[p] < -gain
        offsets[frame + 1], low[frame] = offsets[frame] + lit, under
    pixels, counts, entry = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], np.float32), 0
    for row in values:
        for p in range(len(row)):
            if not row[p] < threshold:
                photons = np.rint(row[p] / gain)
                pixels[entry], counts[entry] = p, 1 if photons < 1 else photons
                entry += 1
    return offsets, pixels, counts, low
