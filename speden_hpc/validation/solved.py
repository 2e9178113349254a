"""All that the stages before validation have found."""

from dataclasses import dataclass

from speden_hpc.diffraction.shots import Shots
from speden_hpc.method.first_map import FirstMap
from speden_hpc.method.macrocycles import ShotModel
from speden_hpc.model.density_model import DensityModel
from speden_hpc.orientation.ab_initio.find import FoundOrientations
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.cross_validation import Choice
from speden_hpc.refinement.refine import Refined


@dataclass(frozen=True)
class Solved:
    shots: Shots | None
    """With their orientations, given or found. None if the input is merged already."""
    orientations: FoundOrientations | None
    """None if they were given."""
    fit: ShotModel
    data: Dataset
    searched: Dataset | None
    """The data as a second search saw them, with the floor and the blur as background."""
    model: DensityModel
    priors: Priors
    first: FirstMap
    choice: Choice
    final: Refined
