"""The checks that the phases are found and the free set is predicted.

The thresholds were set on the training runs of benchmarks/blind (seeds below 30,000), and tested on others.
"""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.observations.observations import BRIGHT
from speden_hpc.optimise.improve import Shortfall
from speden_hpc.phasing.average_starts import Phases, shell_mean
from speden_hpc.validation.evidence import Check
from speden_hpc.validation.r_factors import Agreement
from speden_hpc.validation.resolution import LEVEL, Resolution

LEAST_AGREEMENT, LEAST_AGREEMENT_OF_TWO, LEAST_AGREEMENT_OF_TWO_CRYSTALS = 0.85, 0.88, 0.97
"""Starts share the outline and fit the same noise, so even wrong ones reach a mean FSC of 0.7. The best two
of many may agree by selection alone."""
LEAST_AGREEMENT_INSIDE = 0.9
"""Where the resolution leaves out the shells in which they differ most."""
LEAST_AGREEMENT_OVER_HOLES, NEARLY_COMPLETE = 0.95, 0.75
"""The first is over all shells, and applies to a few shots that are less complete than the second."""
HALVES_AGREE_WELL, LEAST_AGREEMENT_WITH_HALVES = 0.75, 0.7
"""Halves of the shots are searches of their own, so where they agree well, less is asked of the starts."""
FEWEST_ELEMENTS = 3.5
"""Resolution lengths across the particle. An outline alone gives up to 3."""
LEAST_EXPLAINED, LEAST_SLOPE = 0.3, 0.5
"""Either will do. With few photons the first is too noisy, and the second is the one that decides."""
LEAST_IN_USUAL_SHELL = 0.9
STANDARD_ERRORS = 3.0
"""By which the slope must exceed zero, so that a free set which is all noise passes nothing."""
FEWEST_PHOTONS = 30
"""With fewer in the free set, a few lucky ones can be that many standard errors."""
LEAST_CONTRAST = 0.2
"""Flat noise and shuffled orientations stay under this, and particles have over 0.3."""
MOST_SHORTFALL = 0.2
"""Of a joint fit. Scans of one crystal gain from it, and two crystals of one habit lose more than this."""
TELLING_NOISE = 0.15
"""The R of a perfect map. Wrong models add about as much to R-free."""


def starts_agree(phases: Phases, reach: float, half_fsc: Array | None, has_holes: bool = False) -> Check:
    """Within the `reach` of the map, as a share of s_max. `half_fsc` is that of halves of the shots.

    Halves of the photons of a few shots have the same holes, so only the starts test what fills those.
    """
    pair_fsc, compared, starts = phases.pair_fsc, int(phases.kept.sum()), len(phases.kept)
    is_crystal = phases.prior == "crystal"
    if is_crystal:
        # Its starts can stick alike in twos and threes, so those that were kept prove little.
        pair_fsc, compared = phases.starts_fsc, phases.unselected_count or compared
    agreement = _mean_within(pair_fsc, 1 if has_holes else reach)
    of_two = LEAST_AGREEMENT_OF_TWO_CRYSTALS if is_crystal else LEAST_AGREEMENT_OF_TWO
    least = LEAST_AGREEMENT if compared > 2 else of_two
    if has_holes:
        least = max(least, LEAST_AGREEMENT_OVER_HOLES)
    elif round(reach * len(pair_fsc)) < len(pair_fsc):
        least = max(least, LEAST_AGREEMENT_INSIDE)
    elif half_fsc is not None and shell_mean(half_fsc) >= HALVES_AGREE_WELL:
        least = LEAST_AGREEMENT_WITH_HALVES
    finding = f"Only {compared} of {starts} starts could be used, so none confirms another."
    if compared > 1:
        which = f"The best {compared} of {starts}" if compared < starts else f"All {starts}"
        finding = f"{which} independent starts agree with a mean FSC of {agreement:.2f}; {least} is needed."
    advice = (
        "Add shots, ask for a coarser --resolution, check --size, or search longer with "
        "--set search.starts=48 --set search.iterations=1000."
    )
    return Check("Independent starts agree", compared > 1 and agreement >= least, finding, advice, agreement)


def _mean_within(curve: Array, reach: float) -> float:
    return shell_mean(curve[: max(round(reach * len(curve)), 1)])


