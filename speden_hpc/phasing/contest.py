"""Where the data allow several bodies, the starts of all priors are ranked by one rule."""

from collections.abc import Sequence

import numpy as np

from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density
from speden_hpc.optimise.improve import shortfall
from speden_hpc.phasing.average_starts import Phases, Rival, average_starts, shell_mean
from speden_hpc.phasing.batches import Batches
from speden_hpc.phasing.open_modes import Beamstop, open_modes
from speden_hpc.phasing.shrinkwrap import Shrinkwrap
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.ranking import Candidate, best_predictor, challenges, ranked, ties_with
from speden_hpc.runtime.progress import log
from speden_hpc.settings.run import SearchPrior

ROUND_FROM = 24
"""A particle with so many rotations is nearly round. All the starts with one prior may then give a fringe
the wrong sign, and agree."""
ALIKE = 0.9
"""The correlation of two aligned maps of one body. An even ball and its outer half by volume reach 0.7."""
SAME_SIZE = 0.01
"""Radii of gyration that differ by less than this share settle nothing: one prior's starts differ as much."""


def needs_contest(data: Dataset, model: DensityModel, is_blurred: bool) -> bool:
    """If not, the data fix the outline and the mass, and the prior for atoms finds solids too. Collective."""
    if model.kind != "positive":
        return False
    if is_blurred or (data.symmetry is not None and len(data.symmetry.matrices) >= ROUND_FROM):
        return True
    team, lattice, size = data.team, model.lattice, data.about.size
    ball = Shrinkwrap(team, lattice, size).ball(1.0)
    return open_modes(team, lattice, ball, Beamstop.of(team, data.work.observations.vectors), size) > 0


class Contest:
    """Every method is collective."""

    def __init__(self, batches: Batches, spectra: Spectra) -> None:
        self._batches = batches
        self._spectra = spectra

    def rivals(self, priors: Sequence[SearchPrior]) -> tuple[Rival, ...]:
        """The best candidate of each prior, the winner first.

        Of priors that tie with the same size, it is the one whose own starts fit the working set best:
        they have the same freedom, and that set is far larger than the tuning set.
        """
        entries = [(prior, candidate) for prior in priors for candidate in self._entries(prior)]
        candidates = [candidate for _, candidate in entries]
        best = best_predictor(candidates)
        rivals: dict[SearchPrior, Rival] = {}
        equals: list[SearchPrior] = []
        for index in ranked(candidates):
            prior, candidate = entries[index]
            if prior in rivals:
                continue
            short = shortfall(candidate.losses, best.losses)
            rivals[prior] = Rival(prior, short.value, short.error, candidate.radius)
            least = next(iter(rivals.values())).radius
            if ties_with(candidate, best) and candidate.radius <= (1 + SAME_SIZE) * least:
                equals.append(prior)
        if len(equals) > 1:
            winner = min(equals, key=self._misfit)
            rivals = {winner: rivals[winner]} | rivals
        return tuple(rivals.values())

    def agreement(self, prior: SearchPrior) -> float:
        """The mean FSC between its kept starts; 0 unless there are two."""
        phases = self.average(prior)
        return 0.0 if phases is None else float(np.nan_to_num(shell_mean(phases.pair_fsc)))

    @staticmethod
    def announce(rivals: Sequence[Rival]) -> None:
        for rival in rivals:
            log.info(
                "With the prior '%s', the radius of gyration is %.4g, and the tuning set is predicted "
                "%.1f ± %.1f %% worse than at best.",
                rival.prior,
                rival.radius,
                100 * rival.shortfall,
                100 * rival.error,
            )
        if rivals:
            log.info("The search goes on with the prior '%s'.", rivals[0].prior)

    def average(self, prior: SearchPrior) -> Phases | None:
        """Of the starts that show the same body as the best one. None if all failed."""
        finished, candidates = self._batches.finished(prior), self._batches.candidates(prior)
        order = [k for k in ranked(candidates) if np.isfinite(finished[k].misfit)]
        if not order:
            return None
        order[1:] = [k for k in order[1:] if self._alike(candidates[order[0]], candidates[k])]
        misfits = np.array([start.misfit for start in finished])
        return average_starts(self._spectra, [start.density for start in finished], misfits, order)

    def alternative(self, prior: SearchPrior, others: Sequence[SearchPrior]) -> Density | None:
        """An unlike body that predicts the tuning set as well as the best one with `prior` does."""
        own = self._batches.candidates(prior)
        winner = own[ranked(own)[0]]
        rest = own + [each for other in others if other != prior for each in self._entries(other)]
        for candidate in (rest[index] for index in ranked(rest)):
            if challenges(candidate, winner) and not self._alike(winner, candidate):
                return candidate.estimate.density
        return None

    def _misfit(self, prior: SearchPrior) -> float:
        """Of its best start; infinite for a shape, which has had none."""
        finished = [] if prior == "shaped" else self._batches.finished(prior)
        return float(np.nanmin([np.inf, *(start.misfit for start in finished)]))

    def _entries(self, prior: SearchPrior) -> list[Candidate]:
        """Shaped starts are made only once their shape has won."""
        return [self._batches.shape] if prior == "shaped" else self._batches.candidates(prior)

    def _alike(self, one: Candidate, other: Candidate) -> bool:
        spectra = self._spectra
        fixed = spectra.of(one.estimate.density)
        moved = spectra.aligned(spectra.of(other.estimate.density), fixed)
        norm = np.sqrt(spectra.overlap(fixed, fixed) * spectra.overlap(moved, moved))
        return bool(spectra.overlap(fixed, moved) >= ALIKE * norm)
