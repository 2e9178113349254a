"""What a sample of one run's frames shows: the beam's centre, the stray light, and which frames are hits."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Detector, SparseFrames
from speden_hpc.diffraction.sparse import frame_numbers
from speden_hpc.hits import blanks, stray_light
from speden_hpc.hits.blocks import Blocks
from speden_hpc.hits.cells import pixel_spacing, radii_of, sectors
from speden_hpc.hits.centre import beam_position, centred
from speden_hpc.hits.stray_light import Fit, Light, Rings

SAMPLED_ENTRIES = 1 << 22
SAMPLED_FRAMES = (64, 1500)
MOST_BLOCKS = 64
"""A sample has about so many lit pixels, within these numbers of frames, from at most so many blocks."""
FEWEST_FRAMES = 32
"""Fewer do not average to a round signal."""
FEWEST_PIXELS = 100
ROUNDS = (4, 2)
"""Of the fit of the stray light, before and after its zero is settled."""
LEAST_SHARE = 0.01
"""Of the signal. Less stray light is left to the solver."""
LEAST_UNEVENNESS = 5 * stray_light.ROUNDNESS
"""Without blanks, stray light must stand well above the signal's own departure from round."""
PIXEL_PRIOR = 20.0
"""Photons. A pixel with so many in the sample gets half of its own share of its cell's stray light."""


@dataclass(frozen=True)
class Wanted:
    centre: bool
    blanks: bool
    stray_light: bool
    has_random_views: bool
    seed: int


@dataclass(frozen=True)
class Sorter:
    """Gives any frames of the run their levels, and tells the hits."""

    rings: Rings
    light: Light
    mark: float
    """The standard errors by which a hit's scale is above zero."""

    def sorted(self, frames: SparseFrames) -> tuple[Array, Fit]:
        fit = self.light.fitted(self.rings.cells.sums(frames))
        return fit.scales >= self.mark * blanks.scale_errors(self.light, fit), fit


@dataclass(frozen=True)
class Survey:
    detector: Detector
    """With the beam at s = 0."""
    pixel: float
    beam: Array | None
    """Where it was, if elsewhere."""
    sorter: Sorter | None
    """None if neither blanks nor stray light were found."""
    patterns: Array
    """(K, P): of the stray light, by pixel."""
    mean: Array
    """Of the sample, by pixel."""


