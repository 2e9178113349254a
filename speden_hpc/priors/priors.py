"""Prior knowledge, brought onto a run's lattice and scale."""

from dataclasses import dataclass

from speden_hpc.costs.terms import Term
from speden_hpc.model.lattice import Density
from speden_hpc.reduction.dataset import Problem
from speden_hpc.settings.priors import PriorSettings


@dataclass(frozen=True)
class Knowledge:
    """Densities are in the problem's own units, for blobs with its `b_factor`."""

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

    @property
    def fixes_blur(self) -> bool:
        """Targets and bounds hold for one width of blob, so held-out data may not choose another."""
        return bool(self.terms) or self.lower is not None or self.upper is not None

    def for_output(self, problem: Problem, density: Density) -> Density:
        """In electrons if the scale or their number is known, else in the data's units. Collective."""
        prior = problem.settings.prior
        if (
            prior.scale is None
            and prior.electrons
            and (total := problem.team.sum(density.sum(dtype=float))) > 0
        ):
            return density * (prior.electrons / total)
        return density * (problem.unit / (prior.scale or 1.0))


def knowledge_of(problem: Problem) -> Knowledge:
    """Collective, and the same each time that it is called."""
    settings = problem.settings
    if settings.start is None and settings.prior == PriorSettings():
        return Knowledge()
    from speden_hpc.priors import restraints  # most runs need none of its readers

    importer, files = restraints.importer_for(problem)
    start = (
        None if settings.start is None else importer.density(settings.start, settings.prior.start_resolution)
    )
    terms = restraints.terms_of(problem, importer)
    frame = restraints.frame_of(problem, importer) if start is None and settings.search.starts else None
    centre = tuple((0.0 - importer.shift).tolist())
    return Knowledge(start, terms, *restraints.bounds_of(problem, start), frame, files, centre)
