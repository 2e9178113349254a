"""The observations of a run, each with its owner and all on one scale."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from speden_hpc.costs.likelihood import Likelihood
from speden_hpc.observations.completeness import SampledShells, completeness_of
from speden_hpc.observations.dealing import dealt
from speden_hpc.observations.decomposition import distribute
from speden_hpc.observations.merging import MERGING_OVERSAMPLING
from speden_hpc.observations.observations import SUBSETS, WORK, Observations, coarsened
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.split import Split
from speden_hpc.observations.symmetry import Symmetry
from speden_hpc.observations.wilson import WilsonProfile
from speden_hpc.parallel.groups import Groups
from speden_hpc.parallel.team import Team

Halving = Literal["shots", "photons"]

SHELL_WIDTH = 1.5
"""Of the shells in which starts are compared, in Shannon voxels: wide enough to be independent."""
FEWEST_SHELLS, MOST_SHELLS = 4, 40


@dataclass(frozen=True)
class Dataset:
    """A derived value: `reduce` can make it again, so it is never in a checkpoint."""

    team: Team
    about: Provenance
    observations: Observations
    amplitude_unit: float
    """An amplitude or a density of 1 here is this much in the data's own units, which keeps both near 1."""
    profile: WilsonProfile
    """Of all but the free set."""
    likelihood: Likelihood
    split: Split
    weight_per_exposure: float
    """From a weight in the data's own units to one here, but for `amplitude_unit`."""
    cell_points: int
    """Of the transform for which the observations were dealt to the ranks."""
    symmetry: Symmetry | None = None
    """The observations include their mates under it."""
    merged_by_symmetry: bool = False
    """Whether the pixel values were read one by one, and merged only with those mates."""

    @property
    def merged(self) -> bool:
        """Whether the shots were merged as they were read."""
        return self.observations.shot is None and not self.merged_by_symmetry

    @property
    def count(self) -> int:
        """Of the observations on all ranks. Collective."""
        return int(self.team.sum(len(self.observations)))

    @property
    def shells(self) -> int:
        """In how many the starts are compared."""
        return int(np.clip(self.about.size * self.about.s_max / SHELL_WIDTH, FEWEST_SHELLS, MOST_SHELLS))

    @property
    def work(self) -> "Dataset":
        return self._only(*WORK)

    @property
    def tuning(self) -> "Dataset":
        return self._only(*self.split.tuning)

    @property
    def free(self) -> "Dataset":
        return self._only(*self.split.free)

    def half(self, index: int) -> "Dataset":
        return self._only(WORK[index])

    def half_and_tuning(self, index: int, halving: Halving) -> "Dataset":
        """Of the shots, or of the photons."""
        if halving == "shots":
            return self._only(WORK[index], *self.split.tuning)
        own = self._only(*WORK, *self.split.tuning)
        return replace(own, observations=dealt(own.observations, index, self.about.size, self.about.seed))

    def with_observations(self, observations: Observations) -> "Dataset":
        """And with their profile. Collective."""
        profile = WilsonProfile.of(self.team, observations, self.about.size, self.about.s_max)
        return replace(self, observations=observations, profile=profile)

    def within(self, s_max: float) -> "Dataset":
        about = replace(self.about, s_max=s_max)
        return replace(self, about=about, observations=self.observations.within(s_max))

    def pooled(self) -> Observations:
        """The observations to fit. Merged ones of several subsets are merged with each other. Collective."""
        present = self.team.sum_array(np.bincount(self.observations.subset, minlength=SUBSETS)) > 0
        if self.observations.shot is None and present.sum() > 1:
            return coarsened(
                self.observations, 1 / (MERGING_OVERSAMPLING * self.about.size), self.about.friedel
            )
        return self.observations

    def completeness(self) -> SampledShells:
        """Collective."""
        about = self.about
        vectors = self.observations.vectors
        return completeness_of(
            self.team, vectors, about.size, about.s_max, self.shells, about.flat, about.friedel
        )

    def on(self, groups: Groups) -> "Dataset":
        """A copy for each group, dealt to its ranks. Collective."""
        observations = distribute(self.team, self.observations, groups.count, self.cell_points)
        return replace(self, team=groups.mine, observations=observations)

    def _only(self, *subsets: int) -> "Dataset":
        chosen = np.isin(self.observations.subset, subsets)
        return replace(self, observations=self.observations.where(chosen))
