"""Where the beam is: the point about which the hits' speckles obey Friedel's law.

Stray light stays on the detector, so it is among the few patterns that the frames share. What is left of a
frame without those is a sum of speckle patterns, and is symmetric about the beam.
"""

from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.fast_length import fast_length
from speden_hpc.diffraction.ewald import ewald_radius
from speden_hpc.diffraction.shots import Detector, SparseFrames
from speden_hpc.hits.cells import Cells, radii_of, squares

HALF_SIDE = 32
"""Of the grid, in cells."""
SHARED_PATTERNS = 3
GROUPS = 8
"""The frames are dealt into so many, whose scatter gives the standard error."""
STANDARD_ERRORS = 4.0
LEAST_SHIFT = 0.1
"""Pixels."""
FURTHEST = 0.3
"""Of the radius: how far off the beam may be."""


def beam_position(detector: Detector, pixel: float, frames: SparseFrames, radius: float) -> Array | None:
    """Its (s_x, s_y); None if the frames do not show that it is not at 0.

    It is looked for within `radius`, and within twice that, since gaps may hide the inner Friedel mates.
    """
    radii = np.unique(np.clip([radius, 2 * radius], 0.5 * HALF_SIDE * pixel, radii_of(detector).max()))
    found = [each for reach in radii if (each := _centre_within(detector, pixel, frames, reach))]
    if not found:
        return None
    beam, error = min(found, key=lambda each: each[1])
    return beam if np.hypot(*beam) > max(STANDARD_ERRORS * error, LEAST_SHIFT * pixel) else None


def _centre_within(
    detector: Detector, pixel: float, frames: SparseFrames, radius: float
) -> tuple[Array, float] | None:
    """With its standard error."""
    side = max(1, round(radius / pixel / HALF_SIDE))
    cells, step = squares(detector, pixel, side, radius), side * pixel
    counts = cells.sums(frames)
    if len(counts) < GROUPS or len(cells) < HALF_SIDE:
        return None
    speckles, weights = _speckles(counts, cells, (cells.means(radii_of(detector)) / step).astype(int))
    products, norms, chance = _friedel_sums(speckles, weights, cells.keys)
    total, whole, corner = products.sum(0), np.maximum(norms.sum(0), 1e-30), cells.keys.min(0)
    is_near = np.hypot(*(np.indices(total.shape) / 2 + corner[:, None, None])) * step < FURTHEST * radius
    significances = np.where(is_near, total / np.sqrt(chance + 0.01 * chance.max() + 1e-30), -np.inf)
    best = np.argmax(significances)
    # The highest of so many places stands about √(2 ln N) standard errors high by chance alone.
    if significances.flat[best] < np.sqrt(2 * np.log(is_near.sum() + 1)) + STANDARD_ERRORS:
        return None
    top = _climbed(total / whole, np.array(np.unravel_index(best, total.shape)))
    around = (slice(None), *(slice(k - 1, k + 2) for k in top))
    heights = products[:, top[0], top[1]]
    if products[around].shape[1:] != (3, 3) or heights.mean() <= 2 * heights.std():
        return None
    without_each = (total[around[1:]] - products[around]) / np.maximum(
        whole[around[1:]] - norms[around], 1e-30
    )
    error = np.sqrt((GROUPS - 1) * np.var([_vertex(each) for each in without_each], axis=0).sum()) / 2
    place = corner + (top + _vertex((total / whole)[around[1:]])) / 2
    # The keys are whole numbers, and the cells lie a little off them.
    near = weights.mean(0) ** 2 * (speckles**2).mean(0)
    offsets = [near @ (cells.means(detector.vectors[:, k]) - cells.keys[:, k] * step) for k in (0, 1)]
    return place * step + np.array(offsets) / near.sum(), float(error * step)


def centred(detector: Detector, beam: Array | None) -> Detector:
    """The detector, moved across the beam so that what was at this s is at 0."""
    if beam is None:
        return detector
    vectors = detector.vectors
    radius = ewald_radius(vectors) if vectors[:, 2].any() else None
    if radius is None:
        return replace(detector, vectors=vectors - np.r_[beam, 0])
    along = np.array([0, 0, -np.sign(vectors[:, 2].sum())])
    rays = vectors / radius + along
    rays -= np.r_[beam / radius, 0] * np.abs(rays[:, 2:])
    return replace(detector, vectors=(rays / np.linalg.norm(rays, axis=1, keepdims=True) - along) * radius)


