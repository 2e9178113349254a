"""From the evidence to a resolution and a verdict.

The thresholds were set on the simulated runs of docs/accuracy.md, so that table is no blind test of them.
"""

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.fsc import crossing
from speden_hpc.phasing.average_starts import Phases, shell_mean
from speden_hpc.validation.evidence import Check
from speden_hpc.validation.r_factors import Agreement

LEAST_AGREEMENT = 0.8
"""Starts share the outline and fit the same noise, so even wrong ones reach a mean FSC of 0.7."""
LEAST_AGREEMENT_OF_TWO = 0.88
"""The best two of many may agree by selection alone."""
HALVES_AGREE_WELL, LEAST_AGREEMENT_WITH_HALVES = 0.65, 0.7
"""Halves share no noise, so where they agree well, less is asked of the starts."""
LEAST_HALF_SET_FSC = 0.45
"""In the mean over shells. Two maps of a protein that share only its outline reach about this."""
LEAST_EXPLAINED = 0.3
LEAST_CONTRAST = 0.2
LEAST_FALL = 2.0
LEAST_COMPLETENESS = 0.3
MOST_AT_WALLS = 0.01
MOST_R_UNSEARCHED = 0.1
FEWEST_PHOTONS = 0.5
"""In a Shannon voxel. With fewer, starts agree only on what their constraints extrapolate."""
PRTF_LEVEL = 0.5
HALF_SET_LEVEL = 0.143
"""Rosenthal and Henderson (2003): here the whole map correlates with the truth at 0.5."""


def phases_confirmed(phases: Phases | None, free: Agreement | None, half_fsc: Array | None) -> list[Check]:
    """`half_fsc` is None unless it counts."""
    if phases is None:
        return [fit_confirms_phases(free)]
    checks = [starts_agree(phases.pair_fsc, int(phases.kept.sum()), len(phases.kept), half_fsc)]
    return checks if half_fsc is None else [*checks, halves_agree(half_fsc)]


def starts_agree(pair_fsc: Array, kept: int, starts: int, half_fsc: Array | None) -> Check:
    agreement = shell_mean(pair_fsc)
    least = LEAST_AGREEMENT if kept > 2 else LEAST_AGREEMENT_OF_TWO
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
    return Check("Independent starts agree", kept > 1 and agreement >= least, finding, advice)


def halves_agree(half_fsc: Array) -> Check:
    agreement = shell_mean(half_fsc)
    finding = (
        f"Maps from two halves of the shots agree with a mean FSC of {agreement:.2f}; "
        f"{LEAST_HALF_SET_FSC} is needed."
    )
    advice = "Add shots, or ask for a coarser --resolution."
    return Check("The half maps agree", agreement >= LEAST_HALF_SET_FSC, finding, advice)


def predicts_free_set(free: Agreement | None) -> Check:
    name = "Held-out data are predicted"
    if free is None:
        finding = "There is no free set, so nothing tests the map."
        return Check(name, False, finding, "Leave validation.free_fraction at its default, or add data.")
    speckle = free.speckle
    passed = speckle.explained_at_most >= LEAST_EXPLAINED and speckle.contrast >= LEAST_CONTRAST
    finding = (
        f"In the free set, the map predicts {100 * speckle.explained:.0f} % of the speckle, at a contrast "
        f"of {speckle.contrast:.2f}; {100 * LEAST_EXPLAINED:.0f} % and {LEAST_CONTRAST} are needed."
    )
    if speckle.explained < LEAST_EXPLAINED <= speckle.explained_at_most:
        finding += f" Those data are so weak that it may be {100 * speckle.explained_at_most:.0f} %."
    advice = "Check the orientations, geometry and mask with `speden inspect`, and that --size is enough."
    return Check(name, passed, finding, advice)


def falls_with_angle(fall: float) -> Check:
    """Flat noise is the pattern of a point, which every start finds and which predicts more flat noise."""
    finding = (
        f"The mean intensity falls {fall:,.1f}-fold from the beam to the edge; {LEAST_FALL:g}-fold is needed."
    )
    advice = "Check with `speden inspect` that the frames hold a particle, and give data.background."
    return Check("The data show a particle", fall >= LEAST_FALL, finding, advice)


def is_complete_enough(completeness: float) -> Check:
    """From one direction, starts agree on a projection and fill in its depth alike."""
    finding = f"The completeness is {100 * completeness:.0f} %; {100 * LEAST_COMPLETENESS:.0f} % is needed."
    advice = (
        "Add shots in other orientations, or solve one shot as a projection with --set data.layout=pattern."
    )
    return Check("The shots cover reciprocal space", completeness >= LEAST_COMPLETENESS, finding, advice)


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
    return Check("The fit alone confirms the phases", r_free <= MOST_R_UNSEARCHED, finding, advice)


def fits_in_box(at_walls: float) -> Check:
    finding = (
        f"{100 * at_walls:.1f} % of the squared density lies on the walls of the box; "
        f"{100 * MOST_AT_WALLS:.0f} % is allowed."
    )
    return Check("The particle fits in the box", at_walls <= MOST_AT_WALLS, finding, "Give a larger --size.")


def resolution_of(
    s: Array, s_max: float, prtf: Array | None, half_fsc: Array | None, photons: Array | None
) -> tuple[float, str]:
    """The coarsest of the limits that the evidence sets, and its criterion."""
    limits = [(s_max, "the limit of the data")]
    for curve, level, criterion in (
        (prtf, PRTF_LEVEL, f"where the PRTF falls to {PRTF_LEVEL}"),
        (half_fsc, HALF_SET_LEVEL, f"where the FSC between the halves falls to {HALF_SET_LEVEL}"),
        (photons, FEWEST_PHOTONS, f"where a Shannon voxel holds only {FEWEST_PHOTONS} photons"),
    ):
        if curve is not None and (found := crossing(s, curve, level)) is not None:
            limits.append((found, criterion))
    trusted, criterion = min(limits)
    return 1 / trusted, criterion
