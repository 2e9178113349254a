"""What the place of a misfit says of its cause, and whether a rival with no particle does as well.

Measured data always have some misfit, so most of it only warns. What it does to the map shows in the half
maps and the free set, which limit the resolution.
"""

from speden_hpc.validation.evidence import Check
from speden_hpc.validation.misfit import SECTORS, Share, ShotMisfit

STANDARD_ERRORS = 4.0
ERRORS_IF_STILL = 3.0
"""For the warning alone. It is one figure and not the worst of many, and no other check sees this fault."""
MOST_BY_STILL, MOST_LEFT_STILL = 0.5, 0.25
"""Of what the map explains."""
MOST_MISFITTING = 0.3
NOTABLE, NOTABLE_IF_STILL, NOTABLE_DEFICIT = 0.25, 0.015, 0.15
"""Sound training runs stayed under these, where they were significant."""
JUNK_ADVICE = "Choose single hits with data.shots, or give --set shots.junk=true --set orient.refine=true."
BACKGROUND_ADVICE = (
    "Leave shots.background and shots.cycles at their defaults, give data.background, or mask the place "
    "that `speden inspect` shows."
)


def still_check(misfit: ShotMisfit) -> Check:
    """For views that do not change through a run. Stray light is still, whether or not the map has taken it
    for the particle."""
    by_map, by_still, left = max(misfit.explained.value, 0), misfit.explained_by_still, misfit.still
    passed = not any(
        share.exceeds(max(most * by_map, NOTABLE_IF_STILL), STANDARD_ERRORS)
        for share, most in ((by_still, MOST_BY_STILL), (left, MOST_LEFT_STILL))
    )
    finding = (
        f"The map explains a variance of {by_map:.2f} in the free set. A pattern that stays on the detector "
        f"explains {max(by_still.value, 0):.2f} in its place, and {max(left.value, 0):.2f} beside it; beyond "
        f"chance, {100 * MOST_BY_STILL:.0f} % and {100 * MOST_LEFT_STILL:.0f} % as much are allowed."
    )
    if not passed:
        finding = f"A background is left unfitted, or is taken for the particle. {finding}"
    return Check("The pattern turns with the particle", passed, finding, BACKGROUND_ADVICE, by_still.value)


def is_largely_still(misfit: ShotMisfit) -> bool:
    """A wrong map leaves a little that is still, whatever has made it wrong."""
    return max(misfit.still.value, misfit.explained_by_still.value) > MOST_LEFT_STILL * misfit.overall.value


def ball_check(misfit: ShotMisfit) -> Check:
    """A tie passes, since the particle may be one."""
    gain = misfit.explained
    passed = not Share(-gain.value, gain.error).exceeds(NOTABLE_IF_STILL, STANDARD_ERRORS)
    finding = (
        f"Beyond a round pattern, the map explains a variance of {gain.value:.2f} ± {gain.error:.2f} in the "
        "free set; it must not be clearly under zero."
    )
    advice = "The detail in the map is not measured. Check the orientations, or add shots."
    return Check("A round pattern fits no better", passed, finding, advice, gain.value)


def shots_check(misfit: ShotMisfit) -> Check:
    passed = misfit.misfitting <= MOST_MISFITTING
    finding = (
        f"{100 * misfit.misfitting:.0f} % of the shots that were used fit far worse than the rest; "
        f"a perfect map leaves 0 %, and {100 * MOST_MISFITTING:.0f} % is allowed."
    )
    finding = finding if passed else f"The shots are largely junk, or wrongly oriented. {finding}"
    return Check("The shots show one particle", passed, finding, JUNK_ADVICE, misfit.misfitting)


def misfit_warnings(misfit: ShotMisfit) -> list[str]:
    """A fault in one place spoils the map for all others, so the narrowest comes first. Stray light too has a
    place and a time, which are not named."""
    sector, run = (_clearest(shares) for shares in (misfit.by_place, misfit.by_run))
    warnings, is_still = [], misfit.still.exceeds(NOTABLE_IF_STILL, STANDARD_ERRORS)
    is_local = not (is_still and is_largely_still(misfit))
    if is_local and (place := misfit.by_place[sector]).exceeds(NOTABLE, STANDARD_ERRORS):
        warnings.append(
            f"One part of the detector fits worse than the rest, by a variance of {place.value:.2f}. It lies "
            f"{sector * 360 // SECTORS}° from +x towards +y.\nCheck the geometry of its panels, or mask it."
        )
    if is_local and (part := misfit.by_run[run]).exceeds(NOTABLE, STANDARD_ERRORS):
        warnings.append(
            f"Part {run + 1} of {len(misfit.by_run)} of the shots fits worse than the rest, by a variance of "
            f"{part.value:.2f}.\nCheck its geometry and sample, or leave it out with data.shots."
        )
    if misfit.overall.exceeds(max(NOTABLE, 2 * misfit.explained.value), STANDARD_ERRORS):
        warnings.append(
            "The map leaves most of the shots' speckle unexplained: they may be junk, or wrongly oriented.\n"
            + JUNK_ADVICE
        )
    elif (deficit := misfit.bright_deficit).exceeds(NOTABLE_DEFICIT, STANDARD_ERRORS):
        warnings.append(
            f"The detector seems not linear: its brightest pixels lack {100 * deficit.value:.0f} % of their "
            "photons.\nCorrect the frames, or leave those pixels out with --mask."
        )
    if misfit.still.exceeds(NOTABLE_IF_STILL, ERRORS_IF_STILL):
        warnings.append(
            f"A background or bad pixels are left unfitted: a misfit with a variance of "
            f"{misfit.still.value:.2f} stays on the detector.\n{BACKGROUND_ADVICE}",
        )
    return warnings


def _clearest(shares: tuple[Share, ...]) -> int:
    return max(range(len(shares)), key=lambda k: shares[k].value - STANDARD_ERRORS * shares[k].error)