def one_body_wins(rival_fsc: Array | None) -> Check:
    """`rival_fsc` is that of the map and an unlike body that predicts the tuning set as well, in the shells
    that make the outline. Beyond them the other has had too brief a refinement to be compared."""
    name = "One body fits best"
    if rival_fsc is None:
        return Check(name, True, "No unlike body predicts the tuning set as well as this one.")
    least = float(np.nanmin(rival_fsc, initial=1))
    finding = (
        f"An unlike body predicts the tuning set as well as this one. Their FSC falls to {least:.2f} in "
        f"the inner shells; {LEVEL} is needed."
    )
    finding = finding if least >= LEVEL else f"The data are ambiguous. {finding}"
    advice = (
        "Compare the map with alternative.mrc. More data, a larger validation.free_fraction or a smaller "
        "beamstop may tell them apart."
    )
    return Check(name, least >= LEVEL, finding, advice, least)


def shows_detail(resolution: Resolution, size: float, s_max: float, has_halves: bool) -> Check:
    """Data that end near the outline need only be confirmed for most of the way."""
    elements, least = size / resolution.length, min(FEWEST_ELEMENTS, 0.75 * size * s_max)
    finding = (
        f"The evidence holds to {elements:.1f} resolution lengths across the particle, "
        f"{resolution.criterion}; {least:.1f} are needed."
    )
    if elements < least and resolution.limits.get("photons") == resolution.length:
        finding = f"The photons are too few. {finding}"
    name = "The half maps agree" if has_halves else "The map shows more than an outline"
    return Check(name, elements >= least, finding, "Add shots or photons.", elements)


def predicts_free_set(free: Agreement | None, layout: str = "list", by_shell: Array | None = None) -> Check:
    """`by_shell` is the free correlation. A pattern holds out so few patches that one of them can set the
    slope, so there the usual shell may speak instead."""
    name = "Held-out data are predicted"
    if free is None:
        finding = "There is no free set, so nothing tests the map."
        return Check(name, False, finding, "Leave validation.free_fraction at its default, or add data.")
    speckle = free.speckle
    is_significant = (
        speckle.slope >= STANDARD_ERRORS * speckle.slope_error and speckle.photons >= FEWEST_PHOTONS
    )
    is_predicted = speckle.explained >= LEAST_EXPLAINED or speckle.slope >= LEAST_SLOPE
    if layout == "pattern" and by_shell is not None and np.isfinite(by_shell).any():
        is_predicted |= bool(np.nanmedian(by_shell) >= LEAST_IN_USUAL_SHELL)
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
    if passed and speckle.explained < LEAST_EXPLAINED and speckle.slope < LEAST_SLOPE:
        finding += f" Instead, the usual shell has a free correlation of {LEAST_IN_USUAL_SHELL} or more."
    if layout == "frames" and not passed:
        finding = f"The shots share little speckle: they are too dim, junk or wrongly oriented. {finding}"
    return Check(name, passed, finding, advice, speckle.slope)


def beats_a_ball(gain: Shortfall) -> Check:
    """A tie passes, since the particle may be one."""
    finding = (
        f"A ball predicts the free set {abs(100 * gain.value):.0f} ± {100 * gain.error:.0f} % "
        f"{'worse' if gain.value >= 0 else 'better'} than the map does."
    )
    advice = "The detail in the map is not measured. Add shots, or ask for a coarser --resolution."
    return Check(
        "A ball fits no better", gain.value >= -STANDARD_ERRORS * gain.error, finding, advice, gain.value
    )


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
    """Wrong phases fit all but a small part of the speckle. So a fit confirms a user's model only if it is
    as close as the noise allows, and that noise is too low to hide such a part."""
    name = "The fit alone confirms the phases"
    advice = "Solve with the search, without --start, and compare the two maps with `speden compare`."
    if free is None:
        return Check(name, False, "No search was made, and there is no free set.", advice)
    r_free = shell_mean(free.r_by_shell)
    noise = 0.0 if free.perfect is None else shell_mean(free.perfect.r_by_shell)
    allowed = float(np.hypot(noise, BRIGHT**-0.5))
    finding = (
        f"No search was made, so only the fit speaks for the phases: R-free is {r_free:.2f} in the average "
        f"shell, where the noise allows {allowed:.2f}."
    )
    if noise > TELLING_NOISE:
        finding += " At such noise, wrong phases fit as well."
    return Check(name, r_free <= allowed and noise <= TELLING_NOISE, finding, advice, r_free)


def halves_confirm_phases(map_fsc: Array, reach: float) -> Check:
    """For a map from a user's model, which the halves have not seen."""
    agreement = _mean_within(map_fsc, reach)
    finding = (
        f"Half maps from random starts, which have not seen the model, agree with the map with a mean FSC of "
        f"{agreement:.2f}; {LEAST_AGREEMENT} is needed."
    )
    advice = "The model may be wrong. Solve without --start, and compare the two maps with `speden compare`."
    return Check("The data confirm the model", agreement >= LEAST_AGREEMENT, finding, advice, agreement)