def samples_of(blocks: Blocks, run: int, photons: Array, is_sound: Array) -> tuple[Array, Array]:
    """Frames from all through the run, with some bright ones in case hits are rare; and the brightest."""
    own = blocks.of_run(run)
    picks = np.unique(np.linspace(0, len(own) - 1, MOST_BLOCKS).round().astype(int))
    frames = np.concatenate([np.array(own[k].frames) for k in picks])
    frames = frames[is_sound[frames]]
    if not len(frames):
        return frames, frames
    entries = min(float(photons[frames].mean()), len(blocks.runs[run].pixels) / 3)
    count = int(np.clip(SAMPLED_ENTRIES / max(entries, 1), *SAMPLED_FRAMES))
    brightest = frames[np.argsort(-photons[frames], kind="stable")]
    bright = np.sort(brightest[: min(max(len(frames) // 3, SAMPLED_FRAMES[0]), count // 2)])
    return np.union1d(_evenly(frames, count), _evenly(bright, count // 8)), bright


def _evenly(frames: Array, count: int) -> Array:
    """Steps of the golden ratio follow no rhythm of the run."""
    return np.sort(frames[np.argsort(np.arange(len(frames)) * ((5**0.5 - 1) / 2) % 1)[:count]])


def surveyed(detector: Detector, sample: SparseFrames, bright: SparseFrames, wanted: Wanted) -> Survey:
    count, pixels = len(sample.offsets) - 1, len(detector.good)
    mean, nothing = _pixel_sums(sample, np.ones(count), pixels) / max(count, 1), np.zeros((0, pixels))
    if pixels < FEWEST_PIXELS or not mean.any() or not np.isfinite(pixel := pixel_spacing(detector)):
        return Survey(detector, np.nan, None, None, nothing, mean)
    beam = None
    if wanted.centre:
        beam = beam_position(detector, pixel, bright, _lit_radius(detector, bright))
    found = Survey(centred(detector, beam), pixel, beam, None, nothing, mean)
    if count < FEWEST_FRAMES or not (wanted.blanks or wanted.stray_light):
        return found
    rings = _rings(found.detector, pixel, bright)
    counts = rings.cells.sums(sample)
    if (settled := _stray_light(counts, rings, wanted)) is None:
        return found
    light, fit, mark = settled
    found = replace(found, sorter=Sorter(rings, light, mark if wanted.blanks else -np.inf))
    is_hit = fit.scales >= mark * blanks.scale_errors(light, fit)
    signal = light.signal * np.median(fit.scales[is_hit]) if is_hit.any() else light.signal
    shares = rings.totals(light.patterns[0]) / (rings.totals(signal) + 1e-30)
    if (
        not wanted.stray_light
        or max(np.quantile(shares, 0.9), light.patterns[0].sum() / signal.sum()) < LEAST_SHARE
    ):
        return found
    return replace(found, patterns=_by_pixel(light, fit, sample, rings, radii_of(found.detector) / pixel))


def _stray_light(counts: Array, rings: Rings, wanted: Wanted) -> tuple[Light, Fit, float] | None:
    """With the mark of a hit. None if the frames show neither blanks nor an uneven pattern."""
    light = stray_light.first_light(counts, rings)
    fit = light.fitted(counts)
    for _ in range(ROUNDS[0]):
        light, fit = stray_light.improved(light, counts, fit, rings)
    if (with_blanks := _by_blanks(light, counts, fit, rings, wanted.seed)) is not None:
        return with_blanks
    if not (wanted.stray_light and wanted.has_random_views):
        return None
    if stray_light.unevenness(light, counts, fit, rings) < LEAST_UNEVENNESS:
        return None
    for _ in range(ROUNDS[1]):
        least = stray_light.least_share(light, light.weights(counts, fit), rings)
        share = blanks.zero_of_speckle(blanks.depths_of(light, counts, fit, rings), fit, least)
        light, fit = light.shifted(fit, share)
        light, fit = stray_light.improved(light, counts, fit, rings)
    return light, fit, -np.inf


def _by_blanks(
    light: Light, counts: Array, fit: Fit, rings: Rings, seed: int
) -> tuple[Light, Fit, float] | None:
    for turn in range(ROUNDS[1] + 1):
        if (found := blanks.pile_of(light, fit)) is None:
            return None
        share, pile = found
        light, fit = light.shifted(fit, share)
        if turn < ROUNDS[1]:
            light = blanks.with_more_patterns(
                replace(light, patterns=light.patterns[:1], spreads=light.spreads[:1]),
                counts[pile],
                np.random.default_rng(seed),
            )
            light, fit = stray_light.improved(light, counts, light.fitted(counts), rings)
    depths = blanks.depths_of(light, counts, fit, rings)
    if not blanks.are_blank(depths, fit, pile):
        return None
    significances = fit.scales / blanks.scale_errors(light, fit)
    scatter = max(1.0, float(np.ptp(np.quantile(significances[pile], [0.1, 0.9]))) / 2.56)
    return light, fit, scatter * blanks.hit_mark(depths, significances / scatter)


def _pixel_sums(frames: SparseFrames, weights: Array, pixels: int) -> Array:
    return np.bincount(frames.pixels, np.nan_to_num(frames.counts) * weights[frame_numbers(frames)], pixels)


def _even_mean(frames: SparseFrames, pixels: int) -> Array:
    """In which every frame has the same say."""
    totals = np.bincount(frame_numbers(frames), np.nan_to_num(frames.counts), len(frames.offsets) - 1)
    return _pixel_sums(frames, 1 / (totals + 1), pixels)


def _lit_radius(detector: Detector, bright: SparseFrames) -> float:
    """Twice that which holds four fifths of the photons."""
    radii, mean = radii_of(detector), _even_mean(bright, len(detector.good))
    shares = np.cumsum(np.bincount((radii * (256 / radii.max())).astype(int), mean))
    return float(radii.max() * min(2 * (np.searchsorted(shares, 0.8 * shares[-1]) + 1) / 256, 1))


def _radial_mean(values: Array, response: Array, radii: Array) -> Array:
    """By pixel, for radii in pixels: smooth over about one of them, and more far out."""
    places = np.sqrt(radii + 16) * 16
    rings = places.astype(int) - int(places.min())
    sums = np.array([np.bincount(rings, each) for each in (values, response, response * places)])
    sums = np.array([np.convolve(each, [1, 2, 1])[1:-1] for each in sums])
    sums = sums[:, sums[1] > 0]
    means = np.maximum(sums[0] / sums[1], 1e-4 * sums[0].sum() / sums[1].sum() + 1e-30)
    return response * np.exp(np.interp(places, sums[2] / sums[1], np.log(means)))


def _rings(detector: Detector, pixel: float, bright: SparseFrames) -> Rings:
    cells, counts = sectors(detector, pixel)
    shape = _radial_mean(
        _even_mean(bright, len(detector.good)), detector.response, radii_of(detector) / pixel
    )
    return Rings.of(cells, counts, (cells.totals(shape) / shape.sum()).astype(np.float32) + 1e-20)


def _by_pixel(light: Light, fit: Fit, sample: SparseFrames, rings: Rings, radii: Array) -> Array:
    """Each cell's stray light is shared among its pixels as the photons of the dim frames are."""
    cells, first = rings.cells, np.maximum(light.patterns[0], 0)
    weights = 1 / (1 + (fit.scales * light.signal.sum() / (first.sum() + 1e-30)) ** 2)
    sums = _pixel_sums(sample, weights, len(radii))
    smooth = _radial_mean(sums, cells.response, radii)
    smooth *= (cells.totals(np.ones(len(radii))) / cells.totals(smooth))[cells.labels]
    shares = sums + PIXEL_PRIOR * smooth
    return (
        np.vstack([first, light.patterns[1:]])[:, cells.labels] * shares / cells.totals(shares)[cells.labels]
    )
