"""The evidence for a map, gathered into findings."""

from collections.abc import Callable, Sequence

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.lattice import Lattice
from speden_hpc.observations.completeness import SampledShells, completeness_views
from speden_hpc.phasing.average_starts import Phases
from speden_hpc.reconstruction import Solved
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.cross_validation import Choice
from speden_hpc.refinement.fit_fill import filled_share
from speden_hpc.validation import verdict
from speden_hpc.validation.ball import gain_over_ball
from speden_hpc.validation.causes.diagnosis import diagnose
from speden_hpc.validation.causes.found_orientations import orientation_evidence
from speden_hpc.validation.evidence import Findings, PerfectMap, Shells, Start, Trial
from speden_hpc.validation.half_maps import HalfSets
from speden_hpc.validation.r_factors import Agreement, agreement_of
from speden_hpc.validation.resolution import (
    Signal,
    cone_resolutions,
    direction_warnings,
    estimated,
    outline_only,
    range_by_direction,
)
from speden_hpc.validation.shot_evidence import shown_rows

TILT_DIRECTIONS = ("along the axis", "across it", "in the missing wedge")
LEAST_CEILING = 0.1
"""Where even a perfect map would correlate less with the free set, that shell tests nothing."""


def validate(
    solved: Solved, halves: HalfSets, doubts: Sequence[str], explain: Callable[[], list[str]]
) -> Findings:
    """All but the pictures of the map and of the shots. Collective.

    `doubts` are warnings on the input, and `explain` gives more if the map is unreliable.
    """
    data, model, choice, phases = solved.data, solved.model, solved.choice, solved.phases
    about, sampled = data.about, data.completeness()
    work = _agreement(data.work, model, choice.tested or solved.final.estimate)
    free = None if choice.tested is None else _agreement(data.free, model, choice.tested)

    diagnosis = diagnose(solved, sampled, doubts)
    confirmations = verdict.phases_confirmed(phases, free, halves.fsc if halves.counts else None)
    checks = (*diagnosis.checks, verdict.predicts_free_set(free), *confirmations)
    if solved.joint_shortfall is not None:
        checks = (verdict.one_crystal(solved.joint_shortfall), *checks)
    is_reliable = all(check.passed for check in checks)
    negative = [] if is_reliable else explain()

    signal = _signal(data, sampled, phases, halves, free)
    resolution = estimated(signal)
    lengths = range_by_direction(signal, halves.by_direction)
    if diagnosis.voids_agreement or verdict.refutes(free):
        resolution, lengths = outline_only(resolution, about.size * (2 if diagnosis.is_cut else 1)), None

    rivals, over_ball = phases.rivals if phases else (), None
    if rivals and choice.tested is not None:
        over_ball = gain_over_ball(data, model, solved.settings, choice.tested)

    shown = shown_rows(solved)
    return Findings(
        verdict="reliable" if is_reliable else "unreliable",
        checks=checks,
        warnings=(*diagnosis.causes, *negative, *diagnosis.cautions, *direction_warnings(lengths)),
        resolution=resolution.length,
        resolution_criterion=resolution.criterion,
        resolution_range=lengths,
        resolution_by_direction=(
            lengths
            and dict(zip(TILT_DIRECTIONS, cone_resolutions(signal, halves.by_tilt_axes), strict=False))
        )
        or None,
        data_resolution=1 / about.s_max,
        unit=about.unit,
        r_work=work.r_factor,
        r_free=free.r_factor if free else None,
        free_likelihood=free.likelihood if free else None,
        perfect=_perfect_map(work, free),
        held_out="nothing" if free is None else data.split.phrase,
        shells=Shells(
            s=signal.s,
            coverage=sampled.by_shell,
            r_work=work.r_by_shell,
            r_free=np.full(data.shells, np.nan) if free is None else free.r_by_shell,
            r_noise=work.perfect.r_by_shell if work.perfect else None,
            r_free_noise=free.perfect.r_by_shell if free and free.perfect else None,
            prtf=phases.prtf if phases else None,
            fsc=halves.fsc,
            fsc_corrected=halves.corrected,
            starts_fsc=signal.starts_fsc,
            free_correlation=signal.free_correlation,
            expected_fsc=resolution.curve,
        ),
        half_set_note=halves.note,
        starts=_starts(phases),
        trials=_trials(choice, model.lattice),
        convergence=solved.final.costs,
        scales=shown.scales,
        sections=(),
        projections=(),
        coverage=completeness_views(
            data.team, data.observations.vectors, about.size, about.s_max, about.flat, about.friedel
        ),
        shot_fits=(),
        open_modes=diagnosis.open_modes,
        prior=phases.prior if phases else None,
        orientation=orientation_evidence(solved.orientations, shown),
        rivals=rivals,
        is_ambiguous=phases is not None and phases.alternative is not None,
        gain_over_ball=over_ball,
        filled_share=filled_share(data, model, solved.final.estimate),
    )


def _agreement(data: Dataset, model: DensityModel, estimate: Estimate) -> Agreement:
    observations = data.pooled()
    calculated = estimate.intensities(model.sampler(data.team, observations.vectors))
    return agreement_of(data.team, observations, calculated, data.profile, data.about, data.shells)


def _signal(
    data: Dataset, sampled: SampledShells, phases: Phases | None, halves: HalfSets, free: Agreement | None
) -> Signal:
    about = data.about
    voxels = np.where(sampled.measured, sampled.measured, np.nan)
    return Signal(
        s=(np.arange(data.shells) + 0.5) * about.s_max / data.shells,
        s_max=about.s_max,
        starts_fsc=phases.starts_fsc if phases else None,
        half_fsc=halves.corrected if halves.counts else None,
        free_correlation=_share_of_ceiling(free) if free else None,
        free_slope=1.0 if free is None else free.speckle.slope_at_most,
        photons=data.profile.sums(about.s_max, data.shells) / voxels if about.counts else None,
        completeness=sampled.by_shell,
        kind="crystal" if phases and phases.prior == "crystal" else "pattern" if about.flat else "shots",
    )


def _share_of_ceiling(free: Agreement) -> Array:
    if free.perfect is None:
        return free.correlation_by_shell
    ceiling = free.perfect.correlation_by_shell
    return np.minimum(free.correlation_by_shell / np.where(ceiling > LEAST_CEILING, ceiling, np.nan), 1)


def _perfect_map(work: Agreement, free: Agreement | None) -> PerfectMap | None:
    if work.perfect is None:
        return None
    if free is None or free.perfect is None:
        return PerfectMap(work.perfect.r_factor, None, None)
    return PerfectMap(work.perfect.r_factor, free.perfect.r_factor, free.perfect.likelihood)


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
