"""What the beamstop leaves undecided in a finished map."""

from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.phasing.open_modes import Beamstop, open_modes
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.validation.evidence import Check
from speden_hpc.validation.half_fsc import support_of

MOST_IN_PROJECTION = 10
"""Simulated solids had their radii to 3 % with six open modes, and to 9 % with nineteen."""


def open_modes_of(data: Dataset, lattice: Lattice, density: Density) -> int:
    """Within the map's own support. Collective."""
    team = data.team
    support = support_of(team, lattice, density)
    return open_modes(team, lattice, support, Beamstop.of(team, data.observations.vectors), data.about.size)


def beamstop_checks(modes: int, flat: bool, prior: str | None) -> tuple[Check, ...]:
    """Empty space fixes the open modes of a sparse object, and flatness those of a solid in three dimensions.

    A solid's projection is not flat, and its starts all fill those modes in the same way, right or wrong.
    """
    if not (flat and prior in ("solid", "shaped")):
        return ()
    finding = (
        f"The number of open modes is {modes}; {MOST_IN_PROJECTION} are allowed in a solid's projection."
    )
    advice = "Only the outline is measured. Use a smaller beamstop, or a longer distance to the detector."
    return (Check("The beamstop hides little", modes <= MOST_IN_PROJECTION, finding, advice, modes),)


def beamstop_warnings(modes: int) -> tuple[str, ...]:
    if not modes:
        return ()
    count = "1 mode" if modes == 1 else f"{modes} modes"
    return (
        f"The beamstop leaves {count} open. Such a mode is a smooth change of the density that the data "
        "hardly see.\nDo not interpret how full or hollow the particle is; a smaller beamstop, or a longer "
        "distance to the detector, would settle that.",
    )
