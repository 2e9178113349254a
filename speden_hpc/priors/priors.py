"""What is known beforehand, brought onto a run's lattice and scale."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from speden_hpc.comparison.superpose import RigidMove
from speden_hpc.costs.terms import Term
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.settings.priors import PriorSettings
from speden_hpc.settings.run import Settings

if TYPE_CHECKING:
    from speden_hpc.priors.reference_models import Model

Place = Callable[["Model", float | None], RigidMove | None]
"""What brings a model, trusted to some resolution, into the data's frame; None if it is there."""


@dataclass(frozen=True)
class Priors:
    """Densities are in the data set's units, for blobs with the model's B factor."""

    start: Density | None = None
    """Refine from here, with no search."""
    terms: tuple[Term, ...] = ()
    """Added to the data's term, which is ½ Σ 4 · weight · (|Fo| − |Fc|)² or its Poisson equal."""
    lower: Density | None = None
    upper: Density | None = None
    frame: Density | None = None
    """If the terms or bounds depend on place: a density onto which the search's result is moved first."""
    files: tuple[str, ...] = ()
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)
    """Where the middle of the box lies in the frame of the user's models."""
    placement: RigidMove | None = None
    """What took the models from their files' frame to the map's, if they were rotated."""
    earlier: Density | None = None
    """For a Bragg scan, in place of `start`: the crystal in the state before this one."""

    @property
    def fix_b_factor(self) -> bool:
        """Targets and bounds hold for one width of blob, so cross-validation may not choose another."""
        return bool(self.terms) or self.lower is not None or self.upper is not None

    def for_output(self, data: Dataset, prior: PriorSettings, density: Density) -> Density:
        """In electrons if the scale or their number is known, else in the data's units. Collective."""
        if prior.scale is None and prior.electrons:
            total = data.team.sum(density.real.sum(dtype=float))
            if total > 0:
                return density * (prior.electrons / total)
        return density * (data.amplitude_unit / (prior.scale or 1.0))


def check_priors(team: Team, settings: Settings) -> None:
    """Refuse a model that cannot be read, before the data are. Collective."""
    if _are_given(settings):
        from speden_hpc.priors.restraints import check_readable

        check_readable(team, settings)


def named_files(settings: Settings) -> tuple[str, ...]:
    if not _are_given(settings):
        return ()
    from speden_hpc.priors.restraints import files_of

    return files_of(settings)


def _are_given(settings: Settings) -> bool:
    return bool(settings.start or settings.sorting.models) or settings.prior != PriorSettings()


def priors_for(data: Dataset, model: DensityModel, settings: Settings, place: Place | None = None) -> Priors:
    """Collective, and the same each time that it is called."""
    if not _are_given(settings):
        return Priors()
    from speden_hpc.priors import restraints  # most runs need none of its readers

    prior = settings.prior
    importer, files = restraints.importer_for(data, model, settings)
    if place is not None and (leading := restraints.leading_model(settings)):
        importer.place(place, *leading)
    start = None if settings.start is None else importer.density(settings.start, prior.start_resolution)
    terms = restraints.terms_of(data, model, prior, importer)
    frame = restraints.frame_of(prior, importer) if start is None and settings.search.starts else None
    lower, upper = restraints.bounds_of(data, model, prior, start)
    centre = tuple((0.0 - importer.shift).tolist())
    return Priors(start, terms, lower, upper, frame, files, centre, importer.placement)
