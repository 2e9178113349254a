"""How the data are halved, and the FSC of the halves' maps."""

from dataclasses import dataclass

from speden_hpc.base.arrays import Array
from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density
from speden_hpc.observations.observations import WORK
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.shells import curve_shells
from speden_hpc.reconstruction import Solved
from speden_hpc.reduction.dataset import Dataset, Halving
from speden_hpc.validation.half_fsc import fsc_by_direction, without_mask_effect
from speden_hpc.validation.r_factors import agreement_with
from speden_hpc.validation.verdict import fit_confirms_phases

FEWEST_SHOTS = 20
"""Each counts once for every rotation of a point group."""
LEAST_COMPLETENESS = 0.9
"""Of each half, as a share of the whole's. With less, a half is a much harder problem than the whole."""
SHARED_RADIUS, SHARED_SHARE = 2.5, 0.25
"""Halves of the photons begin at the map, blurred to so many Shannon voxels or this share of the radius."""


@dataclass(frozen=True)
class Halves:
    by: Halving | None = None
    """None if they are not to be solved."""
    note: str = ""
    """Why their FSC does not bear on the verdict and the resolution. The data decide, never the curve."""


@dataclass(frozen=True)
class HalfSets:
    halves: Halves
    fsc: Array | None = None
    corrected: Array | None = None
    """`fsc` without the effect of the mask."""
    with_map: Array | None = None
    """The FSC of their sum with the map itself."""
    by_direction: Array | None = None
    """(cones, shells)."""
    by_tilt_axes: Array | None = None
    """The same for a tilt series, about `Series.directions`."""
    maps: tuple[Density, ...] = ()
    """In the frame of the final map."""

    @property
    def counts(self) -> bool:
        return self.fsc is not None and not self.halves.note


def halving_of(solved: Solved) -> Halves:
    """Shots if there are enough, since their halves also differ in each shot's own errors. Collective."""
    data, asked = solved.data, solved.settings.validation.halves
    if solved.phases is None and not solved.settings.search.starts:
        return Halves(None, "There are no half maps, since no search was made.")
    if asked is False:
        return Halves(None, "There are no half maps, since validation.halves is false.")
    if solved.phases is None and not asked and _fit_confirms(solved):
        return Halves(None, "There are no half maps, since the fit confirms the model that was given.")
    has_shots = data.about.shots >= len(WORK) and all(data.half(k).count for k in WORK)
    shortage = _shortage(data) if has_shots else "the data are not separate shots"
    if not shortage:
        return Halves("shots")
    if data.about.counts and data.symmetry is None:
        return Halves("photons")
    reason = "the symmetry has copied their photons" if data.about.counts else "they are not photon counts"
    if asked and has_shots:
        return Halves("shots", f"The half maps do not count: {shortage}, and {reason}.")
    return Halves(None, f"There are no half maps: {shortage}, and {reason}, so no coin can deal them.")


def shared_s(about: Provenance) -> float:
    return max(SHARED_RADIUS / about.size, SHARED_SHARE * about.s_max)


def curve_spectra(data: Dataset, model: DensityModel) -> Spectra:
    about = data.about
    shells = curve_shells(about.size, about.s_max)
    return Spectra(data.team, model.lattice, about.s_max, shells, model.dtype, model.kind)


def compared_halves(solved: Solved, halves: Halves, maps: list[Density]) -> HalfSets:
    """Collective."""
    if not maps:
        return HalfSets(halves)
    data, model, series = solved.data, solved.model, solved.series
    spectra = curve_spectra(data, model)

    def laid_on(density: Density, fixed: Array) -> Array:
        if not solved.fit.flaws.moves_shots:
            return spectra.aligned(spectra.of(density), fixed)
        return spectra.superposed(density, fixed)

    whole = spectra.of(solved.final.estimate.density)
    one = laid_on(maps[0], whole)
    other = laid_on(maps[1], one)
    return HalfSets(
        halves=halves,
        fsc=spectra.correlation(one, other),
        corrected=without_mask_effect(spectra, model.lattice, one, other, solved.settings.seed),
        with_map=spectra.correlation(one + other, whole),
        by_direction=fsc_by_direction(spectra, one, other),
        by_tilt_axes=None
        if series is None
        else fsc_by_direction(spectra, one, other, series.stated.directions),
        maps=(spectra.density(one), spectra.density(other)),
    )


def _fit_confirms(solved: Solved) -> bool:
    """A model may solve data that are too few for any search."""
    tested = solved.choice.tested
    free = None if tested is None else agreement_with(solved.data.free, solved.model, tested)
    return solved.data.team.broadcast(fit_confirms_phases(free).passed)


def _shortage(data: Dataset) -> str:
    """Why half of the shots say little of what all of them can do, if that is so."""
    if data.about.shots * (1 if data.symmetry is None else len(data.symmetry.matrices)) < FEWEST_SHOTS:
        return f"{data.about.shots} shots are too few to halve"
    share = min(data.half(k).completeness().overall for k in WORK) / data.completeness().overall
    if share < LEAST_COMPLETENESS:
        return f"half of the shots have only {100 * share:.0f} % of the completeness of all"
    return ""
