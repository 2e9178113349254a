"""The fit of some frames to an intensity, for given and for unknown orientations alike."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import matrices_of, quaternions_of
from speden_hpc.intensity import radial
from speden_hpc.intensity.intensity import SMOOTHING, Intensity
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.shots import junk
from speden_hpc.shots.binning import BinnedFrames, Bins
from speden_hpc.shots.comparison import Comparison
from speden_hpc.shots.flaws import Flaws
from speden_hpc.shots.posterior import (
    FLAT,
    MOST_PEAKS,
    Posterior,
    Prior,
    grid_posterior,
    held_at,
    off_grid,
    on_grid,
)
from speden_hpc.shots.rotations.rings import rings_within
from speden_hpc.shots.rotations.search import GridPosterior, RotationGrid, RotationSearch
from speden_hpc.shots.unknowns import (
    COUNT,
    LEVEL,
    ROTATION,
    SCALE,
    SHIFT,
    SIZE,
    WARP,
    levels_of,
    offsets_between,
)
from speden_hpc.shots.weights import Weighted, weighted

VALUES_AT_ONCE = 1 << 18
DRAWS = 4
SETTLED = 0.2
"""A shot has settled if the error of its rotation moves the edge by fewer Shannon pixels."""


@dataclass(frozen=True)
class Searching:
    """How all rotations are searched."""

    radius: float
    """The data within this are compared with every rotation of a grid."""
    step: float
    """How far one step of that grid moves the edge of those data."""
    group: Array = field(default_factory=lambda: np.eye(3)[None])
    view_prior: Array | None = None
    is_flat: bool = True
    """Otherwise only the shots that fit badly at their given rotation are searched for."""
    climbs: bool = True
    """Whether sharp posteriors are followed off the grid."""
    sizes: tuple[float, ...] = (1.0,)
    """At which a search among classes tries each."""


@dataclass(frozen=True)
class Fitter:
    """Nothing is communicated. `key` names the random numbers."""

    bins: Bins
    intensity: Intensity
    background: Array
    flaws: Flaws
    size: float
    key: int
    searching: Searching | None = None
    temperature: float = 1.0
    looseness: float = 1.0
    """What the spreads of the geometry are multiplied by."""
    turns_found: bool = False
    """Whether a rotation that was found climbs to its nearest peak when there is no search."""

    def compared(self, frames: BinnedFrames, rows: ShotTable) -> Iterator[tuple[Array, Comparison]]:
        """At the values that their `rows` of the table hold. Parts come with their places among `frames`."""
        for half, part, data in self.parts(frames):
            posterior = held_at(_present(data, rows[part]), self._values(data, rows[part]))
            yield part, Comparison(data, self.intensity, half, posterior, posterior.draws)

    def fitted(self, frames: BinnedFrames, rows: ShotTable) -> Iterator[tuple[Array, Comparison]]:
        """The same with all their unknowns fitted. A shot that has settled, or is junk for certain, is not
        searched for again."""
        has_settled = np.zeros(len(frames), bool)
        if self.searching and self.searching.is_flat and rows.errors is not None:
            has_settled = np.radians(rows.errors) * self.intensity.radius < SETTLED
            has_settled = np.where(rows.is_kept, has_settled, rows.weights == 0)
        for fitter, chosen in (
            (self, ~has_settled),
            (replace(self, searching=None, turns_found=True), has_settled),
        ):
            if len(places := np.flatnonzero(chosen)):
                for part, shots in fitter._fitted(frames[places], rows[places]):
                    yield places[part], shots

    def _fitted(self, frames: BinnedFrames, rows: ShotTable) -> Iterator[tuple[Array, Comparison]]:
        for half, part, data in self.parts(frames):
            prior, is_flat = self.prior(data, rows[part]), bool(self.searching and self.searching.is_flat)
            found = self._at_rotations(data, half, self._placed(data, half, prior, is_flat, DRAWS, True))
            if (
                self.searching
                and not is_flat
                and len(lost := np.flatnonzero(junk.junk_odds(found, self.flaws) > 1))
            ):
                again = self._placed(self.weighted(data.frames[lost]), half, prior[lost], True, DRAWS, True)
                found.posterior.put(lost, again)
                found = self._at_rotations(data, half, found.posterior)
            yield part, found

    def drawn(self, frames: BinnedFrames, radius: float, draws: int) -> Iterator[Comparison]:
        """At rotations drawn from the posterior of the data within `radius`."""
        bins = self.bins.within(radius)
        for half, _, data in self.parts(frames):
            known = data if len(bins) == len(self.bins) else self.weighted(data.frames, bins)
            posterior = self._placed(
                known, half, self.prior(known, ShotTable()), bool(self.searching), draws, draws >= DRAWS
            )
            yield Comparison(data, self.intensity, half, posterior, posterior.draws)

    def rows_of(self, shots: Comparison) -> ShotTable:
        posterior, values = shots.posterior, shots.posterior.values.copy()
        values[:, WARP] -= shots.data.frames.known_warps
        group = np.eye(3)[None] if self.searching is None else self.searching.group
        return ShotTable(
            scales=np.exp(values[:, SCALE]) / shots.data.frames.known_scales,
            weights=junk.chances_of(junk.junk_odds(shots, self.flaws)),
            orientations=quaternions_of(posterior.rotations),
            errors=posterior.errors(group),
            relocated=posterior.is_searched,
            sizes=np.exp(values[:, SIZE]),
            shifts=values[:, SHIFT] / self.size,
            levels=levels_of(values),
        )

    def parts(self, frames: BinnedFrames) -> Iterator[tuple[int, Array, Weighted]]:
        """Those that are compared with one cube, few enough at a time for the arrays to stay small."""
        halves = frames.halves % len(self.intensity.departures)
        for half in np.unique(halves).tolist():
            rows = np.flatnonzero(halves == half)
            for part in np.array_split(
                rows, min(len(rows), -(-len(rows) * len(self.bins) // VALUES_AT_ONCE))
            ):
                yield half, part, self.weighted(frames[part])

    def weighted(self, frames: BinnedFrames, bins: Bins | None = None) -> Weighted:
        return weighted(frames, bins or self.bins, self.intensity, self.background, self.temperature)

    def _values(self, data: Weighted, rows: ShotTable) -> Array:
        values = np.zeros((len(data.scales), COUNT))
        values[:, SCALE] = np.log(data.frames.known_scales * (1 if rows.scales is None else rows.scales))
        values[:, LEVEL] = 0 if rows.levels is None else rows.levels - 1
        values[:, SIZE] = 0 if rows.sizes is None else np.log(rows.sizes)
        values[:, SHIFT] = 0 if rows.shifts is None else rows.shifts * self.size
        values[:, WARP] += data.frames.known_warps
        return values

    def prior(self, data: Weighted, rows: ShotTable) -> Prior:
        """The scale is always fitted, or a shot would pass for junk for being bright."""
        flaws, values, present = self.flaws, self._values(data, rows), _present(data, rows)
        centres, spreads = np.zeros_like(values), flaws.spreads.copy()
        centres[:, WARP] = data.frames.known_warps
        spreads[ROTATION.start :] *= self.looseness
        values[:, SCALE] = centres[:, SCALE] = np.log(data.scales)
        if flaws.fits(SCALE):
            centres[:, SCALE] = np.log(data.frames.known_scales) + flaws.scale_centre
        spreads[SCALE] = spreads[SCALE] or 1.0
        if self.searching and self.searching.is_flat:
            return Prior(values, centres, spreads, None, None if rows.orientations is None else present)
        if flaws.grid:  # found ones that are not searched for again
            spreads[ROTATION] = FLAT * self.turns_found
            return Prior(values, centres, spreads, present)
        moved = np.zeros(len(values), bool) if rows.relocated is None else rows.relocated > 0
        values[~moved, ROTATION] = offsets_between(data.frames.rotations[~moved], present[~moved])
        earlier = np.where(moved[:, None, None], present, np.nan) if self.searching else None
        return Prior(values, centres, spreads, data.frames.rotations, earlier)

    def _placed(
        self, data: Weighted, half: int, prior: Prior, searches: bool, draws: int, every: bool
    ) -> Posterior:
        searched = self.searched(data, half, draws, MOST_PEAKS) if searches else None
        if searched and not self.climbs:
            return on_grid(searched[1], prior)
        return off_grid(data, self.intensity.table(half), prior, searched, self.key, draws, every)

    @property
    def climbs(self) -> bool:
        return self.searching is None or self.searching.climbs

    def searched(
        self, data: Weighted, half: int, draws: int, peaks: int, size: float = 1.0
    ) -> tuple[RotationSearch, GridPosterior]:
        search = self._search(half, data.bins.radii[-1], size)
        return search, grid_posterior(data, search, self.key, draws, peaks if self.climbs else 1)

    def _at_rotations(self, data: Weighted, half: int, posterior: Posterior) -> Comparison:
        return Comparison(data, self.intensity, half, posterior, posterior.rotations[:, None])

    def _search(self, half: int, radius: float, size: float) -> RotationSearch:
        how = self.searching
        assert how is not None
        if (half, size) not in self._searches:
            radius, rng = min(radius, how.radius), np.random.default_rng([self.key, half])
            rings = rings_within(self.bins, radius)
            grid = RotationGrid.random(how.step / radius, how.group, rng, rings.repeats)
            self._searches[half, size] = RotationSearch(
                self.intensity, half, rings, grid, how.view_prior, self._pedestal(), size
            )
        return self._searches[half, size]

    def _pedestal(self) -> Array:
        bins, intensity = self.bins, self.intensity
        signal = bins.exposure * radial.at(intensity.envelope * intensity.mean, bins.radii)
        sums = (
            radial.histogram(bins.radii, x, len(intensity.mean))
            for x in (self.background[: len(bins)], signal)
        )
        return radial.ratio(next(sums), next(sums), SMOOTHING, np.zeros(len(intensity.mean)))

    @cached_property
    def _searches(self) -> dict[tuple[int, float], RotationSearch]:
        return {}


def _present(data: Weighted, rows: ShotTable) -> Array:
    return (
        data.frames.rotations if rows.orientations is None else matrices_of(rows.orientations.astype(float))
    )
