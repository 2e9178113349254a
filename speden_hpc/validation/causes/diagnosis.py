"""Every cause is looked for, and those that are found are put in order, the most telling first."""

from collections.abc import Sequence
from dataclasses import dataclass

from speden_hpc.observations.completeness import SampledShells
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.reconstruction import Solved
from speden_hpc.validation.causes.beamstop import beamstop_checks, beamstop_warnings, open_modes_of
from speden_hpc.validation.causes.centre import centre_checks
from speden_hpc.validation.causes.found_orientations import (
    MOST_BY_RUN,
    orientation_checks,
    run_check,
    share_by_run,
)
from speden_hpc.validation.causes.frames import copies_check, outweighing_check
from speden_hpc.validation.causes.misfit import (
    ball_check,
    is_largely_still,
    misfit_warnings,
    shots_check,
    still_check,
)
from speden_hpc.validation.causes.no_particle import falls_with_angle
from speden_hpc.validation.causes.size import size_checks
from speden_hpc.validation.causes.symmetry import symmetry_checks
from speden_hpc.validation.causes.views import missing_view_warnings, views_check
from speden_hpc.validation.evidence import Check
from speden_hpc.validation.misfit import ShotMisfit, shot_misfit
from speden_hpc.validation.sampled_shots import sample_of


@dataclass(frozen=True)
class Diagnosis:
    checks: tuple[Check, ...]
    causes: tuple[str, ...]
    """Warnings that name a fault of the input."""
    symptoms: tuple[str, ...]
    """Those that the fit gives, which a wrong map may do for any reason."""
    cautions: tuple[str, ...]
    """Warnings that a sound map may have too."""
    voids_agreement: bool
    """Whether starts and halves may agree on something wrong."""
    is_cut: bool
    """Whether the particle is larger than the size that was given."""
    open_modes: int
    misfit: ShotMisfit | None


def diagnose(solved: Solved, sampled: SampledShells, doubts: Sequence[str]) -> Diagnosis:
    """`doubts` are the warnings that the input alone gave. Collective."""
    data, lattice, density = solved.data, solved.model.lattice, solved.final.estimate.density
    about, phases = data.about, solved.phases
    modes = open_modes_of(data, lattice, density)
    of_speckles, of_box = size_checks(data.team, solved.shots, about.size, lattice, density)
    # These hold whatever the map is. A wrong map can fail the later ones for any reason.
    of_input = [falls_with_angle(data, solved.fit.flaws.background)]
    of_fit, misfit = orientation_checks(solved.orientations), None
    if (sample := sample_of(solved)) is not None:
        table, tested = solved.fit.table, solved.choice.tested
        of_input += [copies_check(sample, table), outweighing_check(sample, table)]
        misfit = None if tested is None else shot_misfit(solved, sample, tested)
        if share_by_run(sample, ShotTable()) <= MOST_BY_RUN:  # unlike the views of a tilt series
            of_fit[:0] = [run_check(share_by_run(sample, table))] * (table.orientations is not None)
            of_fit[:0] = [still_check(misfit)] if misfit else []
        if misfit is not None:
            of_fit.append(shots_check(misfit))
            of_box.append(ball_check(misfit))
    of_input += [views_check(sampled, about.flat), *symmetry_checks(data.symmetry), *of_speckles]
    if (shots := solved.shots) is not None and shots.layout == "pattern" and about.friedel:
        of_input += data.team.on_root(lambda: centre_checks(shots, about.size))
    symptoms = _warnings(of_fit)
    if misfit is not None:
        of_misfit = misfit_warnings(misfit)
        symptoms = symptoms + of_misfit if is_largely_still(misfit) else of_misfit + symptoms
    shared = [*of_input, *of_fit, *of_box]
    return Diagnosis(
        checks=(*shared, *beamstop_checks(modes, about.flat, phases.prior if phases else None)),
        causes=(*_warnings(of_input), *doubts),
        symptoms=(*symptoms, *_warnings(of_box)),
        cautions=(*missing_view_warnings(data, sampled), *beamstop_warnings(modes)),
        voids_agreement=bool(_warnings(shared)),
        is_cut=bool(_warnings([*of_speckles, of_box[0]])),
        open_modes=modes,
        misfit=misfit,
    )


def _warnings(checks: Sequence[Check]) -> list[str]:
    return [check.warning for check in checks if not check.passed]
