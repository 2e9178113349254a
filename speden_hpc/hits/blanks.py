"""Where a frame's scale is zero, and so how much of the round light is stray.

Blanks pile up at one scale, and have no speckle. They also show in which ways the stray light varies. In a
run without them, zero is where the depth of the speckle runs out. That depth is measured as the covariance
of Friedel mates, which neither noise nor a one-sided flare has.
"""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.hits.stray_light import Fit, Light, Rings

FEWEST_BLANKS = 8
PILE_WIDTH = 2.0
"""Standard errors of a scale, on each side."""
PILE_CONTRAST = 2.0
"""A pile holds so many times the frames of an equal range above it."""
HIT_FROM = 3.5
"""Standard errors above zero, which a blank passes once in 4,000 times."""
MOST_LOST = 0.02
"""Of the speckle's power. If the frames under that mark hold more, the mark is lowered."""
MOST_PATTERNS = 6


@dataclass(frozen=True)
class Depths:
    """Of each frame's speckle, in proportion to the square of its true scale."""

    values: Array
    variances: Array
    """From photon noise."""


def depths_of(light: Light, counts: Array, fit: Fit, rings: Rings) -> Depths:
    whole = light.expected(fit)[1]
    is_known = np.isfinite(counts)
    usual = np.maximum(np.quantile(whole[:: 1 + len(whole) // 64], 0.25, axis=0), light.floor)
    residuals = np.where(is_known, counts - whole, 0)
    residuals -= rings.round_part(residuals, is_known / usual.astype(np.float32)).astype(np.float32)
    taken = (rings.shape**2 / usual / rings.totals(rings.shape**2 / usual)).astype(np.float32)
    cells = np.flatnonzero(rings.mates > np.arange(len(rings.mates)))
    mates, speckle = rings.mates[cells], light.contrast * light.signal**2
    noise = usual + speckle * np.var(fit.scales[fit.scales <= np.median(fit.scales)])
    weights = (np.sqrt(speckle[cells] * speckle[mates]) / (noise[cells] * noise[mates])).astype(np.float32)
    whole = np.maximum(whole, light.floor.astype(np.float32)) * is_known
    norm = weights @ np.sqrt(speckle[cells] * speckle[mates]) + 1e-30
    variances = whole[:, cells] * whole[:, mates]
    # Each ring's mean took some of the noise with it, which is given back.
    products = residuals[:, cells] * residuals[:, mates] + np.sqrt(variances * (taken[cells] * taken[mates]))
    return Depths((products * (variances > 0)) @ weights / norm, variances @ weights**2 / norm**2 + 1e-30)


def scale_errors(light: Light, fit: Fit) -> Array:
    """The standard errors that the scales would have if the frames were blanks."""
    blank = Fit(np.zeros(1), np.eye(1, len(light.patterns)), np.zeros(0))
    error = np.sqrt(light.fitted(np.zeros((1, len(light.signal)), np.float32), blank, 1).covariances[0, 0, 0])
    return error * np.sqrt(np.maximum(fit.levels[:, 0], 0.5))


def pile_of(light: Light, fit: Fit) -> tuple[float, Array] | None:
    """The lowest scale, as a share of the level, at which frames pile up; and those frames."""
    shares = fit.scales / np.maximum(fit.levels[:, 0], 0.1)
    ordered = np.sort(shares)
    lowest = ordered[min(len(ordered) // 50 + FEWEST_BLANKS // 2, len(ordered) - 1)]
    centre = lowest
    for _ in range(2):
        width = PILE_WIDTH * float(np.median(scale_errors(*light.shifted(fit, centre))))
        # Stray light that varies in ways which are not known yet widens the pile.
        for half in width * 2.0 ** np.arange(4):
            middle = lowest
            for _ in range(8):
                middle = float(np.median(np.r_[ordered[np.abs(ordered - middle) <= 1.5 * half], middle]))
            inside, above = np.diff(np.searchsorted(ordered, middle + half * np.array([-1, 1, 3])))
            if inside >= max(FEWEST_BLANKS, PILE_CONTRAST * above + 3 * np.sqrt(inside + above)):
                break
        else:
            return None
        centre = middle
    return centre, np.flatnonzero(np.abs(shares - centre) <= 1.5 * half)


def are_blank(depths: Depths, fit: Fit, pile: Array) -> bool:
    """Whether the frames of the pile, whose scales are about zero, have far less speckle than the rest."""
    rest = np.flatnonzero(fit.scales > fit.scales[pile].max())
    if not len(rest):
        return False
    weights = 1 / depths.variances[pile]
    depth, error = np.average(depths.values[pile], weights=weights), 1 / np.sqrt(weights.sum())
    usual = np.mean(np.sort(depths.values[rest])[: max(1, 9 * len(rest) // 10)])
    return bool(max(depth, 0) + 2 * error < MOST_LOST * usual and depth - 3 * error < MOST_LOST / 10 * usual)


def hit_mark(depths: Depths, significances: Array) -> float:
    """In standard errors: the highest under which the frames do not certainly hold speckle of any use."""
    total = np.sum(np.minimum(depths.values, np.quantile(depths.values, 0.98)))
    for mark in np.arange(HIT_FROM, 0, -0.5):
        under = significances < mark
        if depths.values[under].sum() - 3 * np.sqrt(depths.variances[under].sum()) < MOST_LOST * max(
            total, 0
        ):
            return float(mark)
    return -np.inf


def zero_of_speckle(depths: Depths, fit: Fit, least: float) -> float:
    """The share of the signal that is stray, from `least` up: the smallest that the depths do not reject."""
    levels = np.maximum(fit.levels[:, 0], 0.1)
    most = float(np.quantile(fit.scales / levels, 0.1))
    shares, losses = np.linspace(least, max(most, least), 40), []
    for share in shares:
        squares = np.maximum(fit.scales - share * levels, 0) ** 2 + fit.covariances[:, 0, 0] / 4
        factor = np.median(depths.values / squares)
        for _ in range(4):
            variances = depths.variances + (0.6 * factor * squares) ** 2
            weights = 1 / (variances + (depths.values - factor * squares) ** 2 / 4)
            factor = max(weights * squares @ depths.values / (weights @ squares**2), 1e-6)
        losses.append(
            np.sum(
                2.5 * np.log1p((depths.values - factor * squares) ** 2 / variances / 4)
                + np.log(variances) / 2
            )
        )
    return float(shares[np.argmax(np.array(losses) <= min(losses) + 0.5)])


def with_more_patterns(light: Light, blanks: Array, rng: np.random.Generator) -> Light:
    """As many as held-out photons want. A coin deals each photon of these blanks to one of two halves.

    One half gives the patterns and the levels, and the other judges them.
    """
    from scipy.sparse.linalg import svds

    mean = np.maximum(np.nansum(blanks, 0) / np.maximum(np.isfinite(blanks).sum(0), 1), 1 / len(blanks))
    counts = np.rint(np.where(np.isfinite(blanks), blanks, mean)).astype(np.int64)
    one, root = rng.binomial(counts, 0.5), np.sqrt(mean)
    direction = root / np.linalg.norm(root)
    halves = [(2 * half / root).astype(np.float32) for half in (one, counts - one)]
    first, other = (half - np.outer(half @ direction, direction) for half in halves)
    most = min(MOST_PATTERNS - 1, min(first.shape) // 4)
    if most < 1 or not first.any():
        return light
    left, sizes, right = svds(first, most, v0=rng.normal(size=min(first.shape)), tol=0.01)
    wanted = 0
    for k in np.argsort(-sizes):
        # The levels are shrunk as far as the halves' agreement asks; the gain is in the other's squares.
        gains = left[:, k] * sizes[k] * (other @ right[k])
        if gains.mean() < max(4 * gains.std() / np.sqrt(len(gains)), 0.2 * sizes[k] ** 2 / len(gains)):
            break
        wanted += 1
    if not wanted:
        return light
    _, sizes, right = svds((first + other) / 2, wanted, v0=rng.normal(size=min(first.shape)), tol=0.01)
    patterns = sizes[::-1, None] / np.sqrt(len(blanks)) * right[::-1] * root
    patterns *= np.sign(patterns[np.arange(wanted), np.abs(patterns).argmax(1)])[:, None]
    spreads = np.r_[light.spreads[0], np.ones(wanted)]
    return replace(light, patterns=np.vstack([light.patterns[0], patterns]), spreads=spreads)
