"""Every cause is looked for, and those that are found are put in order, the most telling first."""

from collections.abc import Sequence
from dataclasses import dataclass

from speden_hpc.observations.completeness import SampledShells
from speden_hpc.reconstruction import Solved
from speden_hpc.validation.causes.beamstop import beamstop_checks, beamstop_warnings, open_modes_of
from speden_hpc.validation.causes.centre import centre_checks
from speden_hpc.validation.causes.found_orientations import orientation_checks
from speden_hpc.validation.causes.no_particle import falls_with_angle
from speden_hpc.validation.causes.residuals import (
    background_checks,
    detector_warnings,
    misfit_checks,
    residuals_of,
)
from speden_hpc.validation.causes.size import size_checks
from speden_hpc.validation.causes.symmetry import symmetry_checks
from speden_hpc.validation.causes.views import missing_view_warnings, views_check
from speden_hpc.validation.evidence import Check


@dataclass(frozen=True)
class Diagnosis:
    checks: tuple[Check, ...]
    causes: tuple[str, ...]
    """Warnings that name what went wrong."""
    cautions: tuple[str, ...]
    """Warnings that a sound map may have too."""
    voids_agreement: bool
    """Whether starts and halves may agree on something wrong."""
    is_cut: bool
    """Whether the particle is larger than the size that was given."""
    open_modes: int


def diagnose(solved: Solved, sampled: SampledShells, doubts: Sequence[str]) -> Diagnosis:
    """`doubts` are the warnings that the input alone gave. Collective."""
    data, lattice, density = solved.data, solved.model.lattice, solved.final.estimate.density
    about, phases = data.about, solved.phases
    modes = open_modes_of(data, lattice, density)
    residuals = residuals_of(solved)
    of_size = size_checks(data.team, solved.shots, about.size, lattice, density)
    # These hold whatever the map is. A wrong map can fail the later ones for any reason.
    of_input = [
        falls_with_angle(data, solved.fit.flaws.background),
        views_check(sampled, about.flat),
        *symmetry_checks(data.symmetry),
    ]
    if (shots := solved.shots) is not None and shots.layout == "pattern" and about.friedel:
        of_input += data.team.on_root(lambda: centre_checks(shots, about.size))
    of_input += background_checks(residuals, solved.settings)
    of_map = [*orientation_checks(solved.orientations), *misfit_checks(residuals), *of_size]
    of_beamstop = beamstop_checks(modes, about.flat, phases.prior if phases else None)
    causes = [
        *_warnings(of_input),
        *doubts,
        *_warnings(of_map),
        *detector_warnings(residuals),
    ]
    return Diagnosis(
        checks=(*of_input, *of_map, *of_beamstop),
        causes=tuple(dict.fromkeys(causes)),
        cautions=(*missing_view_warnings(data, sampled), *beamstop_warnings(modes)),
        voids_agreement=bool(_warnings([*of_input, *of_map])),
        is_cut=bool(_warnings(of_size)),
        open_modes=modes,
    )


def _warnings(checks: Sequence[Check]) -> list[str]:
    return [check.warning for check in checks if not check.passed]
