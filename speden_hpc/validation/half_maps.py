"""Whether the halves of the shots are solved apart, and the FSC of their maps."""

from dataclasses import dataclass

from speden_hpc.base.arrays import Array
from speden_hpc.model.lattice import Density
from speden_hpc.observations.observations import WORK
from speden_hpc.phasing.multistart import spectra_of
from speden_hpc.reconstruction import Solved
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.validation.half_fsc import fsc_by_direction, without_mask_effect

FEWEST_SHOTS = 20
LEAST_COMPLETENESS = 0.9
"""Of each half, as a share of the whole's. With less, a half is a much harder problem than the whole."""


@dataclass(frozen=True)
class HalfSets:
    fsc: Array | None = None
    """None if the halves were not solved."""
    counts: bool = False
    """Whether the FSC bears on the verdict and the resolution. The data decide that, never the curve."""
    note: str = ""
    """Why it does not."""
    corrected: Array | None = None
    """`fsc` without the effect of the mask."""
    by_direction: Array | None = None
    """(cones, shells)."""
    by_tilt_axes: Array | None = None
    """The same for a tilt series, about `Series.directions`."""
    maps: tuple[Density, ...] = ()
    """In the frame of the final map."""


def why_no_halves(solved: Solved) -> str:
    """Empty if they are to be solved. Collective."""
    data, asked = solved.data, solved.settings.validation.halves
    if solved.phases is None:
        return "There is no half-set FSC, since no search was made."
    if asked is False:
        return "There is no half-set FSC, since validation.halves is false."
    if data.about.shots < len(WORK) or not all(data.half(k).count for k in WORK):
        return "There is no half-set FSC, since the data are not separate shots."
    shortage = "" if asked else _shortage(data)
    return shortage and f"There is no half-set FSC: {shortage}."


def compared_halves(solved: Solved, maps: list[Density]) -> HalfSets:
    """Collective."""
    if not maps:
        return HalfSets(note=why_no_halves(solved))
    data, settings, series = solved.data, solved.settings, solved.series
    shortage = _shortage(data) if settings.validation.halves else ""
    spectra, lattice = spectra_of(data, solved.model), solved.model.lattice

    def laid_on(density: Density, fixed: Array) -> Array:
        if not solved.fit.flaws.moves_shots:
            return spectra.aligned(spectra.of(density), fixed)
        return spectra.superposed(density, fixed)

    whole = spectra.of(solved.final.estimate.density)
    one = laid_on(maps[0], whole)
    other = laid_on(maps[1], one)
    return HalfSets(
        fsc=spectra.correlation(one, other),
        counts=not shortage,
        note=f"The half-set FSC does not count: {shortage}." if shortage else "",
        corrected=without_mask_effect(spectra, lattice, one, other, settings.seed),
        by_direction=fsc_by_direction(spectra, one, other),
        by_tilt_axes=None
        if series is None
        else fsc_by_direction(spectra, one, other, series.stated.directions),
        maps=(spectra.density(one), spectra.density(other)),
    )


def _shortage(data: Dataset) -> str:
    """Why half of the shots say little of what all of them can do, if that is so."""
    if data.about.shots < FEWEST_SHOTS:
        return f"{data.about.shots} shots are too few to halve, and {FEWEST_SHOTS} are needed"
    share = min(data.half(k).completeness().overall for k in WORK) / data.completeness().overall
    if share < LEAST_COMPLETENESS:
        return (
            f"the shots are too few, since a half has only {100 * share:.0f} % of their completeness, "
            f"and {100 * LEAST_COMPLETENESS:.0f} % is needed"
        )
    return ""
