"""The checks that the phases are found and the free set is predicted.

The thresholds were set on the training runs of benchmarks/blind (seeds below 4000), and tested on others.
"""

from speden_hpc.base.arrays import Array
from speden_hpc.optimise.improve import Shortfall
from speden_hpc.phasing.average_starts import Phases, shell_mean
from speden_hpc.validation.evidence import Check
from speden_hpc.validation.r_factors import Agreement

LEAST_AGREEMENT, LEAST_AGREEMENT_WITHOUT_HALVES = 0.8, 0.85
"""Starts share the outline and fit the same noise, so even wrong ones reach a mean FSC of 0.7."""
LEAST_AGREEMENT_OF_TWO, LEAST_AGREEMENT_OF_TWO_CRYSTALS = 0.88, 0.97
"""The best two of many may agree by selection alone."""
HALVES_AGREE_WELL, LEAST_AGREEMENT_WITH_HALVES = 0.65, 0.7
"""Halves share no noise, so where they agree well, less is asked of the starts."""
LEAST_HALF_SET_FSC = 0.45
"""In the mean over shells. Two maps of a protein that share only its outline reach about this."""
LEAST_EXPLAINED, LEAST_SLOPE = 0.3, 0.5
"""Either will do. With few photons the first is too noisy, and the second is the one that decides."""
STANDARD_ERRORS = 3.0
"""By which the slope must exceed zero, so that a free set which is all noise passes nothing."""
FEWEST_PHOTONS = 10
"""With fewer in the free set, one lucky photon can be that many standard errors."""
LEAST_CONTRAST = 0.2
"""Flat noise and shuffled orientations stay under this, and particles have over 0.3."""
MOST_R_UNSEARCHED = 0.1
MOST_SHORTFALL = 0.2
"""Of a joint fit. Scans of one crystal gain from it, and two crystals of one habit lose more than this."""


def phases_confirmed(phases: Phases | None, free: Agreement | None, half_fsc: Array | None) -> list[Check]:
    """`half_fsc` is None unless it counts."""
    if phases is None:
        return [fit_confirms_phases(free)]
    pair_fsc, compared, of_two = phases.pair_fsc, int(phases.kept.sum()), LEAST_AGREEMENT_OF_TWO
    if phases.prior == "crystal":
        # Its starts can stick alike in twos and threes, so those that were kept prove little.
        pair_fsc, of_two = phases.starts_fsc, LEAST_AGREEMENT_OF_TWO_CRYSTALS
        compared = phases.unselected_count or compared
    checks = [starts_agree(pair_fsc, compared, len(phases.kept), half_fsc, of_two)]
    if phases.rivals or phases.alternative is not None:
        checks.append(one_body_wins(phases.alternative is None))
    return checks if half_fsc is None else [*checks, halves_agree(half_fsc)]


def one_body_wins(passed: bool) -> Check:
    finding = "No unlike body predicts the tuning set as well as this one."
    if not passed:
        finding = "The data are ambiguous: an unlike body predicts the tuning set as well as this one."
    advice = (
        "Compare the map with alternative.mrc. More data, a larger validation.free_fraction or a smaller "
        "beamstop may tell them apart."
    )
    return Check("One body fits best", passed, finding, advice)


def starts_agree(pair_fsc: Array, kept: int, starts: int, half_fsc: Array | None, of_two: float) -> Check:
    agreement = shell_mean(pair_fsc)
    of_more = LEAST_AGREEMENT_WITHOUT_HALVES if half_fsc is None else LEAST_AGREEMENT
    least = of_more if kept > 2 else of_two
    if half_fsc is not None and shell_mean(half_fsc) >= HALVES_AGREE_WELL:
        least = LEAST_AGREEMENT_WITH_HALVES
    finding = f"Only {kept} of {starts} starts could be used, so none confirms another."
    if kept > 1:
        which = f"The best {kept} of {starts}" if kept < starts else f"All {starts}"
        finding = f"{which} independent starts agree with a mean FSC of {agreement:.2f}; {least} is needed."
    advice = (
        "Add shots, ask for a coarser --resolution, check --size, or search longer with "
        "--set search.starts=48 --set search.iterations=1000."
    )
    return Check("Independent starts agree", kept > 1 and agreement >= least, finding, advice, agreement)


