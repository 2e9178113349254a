"""A run's stray light, before any frame is oriented. In the cells of `cells.sectors`,

    expected count = scale · signal + Σ level · pattern

The signal is the particles' mean, which random views make nearly round. About it, a count scatters by its
photon noise and by the speckle, so dim frames say most about the patterns, and bright ones about the signal.
Nothing here can tell a pattern from that pattern plus some of the signal. `blanks` settles that.
"""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.hits.cells import Cells

ROUNDNESS = 0.05
"""The share by which the signal in a cell is expected to differ from its ring's."""
LEVEL_SPREADS = (0.05, 1.0)
"""The bounds on the levels' standard deviation."""
FAINTEST = 0.02
"""Of the mean count in a cell: no variance is taken to be smaller."""


@dataclass(frozen=True, eq=False)
class Rings:
    cells: Cells
    of_cell: Array
    shape: Array
    """Of a round pattern over the cells of each ring, which differ in their pixels."""
    mates: Array
    neighbours: Array
    """Each cell's Friedel mate, and the next cell in its ring; −1 where there is none."""
    places: Array
    """Numbers the cells in groups of four rings by a twelfth of a turn."""

    @classmethod
    def of(cls, cells: Cells, sectors: Array, shape: Array) -> "Rings":
        ring, sector = cells.keys.T
        table = np.full((len(sectors), sectors.max()), -1)
        table[ring, sector] = np.arange(len(cells))
        mates, neighbours = (table[ring, (sector + step) % sectors[ring]] for step in (sectors[ring] // 2, 1))
        of_cell, places = (
            np.unique(key, return_inverse=True)[1]
            for key in (ring, ring // 4 * 12 + 12 * sector // sectors[ring])
        )
        return cls(cells, of_cell, shape, mates, neighbours, places)

    def totals(self, values: Array) -> Array:
        """Each cell gets the sum over its ring, along the last axis."""
        firsts = np.searchsorted(self.of_cell, np.arange(self.of_cell[-1] + 1))
        return np.add.reduceat(values, firsts, axis=-1).take(self.of_cell, axis=-1)

    def round_part(self, values: Array, weights: Array) -> Array:
        weighted = weights * self.shape
        return self.shape * self.totals(weighted * values) / (self.totals(weighted * self.shape) + 1e-30)


@dataclass(frozen=True)
class Fit:
    """Of F frames."""

    scales: Array
    levels: Array
    """(F, K)."""
    covariances: Array
    """(F, 1 + K, 1 + K): of the scale and the levels."""


@dataclass(frozen=True)
class Light:
    signal: Array
    patterns: Array
    """(K, C). The first has a mean level of 1. The others are its variations, and may be negative."""
    spreads: Array
    """(K,): of the levels."""
    contrast: Array
    """The variance of the speckle in each cell, over the square of its signal."""
    crowding: Array
    """How many cells share one speckle."""
    floor: Array
    """The least variance of each cell."""

    def expected(self, fit: Fit) -> tuple[Array, Array]:
        """(F, C): the signal, and the whole."""
        signal = fit.scales[:, None].astype(np.float32) * self.signal.astype(np.float32)
        return signal, signal + fit.levels.astype(np.float32) @ self.patterns.astype(np.float32)

    def weights(self, counts: Array, fit: Fit, crowded: bool = False) -> Array:
        """The inverse variances; zero where a count is missing."""
        signal, whole = self.expected(fit)
        contrast = (self.contrast * (self.crowding if crowded else 1)).astype(np.float32)
        return np.isfinite(counts) / (np.maximum(whole, self.floor.astype(np.float32)) + contrast * signal**2)

    def first_fit(self, counts: Array) -> Fit:
        is_known, levels = np.isfinite(counts), np.eye(1, len(self.patterns)).repeat(len(counts), 0)
        net = np.nansum(counts, 1) - is_known @ self.patterns[0]
        return Fit(net / (is_known @ self.signal + 1e-30), levels, np.zeros(0))

    def fitted(self, counts: Array, fit: Fit | None = None, rounds: int = 2) -> Fit:
        """Each frame's scale and levels, by least squares with the weights of the round before."""
        fit, known = fit or self.first_fit(counts), np.nan_to_num(counts)
        basis = np.vstack([self.signal, self.patterns]).astype(np.float32)
        size = len(basis)
        pairs = (basis[:, None] * basis).reshape(size**2, -1)
        precision = np.r_[1e-9, self.spreads**-2.0]
        for _ in range(rounds):
            weights = self.weights(counts, fit, crowded=True)
            inverse = np.linalg.inv((weights @ pairs.T).reshape(-1, size, size) + np.diag(precision))
            pull = (weights * known) @ basis.T + precision * (np.arange(size) == 1)
            values = np.einsum("fij,fj->fi", inverse, pull)
            fit = Fit(values[:, 0], values[:, 1:], inverse)
        return fit

    def shifted(self, fit: Fit, share: float) -> tuple["Light", Fit]:
        """The same expectations, with this much of the signal moved into the first pattern."""
        patterns = np.vstack([self.patterns[0] + share * self.signal, self.patterns[1:]])
        return replace(self, patterns=patterns), replace(fit, scales=fit.scales - share * fit.levels[:, 0])


def first_light(counts: Array, rings: Rings) -> Light:
    """The pattern starts as half of the mean of the dimmest frames."""
    is_known, totals = np.isfinite(counts), np.nansum(counts, 1)

    def mean(shares: Array) -> Array:
        return (shares @ np.nan_to_num(counts)) / np.maximum(shares @ is_known, 1e-30)

    shares = (1 / (totals + np.median(totals) + 1)).astype(np.float32)
    usual, dim = mean(shares), mean((totals <= np.quantile(totals, 0.1)).astype(np.float32))
    ones = np.ones(len(usual))
    smooth = rings.round_part(usual, 1 / rings.shape)
    signal = np.maximum(rings.round_part(usual - dim / 2, 1 / (usual + smooth + 1e-30)), 0.05 * smooth)
    return Light(signal, dim[None] / 2, np.array([0.3]), ones / 2, ones, FAINTEST * smooth + 1e-6)


def improved(light: Light, counts: Array, fit: Fit, rings: Rings) -> tuple[Light, Fit]:
    """One round: the signal and the first pattern in each cell, the speckle in each ring, then the frames."""
    weights, (signal, whole) = light.weights(counts, fit), light.expected(fit)
    residuals = np.nan_to_num(counts) - whole
    misfits = (weights * residuals**2).mean(1)
    # Junk misfits as a whole, and gets less of a say.
    weights *= np.minimum(1.5 * np.median(misfits) / (misfits + 1e-30), 1).astype(np.float32)[:, None]
    contrast, crowding = _speckle(weights, residuals, signal, whole, rings)
    a, level = fit.scales.astype(np.float32), fit.levels[:, 0].astype(np.float32)
    aa, al, ll = (np.array([a * a, a * level, level * level]) @ weights).astype(float)
    ra, rl = np.array([a, level]) @ (weights * residuals)
    ll += 1e-30
    # With the pattern eliminated, this is what each cell says of its signal.
    information, pull = np.maximum(aa - al**2 / ll, 0) + 1e-3 * aa, ra - al * rl / ll
    own = light.signal + pull / (information + 1e-30)
    round_ = np.maximum(rings.round_part(own, information), 0.3 * rings.round_part(light.signal, information))
    trust = information * (ROUNDNESS * round_) ** 2
    new = np.maximum(round_ + trust / (1 + trust) * (own - round_), 0.3 * round_)
    pattern = light.patterns[0] + (rl - al * (new - light.signal)) / ll
    variances = fit.covariances[:, 1, 1]
    shares = 1 / (variances + light.spreads[0] ** 2)
    mean = max(float(np.average(level, weights=shares)), 0.5)
    spread = np.sqrt(np.mean(np.minimum((level - mean) ** 2, 9 * light.spreads[0] ** 2) + variances)) / mean
    light = replace(
        light,
        signal=new,
        patterns=np.vstack([mean * pattern, light.patterns[1:]]),
        spreads=np.r_[np.clip(spread, *LEVEL_SPREADS), light.spreads[1:]],
        contrast=contrast,
        crowding=crowding,
    )
    return light, light.fitted(counts, fit, 1)


def _speckle(
    weights: Array, residuals: Array, signal: Array, whole: Array, rings: Rings
) -> tuple[Array, Array]:
    """Its contrast, and how many cells share a speckle by the correlation of neighbours."""
    power = weights * signal
    power *= power
    excess = rings.totals(np.einsum("fc,fc->c", power, residuals**2 - np.maximum(whole, 0)))
    beside = np.einsum("fc,fc,fc->c", power, residuals, residuals.take(rings.neighbours, axis=1))
    norm = rings.totals(np.einsum("fc,fc,fc->c", power, signal, signal)) + 1e-30
    contrast = np.clip(excess / norm, 0.01, 3)
    correlation = np.clip(rings.totals(beside * (rings.neighbours >= 0)) / norm / contrast, 0, 0.8)
    return contrast, ((1 + correlation) / (1 - correlation)) ** 2


def least_share(light: Light, weights: Array, rings: Rings) -> float:
    """Of the signal, that the first pattern must take in order to be nowhere negative beyond its noise."""
    places = rings.places
    weights = weights.sum(0, dtype=float) * light.signal
    sums, norms = (np.bincount(places, weights * each) + 1e-30 for each in (light.patterns[0], light.signal))
    return float(np.max(-sums / norms - 2 / np.sqrt(norms)))


def unevenness(light: Light, counts: Array, fit: Fit, rings: Rings) -> float:
    """The largest share of the usual signal by which the first pattern certainly differs from a round one."""
    weights, places = light.weights(counts, fit), rings.places
    total = weights.sum(0, dtype=float)
    uneven = light.patterns[0] - rings.round_part(light.patterns[0], total)
    members = (places[:, None] == np.arange(places.max() + 1)).astype(np.float32)
    pulls = (weights * (np.nan_to_num(counts) - light.expected(fit)[1])) @ members
    # A place that few photons reach may by chance scatter less than their noise.
    variances = np.maximum((pulls**2).sum(0), total @ members)
    excess = np.abs((total * uneven) @ members) - 6 * np.sqrt(variances)
    return float(np.max(excess / ((total * light.signal * np.median(np.abs(fit.scales))) @ members + 1e-30)))
