"""The description that travels with a set of observations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Provenance:
    """What a set of observations came from."""

    name: str
    format: str
    shots: int
    layout: Literal["frames", "pattern", "volume", "list"]
    unit: Literal["angstrom", "pixel"]
    counts: bool
    """Whether weight × intensity is a number of photons."""
    size: float
    s_max: float
    """No observation lies beyond this |s|."""
    free_fraction: float
    seed: int
    """Which chose the free shots."""
    friedel: bool = True
    """Whether s and −s count as one point. Once they have been merged so, nothing can part them."""
    bragg_vector: Sequence[float] | None = None
    """For a Bragg scan with a geometry: the s from which the observations' vectors are measured."""

    @property
    def flat(self) -> bool:
        return self.layout == "pattern"
