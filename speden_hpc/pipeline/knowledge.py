"""Prior knowledge, brought onto a run's lattice and scale."""

from dataclasses import dataclass

from speden_hpc.costs.terms import Term
from speden_hpc.model.lattice import Density
from speden_hpc.pipeline.problem import Problem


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
    output_scale: float = 1.0
    """Multiplies the map, after it is back in the data's units: for a known number of electrons."""
    files: tuple[str, ...] = ()

    @property
    def fixes_blur(self) -> bool:
        """Targets and bounds hold for one width of blob, so held-out data may not choose another."""
        return bool(self.terms) or self.lower is not None or self.upper is not None


def knowledge_of(problem: Problem) -> Knowledge:
    """Collective, and the same each time that it is called."""
    return Knowledge()
