"""A sample of the shots, held in memory: how well an intensity predicts it, and which flaws it shows."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.intensity.intensity import Intensity
from speden_hpc.observations.observations import Subset
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.observations.split import Split
from speden_hpc.optimise.improve import GROUPS, Losses
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.inputs import may_fit_scales
from speden_hpc.reduction.stream import Stream
from speden_hpc.reduction.with_symmetry import group_of
from speden_hpc.settings.run import Settings
from speden_hpc.shots import background, junk
from speden_hpc.shots.binning import BinnedShots
from speden_hpc.shots.fitter import Fitter, Searching
from speden_hpc.shots.flaws import Flaws, fold_estimates, spread_of
from speden_hpc.shots.rotations.search import FINE_STEP, SEARCH_DEPTH
from speden_hpc.shots.unknowns import COUNT, LEVEL, ROTATION, SCALE, SHIFT, SIZE, WARP, broad_spreads

SAMPLED_VALUES = 2_000_000
SAMPLED_SHOTS = (80, 2000)
"""The sample has about so many values, within these numbers of shots."""
BACKGROUND_TURNS = 3


@dataclass(frozen=True)
class Survey:
    flaws: Flaws
    """What should be fitted next."""
    intensity: Intensity
    """With its measured error, and without any background that it had taken up."""
    background: Array
    """By bin."""
    losses: Losses
    """Once the sample is fitted again, under the earlier flaws."""
    moves_background: bool
    """Whether `background` differs for certain from the earlier one."""


def shots_to_sample(values_of_a_shot: float) -> int:
    return int(np.clip(SAMPLED_VALUES // max(values_of_a_shot, 1), *SAMPLED_SHOTS))


class Sample:
    """The seed chooses it. Every method is collective."""

    def __init__(self, stream: Stream, split: Split, s_max: float, settings: Settings) -> None:
        self.stream = stream
        self.split = split
        self._about = split.about
        self._settings = settings
        symmetry = group_of(settings, split.about)
        self.group = np.eye(3)[None] if symmetry is None else symmetry.matrices
        with stream.team.together():
            self.source = BinnedShots(stream.shots, split, s_max)
            wanted = shots_to_sample(len(self.source.bins)) * (1 if split.half is None else 2)
            self.frames = self.source.held(stream.owners.own(stream.sample(wanted, split.about.seed)))
        # With no tuning set, the working set takes its place.
        self._held = Subset.TUNING if stream.team.any(Subset.TUNING in self.frames.subsets) else None

    def fitter(self, intensity: Intensity, background: Array, flaws: Flaws, finds_lost: bool) -> Fitter:
        bins, searching = self.source.bins, None
        if finds_lost and not flaws.grid:
            radius = max(bins.radii[0] + 1.5 * SEARCH_DEPTH, intensity.radius / 2)
            searching = Searching(min(radius, intensity.radius), FINE_STEP, is_flat=False)
        return Fitter(bins, intensity, background, flaws, self._about.size, self._about.seed, searching)

    def scored(self, intensity: Intensity, table: ShotTable) -> tuple[Intensity, Losses]:
        """With nothing fitted again: the intensity with its error, and the losses on the tuning set."""
        rows, team = self.rows(table), self.stream.team
        sums, losses = np.zeros((6, len(intensity.mean))), np.zeros((2, GROUPS))
        fitter = self.fitter(intensity, self.source.background(table.background), Flaws(), False)
        is_in = np.ones(len(self.frames), bool) if rows.dropped is None else rows.dropped == 0
        for part, shots in fitter.compared(self.frames, rows):
            weights = np.ones(len(part), np.float32) if rows.weights is None else rows.weights[part]
            sums += shots.histograms(weights * junk.chances_of(junk.outlier_odds(shots, fitter.flaws)))
            losses += shots.losses(self._held, is_in[part])
        return intensity.with_variances(*team.sum_array(sums)[:4]), Losses.summed(team, losses)

    def surveyed(self, intensity: Intensity, table: ShotTable, flaws: Flaws) -> Survey:
        rows, team, bins, settings = self.rows(table), self.stream.team, self.source.bins, self._settings
        pattern, finds_lost = self.source.background(table.background), settings.orient.refine is not False
        fitter = self.fitter(intensity, pattern, flaws, finds_lost and settings.shots.cycles > 0)
        fitter = replace(fitter, looseness=3.0)  # a fit that the prior holds back understates the spread
        sums, losses = np.zeros((6, len(intensity.mean))), np.zeros((2, GROUPS))
        of_background, found, fitted = background.no_sums(bins), [], []
        for part, shots in fitter.fitted(self.frames, rows):
            odds, posterior = junk.junk_odds(shots, flaws), shots.posterior
            is_in = np.ones(len(part), bool) if rows.dropped is None else rows.dropped[part] == 0
            odds, values = np.where(is_in, odds, 1e3), posterior.values.copy()
            chances = junk.chances_of(odds) * is_in
            sums += shots.histograms(chances)
            losses += shots.losses(self._held, is_in)
            of_background += background.sums_of(shots, chances, flaws)
            fitted.append((part, fitter.rows_of(shots), chances))
            values[:, SCALE] -= np.log(shots.data.frames.known_scales)
            values[:, WARP] -= shots.data.frames.known_warps
            moved = posterior.is_searched * np.maximum(posterior.gains, 1e-9)
            errors = np.zeros(len(part)) if rows.errors is None else np.radians(rows.errors[part])
            found.append((odds, moved, errors * intensity.radius < 1, values, fold_estimates(shots, values)))
        parts = [part for parts in team.gather_all(found) for part in parts]
        odds, moved, is_placed, values, folds = map(np.concatenate, zip(*parts, strict=True))
        good = odds < 1
        is_sound = good.mean() > junk.LEAST_KEPT
        good |= not is_sound
        intensity = intensity.with_variances(*team.sum_array(sums)[:4]) if is_sound else intensity
        correction = background.correction(
            team.sum_array(of_background), pattern, bins, intensity, has_speckle=True
        )
        asked = settings.shots
        shows = flaws.background or (correction.is_certain and self._about.counts and asked.cycles > 0)
        has_background = shows if asked.background is None else asked.background
        if has_background:
            pattern, intensity = self._settled(correction, fitter, fitted)
        has_junk = junk.is_proven(Team(), odds) and asked.cycles > 0
        spreads = self._spreads(
            folds[good], values[good], moved[good] > 0, is_placed[good], bool(pattern.any()), flaws
        )
        flaws = replace(
            flaws,
            spreads=spreads * broad_spreads(intensity.radius),
            scale_centre=float(values[good, SCALE].mean()),
            junk=has_junk if asked.junk is None else asked.junk,
            lost=bool((moved[good] > junk.CERTAIN).any()),
            background=has_background,
            junk_odds=junk.prior_odds(1 - good.mean()),
        )
        # From the first rank, since nodes that round differently must still take the same branches.
        flaws, pattern, moves = team.broadcast((flaws, pattern, has_background and correction.is_certain))
        return Survey(flaws, intensity, pattern, Losses.summed(team, losses), moves)

    def _settled(
        self, correction: background.Correction, fitter: Fitter, fitted: list[tuple[Array, ShotTable, Array]]
    ) -> tuple[Array, Intensity]:
        """The background and the scales take turns. A map has to be refined before it can give up more."""
        for _ in range(0 if fitter.intensity.is_map else BACKGROUND_TURNS):
            fitter = replace(fitter, intensity=correction.intensity, background=correction.pattern)
            sums = background.no_sums(fitter.bins)
            for part, rows, chances in fitted:
                for places, shots in fitter.compared(self.frames[part], rows):
                    sums += background.sums_of(shots, chances[places], fitter.flaws)
            sums = self.stream.team.sum_array(sums)
            correction = background.correction(sums, fitter.background, fitter.bins, fitter.intensity, True)
        return correction.pattern, correction.intensity

    def _spreads(
        self, folds: Array, values: Array, moved: Array, is_placed: Array, has_background: bool, flaws: Flaws
    ) -> Array:
        """Among the good shots, in units of `broad_spreads`. A shot that is not placed to a Shannon pixel
        lies at a rotation that has fitted its noise, and so feigns a size and a shift."""
        # A level that merely follows the scale makes up for an error in the pattern's round part.
        trend = np.c_[np.ones(len(values)), np.exp(values[:, SCALE])]
        folds[:, 0, :, LEVEL] -= trend @ np.linalg.lstsq(trend, folds[:, 0, :, LEVEL])[0]
        settings = self._settings
        asked, spreads, every = settings.shots, np.zeros(COUNT), np.ones(len(moved), bool)
        for unknown, wanted, chosen in (
            (SCALE, None if may_fit_scales(self.stream.shots, settings) else False, every),
            (LEVEL, None if has_background and asked.background is not False else False, every),
            (ROTATION, False if flaws.grid else settings.orient.refine, ~moved),
            (SIZE, asked.size, is_placed),
            (SHIFT, asked.shift, is_placed),
        ):
            if wanted is not False and chosen.any() and (asked.cycles or unknown == SCALE):
                spread, is_real = spread_of(folds[chosen][..., unknown], isinstance(unknown, int))
                spreads[unknown] = spread * bool(wanted or is_real)
        return spreads

    def rows(self, table: ShotTable) -> ShotTable:
        return table[self.frames.shots - self.stream.owners.mine.start]