def halves_agree(half_fsc: Array) -> Check:
    agreement = shell_mean(half_fsc)
    finding = (
        f"Maps from two halves of the shots agree with a mean FSC of {agreement:.2f}; "
        f"{LEAST_HALF_SET_FSC} is needed."
    )
    advice = "Add shots, or ask for a coarser --resolution."
    return Check("The half maps agree", agreement >= LEAST_HALF_SET_FSC, finding, advice, agreement)


def predicts_free_set(free: Agreement | None) -> Check:
    name = "Held-out data are predicted"
    if free is None:
        finding = "There is no free set, so nothing tests the map."
        return Check(name, False, finding, "Leave validation.free_fraction at its default, or add data.")
    speckle = free.speckle
    is_significant = (
        speckle.slope >= STANDARD_ERRORS * speckle.slope_error and speckle.photons >= FEWEST_PHOTONS
    )
    is_predicted = speckle.explained >= LEAST_EXPLAINED or speckle.slope >= LEAST_SLOPE
    error = f" ± {100 * speckle.slope_error:.0f}" if speckle.slope_error >= 0.005 else ""
    finding = (
        f"The free set shows {100 * speckle.slope:.0f}{error} % of the speckle that the map predicts, "
        f"and the map explains {100 * speckle.explained:.0f} % of the free set's. A perfect map gets 100 % "
        f"for both, and {100 * LEAST_SLOPE:.0f} % or {100 * LEAST_EXPLAINED:.0f} % is needed."
    )
    advice = "Check the orientations, geometry and mask with `speden inspect`, and that --size is enough."
    if is_significant and speckle.contrast < LEAST_CONTRAST:
        finding += f" Their shared contrast is only {speckle.contrast:.2f}; {LEAST_CONTRAST} is needed."
    elif not is_significant:
        finding += " That may be chance."
        advice = f"Add shots or photons if they are few. {advice}"
    passed = is_significant and is_predicted and speckle.contrast >= LEAST_CONTRAST
    return Check(name, passed, finding, advice, speckle.slope)


def one_crystal(short: Shortfall) -> Check:
    """`short` is that of a joint fit against one scan's own map."""
    finding = (
        f"The joint fit predicts this scan's tuning set {abs(100 * short.value):.0f} % "
        f"{'worse' if short.value > 0 else 'better'} than its own map does; {100 * MOST_SHORTFALL:.0f} % "
        "worse is allowed."
    )
    advice = (
        "The scans may show different crystals, or one that changed between them. Solve them one by one, "
        "and check the sample's circles (scan.sample)."
    )
    passed = short.value <= max(MOST_SHORTFALL, STANDARD_ERRORS * short.error)
    return Check("The scans show one crystal", passed, finding, advice, short.value)


def refutes(free: Agreement | None) -> bool:
    """Whether the free set gives no sign of the map's speckles, as when the orientations are wrong."""
    if free is None:
        return False
    speckle = free.speckle
    return speckle.contrast < LEAST_CONTRAST or speckle.slope < min(LEAST_SLOPE, speckle.slope_error)


def fit_confirms_phases(free: Agreement | None) -> Check:
    """Wrong phases can fit most of the speckle, so with no starts to compare, only a close fit will do."""
    r_free = float("nan") if free is None else shell_mean(free.r_by_shell)
    finding = "No search was made, and there is no free set."
    if free is not None:
        finding = (
            f"No search was made, so only the fit speaks for the phases: R-free is {r_free:.2f} "
            f"in the average shell; {MOST_R_UNSEARCHED} is allowed."
        )
    advice = "Solve with the search, without --start, and compare the two maps with `speden compare`."
    return Check("The fit alone confirms the phases", r_free <= MOST_R_UNSEARCHED, finding, advice, r_free)
