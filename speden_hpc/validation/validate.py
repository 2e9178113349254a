"""The evidence for a map, gathered into findings."""

import numpy as np

from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import profiles
from speden_hpc.observations.completeness import completeness_views
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.average_starts import Phases
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.cross_validation import Choice
from speden_hpc.refinement.refine import Refined
from speden_hpc.validation import verdict
from speden_hpc.validation.causes.beamstop import beamstop_checks, beamstop_warnings, open_modes_of
from speden_hpc.validation.causes.symmetry import symmetry_checks
from speden_hpc.validation.evidence import Findings, Shells, Start, Trial
from speden_hpc.validation.half_maps import HalfSets
from speden_hpc.validation.r_factors import Agreement, agreement_of


def validate(
    data: Dataset,
    model: DensityModel,
    phases: Phases | None,
    choice: Choice,
    final: Refined,
    halves: HalfSets,
) -> Findings:
    """All but the pictures of the map and of the shots. Collective."""
    about, team = data.about, data.team
    work = _agreement(data.work, model, choice.tested or final.estimate)
    free = None if choice.tested is None else _agreement(data.free, model, choice.tested)
    sampled = data.completeness()
    half_fsc = halves.fsc if halves.counts else None
    inner, outer = data.profile.falling(np.array([0, about.s_max]))
    modes = open_modes_of(data, model.lattice, final.estimate.density)
    prior = None if phases is None else phases.prior
    checks = (
        *verdict.phases_confirmed(phases, free, half_fsc),
        verdict.predicts_free_set(free),
        verdict.fits_in_box(share_at_walls(team, model.lattice, final.estimate.density)),
        verdict.falls_with_angle(float(inner / outer)),
        verdict.is_complete_enough(sampled.overall),
        *symmetry_checks(data.symmetry),
        *beamstop_checks(modes, about.flat, prior),
    )
    s = (np.arange(data.shells) + 0.5) * about.s_max / data.shells
    prtf = None if phases is None else phases.prtf
    photons = data.profile.sums(about.s_max, len(s)) / np.where(sampled.measured, sampled.measured, np.nan)
    resolution, criterion = verdict.resolution_of(
        s, about.s_max, prtf, half_fsc, photons if about.counts else None
    )
    r_free = np.full(data.shells, np.nan) if free is None else free.r_by_shell
    return Findings(
        verdict="reliable" if all(check.passed for check in checks) else "unreliable",
        checks=checks,
        resolution=resolution,
        resolution_criterion=criterion,
        data_resolution=1 / about.s_max,
        unit=about.unit,
        r_work=work.r_factor,
        r_free=None if free is None else free.r_factor,
        free_likelihood=None if free is None else free.likelihood,
        held_out="nothing" if free is None else data.free_set.phrase,
        shells=Shells(s, sampled.by_shell, work.r_by_shell, r_free, work.r_noise_by_shell, prtf, halves.fsc),
        half_set_note=halves.note,
        starts=_starts(phases),
        trials=_trials(choice, model.lattice),
        convergence=final.costs,
        scales=data.parameters.scales,
        sections=(),
        projections=(),
        coverage=completeness_views(
            team, data.observations.vectors, about.size, about.s_max, about.flat, about.friedel
        ),
        shot_fits=(),
        warnings=beamstop_warnings(modes),
        open_modes=modes,
        prior=prior,
    )


def share_at_walls(team: Team, lattice: Lattice, density: Density) -> float:
    """Of the squared density, in the box's outermost planes. Squaring discounts the noise."""
    lines = profiles(team, lattice, density**2)
    total = lines[0].sum()
    return float(sum(lines[axis][[0, -1]].sum() for axis in lattice.axes) / total) if total > 0 else 0.0


def _agreement(data: Dataset, model: DensityModel, estimate: Estimate) -> Agreement:
    about = data.about
    observations = data.pooled()
    calculated = estimate.intensities(model.sampler(data.team, observations.vectors))
    return agreement_of(
        data.team,
        observations,
        calculated,
        data.profile,
        size=about.size,
        s_max=about.s_max,
        shells=data.shells,
        counts=about.counts,
        friedel=about.friedel,
    )


def _starts(phases: Phases | None) -> tuple[Start, ...]:
    if phases is None:
        return ()
    return tuple(map(Start, phases.misfits.tolist(), phases.agreements.tolist(), phases.kept.tolist()))


def _trials(choice: Choice, lattice: Lattice) -> tuple[Trial, ...]:
    return tuple(
        Trial(
            lattice.b_factor - trial.hyperparameters.b_factor,
            trial.hyperparameters.regularisation,
            trial.work,
            trial.free,
            index == choice.best,
            trial.hyperparameters.coherence_width,
        )
        for index, trial in enumerate(choice.trials)
    )
