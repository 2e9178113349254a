"""What the place of a misfit says of its cause, and whether a rival with no particle does as well.

Measured data always have some misfit, so most of it only warns. What it does to the map shows in the half
maps and the free set, which limit the resolution.
"""

from speden_hpc.validation.evidence import Check
from speden_hpc.validation.misfit import SECTORS, Share, ShotMisfit

STANDARD_ERRORS = 4.0
MOST_BY_STILL = 0.5
"""Of what the map explains."""
MOST_MISFITTING = 0.3
NOTABLE, NOTABLE_IF_STILL, NOTABLE_DEFICIT = 0.25, 0.015, 0.15
"""Sound training runs stayed under these, where they were significant."""
BACKGROUND_ADVICE = (
    "Leave shots.background and shots.cycles at their defaults, give data.background, or mask the place "
    "that `speden inspect` shows."
)


def still_check(misfit: ShotMisfit) -> Check:
    """For views that do not change through a run. Stray light that passes for the particle is still."""
    by_map, by_still = misfit.explained.value, misfit.explained_by_still
    passed = not by_still.exceeds(max(MOST_BY_STILL * by_map, NOTABLE_IF_STILL), STANDARD_ERRORS)
    finding = (
        f"A pattern that stays on the detector explains a variance of {max(by_still.value, 0):.2f} in the "
        f"free set, and the map {max(by_map, 0):.2f}; half as much is allowed, or what may be chance."
    )
    if not passed:
        finding = f"A background is left unfitted, or is taken for the particle. {finding}"
    return Check("The pattern turns with the particle", passed, finding, BACKGROUND_ADVICE, by_still.value)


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
    advice = "Choose single hits with data.shots, or give --set shots.junk=true --set orient.refine=true."
    return Check("The shots show one particle", passed, finding, advice, misfit.misfitting)


def misfit_warnings(misfit: ShotMisfit) -> list[str]:
    """The clearest first."""
    sector, run = (_clearest(shares) for shares in (misfit.by_place, misfit.by_run))
    place, deficit = misfit.by_place[sector], misfit.bright_deficit
    found = [
        (
            deficit,
            NOTABLE_DEFICIT,
            f"The detector seems not linear: its brightest pixels lack {100 * deficit.value:.0f} % of their "
            "photons.\nCorrect the frames, or leave those pixels out with --mask.",
        ),
        (
            place,
            NOTABLE,
            f"One part of the detector fits worse than the rest, by a variance of {place.value:.2f}: that "
            f"{sector * 360 // SECTORS}° from +x towards +y.\n"
            "Check where the geometry puts its panels, or mask it.",
        ),
        (
            misfit.by_run[run],
            NOTABLE,
            f"Part {run + 1} of {len(misfit.by_run)} of the shots fits worse than the rest, by a variance of "
            f"{misfit.by_run[run].value:.2f}.\n"
            "Check its geometry and sample, or leave it out with data.shots.",
        ),
        (
            misfit.still,
            NOTABLE_IF_STILL,
            "A background is left unfitted: a misfit with a variance of "
            f"{misfit.still.value:.2f} stays on the detector.\n{BACKGROUND_ADVICE}",
        ),
    ]
    clear = [(share, words) for share, level, words in found if share.exceeds(level, STANDARD_ERRORS)]
    return [words for _, words in sorted(clear, key=lambda each: -each[0].value)]


def _clearest(shares: tuple[Share, ...]) -> int:
    return max(range(len(shares)), key=lambda k: shares[k].value - STANDARD_ERRORS * shares[k].error)