def _speckles(counts: Array, cells: Cells, rings: Array) -> tuple[Array, Array]:
    """For an exposure of 1, with weights that even out the speckle as far as it stands above the noise.

    No bright frame counts for much more than the usual one.
    """
    is_known, exposure = np.isfinite(counts), cells.exposure.astype(np.float32)
    totals = np.nansum(counts, 1, keepdims=True)
    factors = 1 / (totals + np.median(totals) + 1)
    values = factors * counts / exposure
    values = np.where(is_known, values, np.nansum(values, 0) / np.maximum(is_known.sum(0), 1))
    noise = (factors * (values + 0.1 * factors / exposure)).mean(0) / exposure
    weights, speckles = 1 / np.sqrt(_by_ring(values.mean(0) ** 2 + noise, rings, exposure)), values
    for _ in range(2):
        speckles = _unshared(values, weights)
        scatter = _by_ring((speckles**2).mean(0), rings, exposure)
        signal = np.maximum(scatter - _by_ring(noise, rings, exposure), 0.02 * scatter)
        weights = (np.sqrt(signal) / (signal + noise + 0.1 * scatter)).astype(np.float32)
    powers = speckles**2 @ weights**2
    speckles /= np.sqrt(powers + np.median(powers) + 1e-30)[:, None]
    return speckles * weights.max(), weights / weights.max() * is_known


def _by_ring(values: Array, rings: Array, exposure: Array) -> Array:
    means = np.bincount(rings, values * exposure)[rings] / np.bincount(rings, exposure)[rings]
    return (means + 1e-9 * means.max() + 1e-18).astype(np.float32)


def _unshared(values: Array, weights: Array) -> Array:
    """Less their first principal components, in which the frames have equal says."""
    scaled = values * weights
    norms = np.linalg.norm(scaled, axis=1, keepdims=True) + np.float32(1e-30)
    scaled /= norms
    basis = np.c_[np.ones(len(values), np.float32), scaled[:, :: scaled.shape[1] // 8]]
    for _ in range(4):
        basis = np.linalg.qr(scaled @ (scaled.T @ basis))[0]
    turn = np.linalg.svd(basis.T @ scaled, full_matrices=False)[0]
    shared = basis @ turn[:, : min(SHARED_PATTERNS, len(values) // 4)]
    return values - norms * (shared @ (shared.T @ (values / norms)))


def _friedel_sums(speckles: Array, weights: Array, keys: Array) -> tuple[Array, Array, Array]:
    """By group, and for a centre at each half step from a corner: the weighted sums over Friedel pairs of
    their product and of their mean square. The two are equal only at the centre, whatever the weights.
    Then the variance that chance gives the first. No cell is paired with itself, for it shares its noise."""
    from scipy import fft

    corner = keys.min(0)
    shape = [fast_length(2 * int(side) + 2) for side in np.ptp(keys, axis=0)]
    places = tuple((keys - corner).T)

    def transform(rows: Array) -> Array:
        pictures = np.zeros((len(rows), *(np.ptp(keys, axis=0) + 1)), np.float32)
        pictures[(slice(None), *places)] = rows
        return fft.rfft2(pictures, shape)

    products, norms = [], []
    for group in range(GROUPS):
        own, weight = speckles[group::GROUPS], weights[group::GROUPS]
        products.append((transform(own * weight) ** 2).sum(0))
        norms.append(transform(np.array([(weight * own**2).sum(0), weight.mean(0)])).prod(0))
    chance = transform(((speckles * weights) ** 2).mean(0)[None])[0] ** 2
    sums = fft.irfft2([*products, *norms, chance], shape).astype(float)
    for group in range(GROUPS):
        alone = ((speckles[group::GROUPS] * weights[group::GROUPS]) ** 2).sum(0)
        for own in sums[group], sums[GROUPS + group]:
            own[2 * places[0], 2 * places[1]] -= alone
    return sums[:GROUPS], sums[GROUPS:-1], 2 * len(speckles) * np.maximum(sums[-1], 0)


def _climbed(scores: Array, top: Array) -> Array:
    for _ in range(4):
        low = np.maximum(top - 1, 0)
        near = scores[low[0] : top[0] + 2, low[1] : top[1] + 2]
        top = low + np.unravel_index(near.argmax(), near.shape)
    return top


def _vertex(near: Array) -> Array:
    """Of the parabolas through the middle row and column of 3 × 3 values, from the middle."""
    lines = np.array([near[:, 1], near[1]])
    curvatures = np.maximum(2 * lines[:, 1] - lines[:, 0] - lines[:, 2], 1e-12)
    return np.clip((lines[:, 2] - lines[:, 0]) / (2 * curvatures), -1.5, 1.5)
