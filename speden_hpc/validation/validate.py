"""Validation: the evidence for a map, gathered into findings."""

from collections.abc import Sequence

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Density
from speden_hpc.model.real_space import profiles
from speden_hpc.observations.completeness import Coverage, coverage_of, coverage_views
from speden_hpc.observations.observations import FREE, WORK, Observations
from speden_hpc.phasing.multistart import WAVE, Found, search, settles, spectra_of
from speden_hpc.priors.priors import Knowledge
from speden_hpc.reduction.dataset import Problem, intensities
from speden_hpc.refinement.cross_validation import refined
from speden_hpc.refinement.refine import Recipe, as_smeared
from speden_hpc.runtime.store import Journal
from speden_hpc.validation import verdict
from speden_hpc.validation.evidence import Findings, Shells, Start, Trial
from speden_hpc.validation.r_factors import Agreement, agreement_of

HALF_COVERAGE = 0.9
"""Halves are phased apart if each covers this share of what the whole does."""
FEWEST_FOR_HALVES = 20


def coverage(problem: Problem, observations: Observations) -> Coverage:
    about = problem.about
    return coverage_of(
        problem.team, observations.vectors, about.size, about.limit, problem.shells, about.flat
    )


def half_fsc(
    problem: Problem, searched: Problem, found: Found | None, recipe: Recipe, journal: Journal
) -> Array | None:
    """Between two halves of the shots, each searched and refined from nothing; None if they are too few.

    `searched` is the problem as the last search saw it.
    """
    wanted, observations = problem.settings.validation.halves, problem.observations
    halves = [observations.subset == half for half in WORK]
    if (
        found is None
        or wanted is False
        or problem.about.shots < 2
        or not all(problem.team.any(h.any()) for h in halves)
    ):
        return None
    if wanted is None:
        whole = coverage(problem, observations).overall
        least = min(coverage(problem, observations.where(half)).overall for half in halves)
        if problem.about.shots < FEWEST_FOR_HALVES or least < HALF_COVERAGE * whole:
            return None
    budget, maps = (
        min(problem.settings.search.starts, 2 if settles(found.pair_fsc, 2) else WAVE),
        [],
    )
    for half in WORK:
        name = f"half {half + 1}"
        start = search(searched, (half,), journal, name, budget).density
        maps.append(refined(problem, Knowledge(), (half,), start, recipe, journal, name))
    spectra = spectra_of(problem)
    one, other = (spectra.of(density) for density in maps)
    return spectra.correlation(spectra.aligned(one, other), other)


def assess(
    problem: Problem, found: Found | None, recipe: Recipe, density: Density, fsc: Array | None,
    journal: Journal, warnings: Sequence[str],
) -> Findings:  # fmt: skip
    """All but the pictures of the map and of the shots. Collective."""
    about, team = problem.about, problem.team
    tested = journal.volumes.get("trial/best")
    work = _agreement(problem, problem.subset(*WORK), density if tested is None else tested, recipe)
    free = None if tested is None else _agreement(problem, problem.subset(FREE), tested, recipe)
    assert work is not None
    s = (np.arange(problem.shells) + 0.5) * about.limit / problem.shells
    checks = [verdict.predicts_held_out(free), verdict.fits_in_box(_at_walls(problem, density))]
    inner, outer = problem.profile.falling(np.array([0, about.limit]))
    checks.append(verdict.falls_with_angle(float(inner / outer)))
    starts: tuple[Start, ...] = ()
    if found is None:
        checks.insert(0, verdict.needs_no_search(free))
    else:
        checks.insert(0, verdict.starts_agree(found.pair_fsc, int(found.kept.sum()), len(found.kept), fsc))
        starts = tuple(map(Start, found.misfits.tolist(), found.agreements.tolist(), found.kept.tolist()))
    prtf = None if found is None else found.prtf
    covered = coverage(problem, problem.observations)
    checks.append(verdict.covers_enough(covered.overall))
    photons = problem.profile.sums(about.limit, len(s)) / np.where(covered.measured, covered.measured, np.nan)
    resolution, criterion = verdict.resolution_of(
        s, about.limit, prtf, fsc, photons if about.counts else None
    )
    r_free = np.full(problem.shells, np.nan) if free is None else free.r_by_shell
    return Findings(
        verdict="reliable" if all(check.passed for check in checks) else "unreliable",
        checks=tuple(checks),
        resolution=resolution,
        resolution_criterion=criterion,
        data_resolution=1 / about.limit,
        unit=about.unit,
        r_work=work.r_factor,
        r_free=None if free is None else free.r_factor,
        free_likelihood=None if free is None else free.likelihood,
        held_out="nothing" if free is None else problem.holdout.phrase,
        shells=Shells(s, covered.by_shell, work.r_by_shell, r_free, work.r_noise_by_shell, prtf, fsc),
        starts=starts,
        trials=_trials(problem, journal),
        convergence=tuple(journal.record["final/costs"]),
        scales=problem.scales,
        sections=(),
        projections=(),
        coverage=coverage_views(team, problem.observations.vectors, about.size, about.limit, about.flat),
        shot_fits=(),
        warnings=tuple(warnings),
    )


def _agreement(
    problem: Problem, observations: Observations, density: Density, recipe: Recipe
) -> Agreement | None:
    about, sampler = problem.about, problem.sampler(observations)
    filled = observations.signal - as_smeared(problem, observations, sampler, density, recipe).signal
    model = intensities(sampler, density, recipe.b_factor) + filled
    del sampler
    return agreement_of(
        problem.team, observations, model, problem.profile, size=about.size, limit=about.limit,
        shells=problem.shells, counts=about.counts,
    )  # fmt: skip


def _at_walls(problem: Problem, density: Density) -> float:
    """The share of the squared density in the box's outermost planes; squaring discounts the noise."""
    lines = profiles(problem.team, problem.lattice, density**2)
    total = lines[0].sum()
    return (
        float(sum(lines[axis][[0, -1]].sum() for axis in problem.lattice.axes) / total) if total > 0 else 0.0
    )


def _trials(problem: Problem, journal: Journal) -> tuple[Trial, ...]:
    trials: list[Trial] = []
    while (trial := journal.record.get(f"trial/{len(trials)}")) is not None:
        blur, chosen = (
            problem.lattice.b_factor - trial["b_factor"],
            journal.record["trial/number"] == len(trials),
        )
        trials.append(
            Trial(
                blur, trial["smoothness"], tuple(trial["work"]), tuple(trial["free"]), chosen, trial["smear"]
            )
        )
    return tuple(trials)
