"""Shots beside what the model expects of them: their scales, which are junk, and the sums that update it."""

from functools import cached_property

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.orientation.ab_initio.expectation import Expectation
from speden_hpc.orientation.ab_initio.intensity import Cube, kept_positive, slices
from speden_hpc.orientation.ab_initio.model import Model, Tally
from speden_hpc.orientation.ab_initio.rings import Rings
from speden_hpc.orientation.ab_initio.views import ZONES, zone_shares
from speden_hpc.orientation.ab_initio.weights import TINY, Weighted

MISFIT_SPREAD = 0.5
"""How much the misfit of good shots differs from one to the next, over its mean."""
OUTLIER = 4.0
"""A shot whose misfit is this many standard deviations too high is as likely junk as not."""
BLANK = 3.0
"""So is one whose particle stands out from the background by only this many."""
ROUND_ODDS = 0.1
"""The prior odds of a round object, such as a droplet, against the particle."""
ROUND_SHAPE = 2.0
"""Of the gamma distribution that each Shannon ring of a round object follows about the particle's mean."""


class ShotComparison:
    """Without an `expectation`, the shots are compared with the spherical mean."""

    def __init__(
        self,
        data: Weighted,
        model: Model,
        rings: Rings,
        expectation: Expectation | None = None,
        whole: Array | None = None,
    ) -> None:
        self._data = data
        self._rings = rings
        self._expectation = expectation
        self._misfit = rings.on_bins(model.misfit)
        if expectation is None or whole is None:
            self._intensities = np.broadcast_to(data.mean, (len(data.shots), 1, rings.count))
            self._background = data.background
        else:
            departures = slices(whole, rings.vectors, expectation.draws.reshape(-1, 3, 3))
            self._intensities = kept_positive(departures, data.mean).reshape(len(data.shots), -1, rings.count)
            self._background = expectation.levels[:, None].astype(np.float32) * data.background
        net = data.counts - self._background
        self._net = data.weights * net
        self._exposures = data.weights * data.exposures
        self._photons = np.maximum(self._net.sum(1), np.float32(0.01))
        totals = np.einsum("fkp,fp->fk", self._intensities, self._exposures)
        self._scales = self._photons[:, None] / (totals + TINY)
        self.scales = self._scales.mean(1)
        round_scales = self._photons / (self._exposures @ data.mean + TINY)
        self._round = round_scales[:, None] * data.exposures * data.mean
        self._signal = self._scales[:, :1] * data.exposures * self._intensities[:, 0]
        squares = data.weights**2
        self._about_mean = squares * ((net - self._round) ** 2 - data.counts)
        self._about_fit = squares * ((net - self._signal) ** 2 - data.counts)
        self._norm = squares * self._round**2 * data.filling
        self._noise = 2 * (squares * (self._signal + self._background)) ** 2

    @cached_property
    def _outlier_odds(self) -> Array:
        """That a shot is something else than the particle, or nothing at all."""
        usual = (self._norm @ self._misfit).astype(float)
        variance = self._noise.sum(1) + (MISFIT_SPREAD * usual) ** 2 + TINY
        misfit = np.maximum(self._about_fit.sum(1) - usual, 0) ** 2 / variance
        noise = (self._data.weights**2 * self._background).sum(1) + self._photons.clip(max=1) + TINY
        presence = self._photons.astype(float) ** 2 / noise
        return _odds((misfit - OUTLIER**2) / 2) + _odds((BLANK**2 - presence) / 2)

    def _round_odds(self, gains: Array) -> Array:
        from scipy.special import gammaln

        zones = (self._rings.bin_radii - self._rings.bin_radii[0]).astype(int)
        firsts = np.flatnonzero(np.diff(zones, prepend=-1))
        found = np.maximum(np.add.reduceat(self._net, firsts, axis=1, dtype=float), 0)
        usual = np.add.reduceat(self._data.weights * self._round, firsts, axis=1, dtype=float)
        shape = ROUND_SHAPE
        prior = shape * np.log(shape) - gammaln(shape)
        own = prior + gammaln(found + shape) - (found + shape) * np.log(usual + shape) + usual
        return ROUND_ODDS * (_odds(own.sum(1) - gains) + _odds(-gains))

    def chances(self, settled: bool) -> Array:
        """That each shot is of one good particle. Round objects are told only once the model is `settled`."""
        odds = self._outlier_odds
        if settled and self._expectation is not None:
            odds = odds + self._round_odds(self._expectation.gains)
        return (1 / (1 + odds)).astype(np.float32)

    def tally(self, shares: Array, cube: Cube | None = None) -> Tally:
        """Each shot counts by its share. The first of the `cubes` holds residuals, not yet departures."""
        variances = (self._about_mean, self._about_fit, self._norm, self._noise)
        views = np.zeros(ZONES)
        totals = np.array([shares.sum(), 0, shares @ self.scales, 0], float)
        cubes = np.zeros((1, 2, 0), np.float32)
        if self._expectation is not None and cube is not None:
            totals[1] = shares @ self._expectation.gains
            totals[3] = shares @ self._expectation.best_shares
            views += shares @ zone_shares(self._expectation.draws[:, 0, 2])
            cubes = self._inserted(shares, cube, self._expectation.draws)
        return Tally(
            cubes=cubes,
            photons=np.array([shares @ self._net, (shares * self.scales) @ self._exposures], float),
            variances=np.array([self._rings.sums(shares @ values) for values in variances]),
            background=self._background_sums(shares),
            views=views,
            totals=totals,
        )

    def _inserted(self, shares: Array, cube: Cube, draws: Array) -> Array:
        """Inserting residuals, and not counts, keeps the blur of interpolation out of the fit."""
        shares = shares[:, None] / np.float32(draws.shape[1])
        values = np.empty(self._intensities.shape, np.complex64)
        weights = (shares * self._scales)[:, :, None] * self._exposures[:, None]
        values.imag = weights
        values.real = (shares * self._net)[:, None] - weights * self._intensities
        sums = cube.inserted(
            self._rings.vectors, draws.reshape(-1, 3, 3), values.reshape(-1, self._rings.count)
        )
        return np.stack([sums.real, sums.imag])[None]

    def _background_sums(self, shares: Array) -> Array:
        data = self._data
        variance = (
            self._round * (1 + self._misfit * data.filling * self._round)
            + self._background
            + 0.1 * data.usual
            + TINY
        )
        weights = (data.exposures > 0) / variance
        # Against the spherical mean: the error of a fitted slice would pass some signal to the constant.
        rest = data.counts - self._signal - self._background + data.background
        signals = weights * self._round
        terms = (weights, signals, signals * self._round, weights * rest, signals * rest)
        return np.array([shares @ term for term in terms], float)


def no_tally(rings: Rings, voxels: int) -> Tally:
    """Of no shots."""
    return Tally(
        cubes=np.zeros((1, 2, voxels), np.float32),
        photons=np.zeros((2, rings.count)),
        variances=np.zeros((4, len(rings.radii))),
        background=np.zeros((5, rings.count)),
        views=np.zeros(ZONES),
        totals=np.zeros(4),
    )


def _odds(logs: Array) -> Array:
    return np.exp(np.minimum(logs, 50))
