"""What a contest makes of candidates whose scores are given."""

from types import SimpleNamespace

import numpy as np

from speden_hpc.model.estimate import Estimate
from speden_hpc.model.real_space import gyration_radius
from speden_hpc.optimise.improve import Losses
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.contest import Contest
from speden_hpc.phasing.multistart import spectra_of
from speden_hpc.phasing.single_start import FinishedStart
from speden_hpc.refinement.ranking import Candidate
from tests.support import volumes

MISFITS = {"atoms": 0.1, "solid": 0.11}


def contest_between(**by_prior):
    """Each start is a body, and how much worse than the others it predicts the free set."""
    data, model, _ = volumes.volume_problem(Team(), volumes.intensity(volumes.VIRUS))
    rng = np.random.default_rng(0)

    def candidate(body, worse):
        density = np.roll(volumes.on_lattice(Team(), model, body), rng.integers(-1, 2), 0)
        noise = 0.05 * rng.normal(size=40)
        losses = Losses(1 + worse + noise - noise.mean(), np.ones(40))
        return Candidate(Estimate(density, 0), losses, 1.0, gyration_radius(Team(), model.lattice, density))

    candidates = {prior: [candidate(*start) for start in starts] for prior, starts in by_prior.items()}
    batches = SimpleNamespace(
        candidates=candidates.get,
        finished=lambda prior: [
            FinishedStart(each.estimate.density, MISFITS[prior]) for each in candidates[prior]
        ],
    )
    return Contest(batches, spectra_of(data, model)), candidates


def test_a_shell_that_ties_with_the_full_body_loses_by_its_size_and_is_the_alternative():
    contest, candidates = contest_between(atoms=[(volumes.SHELL, 0)], solid=[(volumes.VIRUS, 0.005)] * 2)
    assert [rival.prior for rival in contest.rivals(["atoms", "solid"])] == ["solid", "atoms"]
    assert contest.alternative("solid", ["atoms"]) is candidates["atoms"][0].estimate.density


def test_of_priors_that_tie_with_one_body_that_whose_starts_fit_best_goes_on():
    other = (*volumes.VIRUS[:1], ((0, 0, 0), 1.5, 0.3))
    contest, candidates = contest_between(
        atoms=[(volumes.VIRUS, 0)] * 2, solid=[(volumes.VIRUS, 0), (other, 0)]
    )
    assert candidates["solid"][1].radius < candidates["atoms"][0].radius
    assert contest.rivals(["atoms", "solid"])[0].prior == "atoms"


def test_neither_a_copy_nor_a_clear_loser_is_an_alternative():
    contest, _ = contest_between(
        atoms=[(volumes.VIRUS, 0), (volumes.DUMBBELL, 0.2)], solid=[(volumes.VIRUS, 0.005)]
    )
    assert contest.alternative("solid", ["atoms"]) is None


def test_only_starts_that_show_the_winners_body_are_averaged():
    bodies = volumes.SHELL, volumes.VIRUS, volumes.SHELL
    contest, _ = contest_between(solid=[(body, 0) for body in bodies])
    assert contest.average("solid").kept.tolist() == [False, True, False]
