"""The evidence for a map, gathered into findings."""

from collections.abc import Callable, Sequence

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Lattice
from speden_hpc.observations.completeness import completeness_views
from speden_hpc.optimise.improve import Shortfall
from speden_hpc.phasing.average_starts import Phases
from speden_hpc.reconstruction import Solved
from speden_hpc.refinement.cross_validation import Choice
from speden_hpc.refinement.fit_fill import filled_share
from speden_hpc.validation import verdict
from speden_hpc.validation.ball import gain_over_ball
from speden_hpc.validation.causes.diagnosis import diagnose
from speden_hpc.validation.causes.found_orientations import orientation_evidence
from speden_hpc.validation.curves import Curves, curves_of
from speden_hpc.validation.evidence import Check, Findings, PerfectMap, Start, Trial
from speden_hpc.validation.half_maps import HalfSets, curve_spectra
from speden_hpc.validation.r_factors import Agreement
from speden_hpc.validation.resolution import (
    Resolution,
    cone_resolutions,
    direction_warnings,
    estimated,
    in_the_worst_direction,
    outline_only,
    range_by_direction,
)
from speden_hpc.validation.shot_evidence import shown_rows

TILT_DIRECTIONS = ("along the axis", "across it", "in the missing wedge")


def validate(
    solved: Solved, halves: HalfSets, doubts: Sequence[str], explain: Callable[[], list[str]]
) -> Findings:
    """All but the pictures of the map and of the shots. Collective.

    `doubts` are warnings on the input, and `explain` gives more if the map is unreliable.
    """
    data, model, choice, phases = solved.data, solved.model, solved.choice, solved.phases
    about, curves = data.about, curves_of(solved, halves)
    work, free, signal = curves.work, curves.free, curves.signal
    rivals, over_ball = phases.rivals if phases else (), None
    if rivals and choice.tested is not None:
        over_ball = gain_over_ball(data, model, solved.settings, choice.tested)

    diagnosis, resolution = diagnose(solved, curves.sampled, doubts), estimated(signal)
    lengths = range_by_direction(signal, halves.by_direction)
    if solved.orientations is not None:
        resolution = in_the_worst_direction(resolution, lengths)
    checks = (*diagnosis.checks, *_confirmations(solved, halves, curves, resolution, over_ball))
    failures = [check.warning for check in checks if not check.passed]
    if diagnosis.voids_agreement or verdict.refutes(free):
        resolution, lengths = outline_only(resolution, about.size * (2 if diagnosis.is_cut else 1)), None
    causes = [*diagnosis.causes, *(explain() if failures else ())]
    warnings = [*causes, *diagnosis.symptoms, *failures, *diagnosis.cautions]

    shown, by_tilt = shown_rows(solved), cone_resolutions(signal, halves.by_tilt_axes) if lengths else []
    return Findings(
        verdict="unreliable" if failures else "reliable",
        checks=checks,
        warnings=tuple(dict.fromkeys([*warnings, *direction_warnings(lengths)])),
        resolution=resolution.length,
        resolution_criterion=resolution.criterion,
        resolution_limits=resolution.limits,
        resolution_range=lengths,
        resolution_by_direction=dict(zip(TILT_DIRECTIONS, by_tilt, strict=False)) or None,
        data_resolution=1 / about.s_max,
        unit=about.unit,
        r_work=work.r_factor,
        r_free=free.r_factor if free else None,
        free_likelihood=free.likelihood if free else None,
        perfect=_perfect_map(work, free),
        held_out="nothing" if free is None else data.split.phrase,
        shells=curves.shells,
        halves=halves.halves.by,
        half_set_note=halves.halves.note,
        cc_half=curves.cc_half,
        r_split=curves.r_split,
        misfit=diagnosis.misfit,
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


def _confirmations(
    solved: Solved, halves: HalfSets, curves: Curves, resolution: Resolution, over_ball: Shortfall | None
) -> list[Check]:
    """The checks that need no cause, in the order in which their failures explain each other."""
    about, phases = solved.data.about, solved.phases
    reach = 1 / (resolution.length * about.s_max)
    checks = [] if solved.joint_shortfall is None else [verdict.one_crystal(solved.joint_shortfall)]
    checks.append(verdict.predicts_free_set(curves.free, about.layout, curves.signal.free_correlation))
    checks += [] if over_ball is None else [verdict.beats_a_ball(over_ball)]
    if phases is not None:
        searched_apart = curves.signal.half_fsc if halves.halves.by == "shots" else None
        are_few = about.layout == "frames" and halves.halves.by == "photons"
        has_holes = are_few and curves.sampled.overall < verdict.NEARLY_COMPLETE
        checks.append(verdict.starts_agree(solved.led_by or phases, reach, searched_apart, has_holes))
        if phases.rivals or phases.alternative is not None:
            checks.append(verdict.one_body_wins(_fsc_with_alternative(solved, curves.signal.s)))
    elif curves.signal.map_fsc is not None:
        checks.append(verdict.halves_confirm_phases(curves.signal.map_fsc, reach))
    else:
        checks.append(verdict.fit_confirms_phases(curves.free))
    detail = verdict.shows_detail(resolution, about.size, about.s_max, halves.counts)
    return [detail, *checks] if resolution.limits.get("photons") == resolution.length else [*checks, detail]


def _fsc_with_alternative(solved: Solved, s: Array) -> Array | None:
    """In the shells that make the outline."""
    if solved.phases is None or solved.phases.alternative is None:
        return None
    spectra = curve_spectra(solved.data, solved.model)
    own = spectra.of(solved.final.estimate.density)
    fsc = spectra.correlation(spectra.aligned(spectra.of(solved.phases.alternative), own), own)
    return fsc[solved.data.about.size * s <= verdict.FEWEST_ELEMENTS]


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
