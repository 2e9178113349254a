"""What a run knows after each stage. `method` makes these, and `validation` and the outputs read them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

from speden_hpc.diffraction.shots import Shots
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.estimate import Estimate
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.observations.split import Split
from speden_hpc.optimise.improve import Losses, Shortfall, gains
from speden_hpc.phasing.average_starts import Phases
from speden_hpc.phasing.batches import Starts
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.cross_validation import Choice
from speden_hpc.refinement.refine import Hyperparameters, Refined
from speden_hpc.settings.run import Settings
from speden_hpc.shots.ab_initio.find import FoundOrientations
from speden_hpc.shots.flaws import Flaws
from speden_hpc.tilts.series import Series, Tilts, corrected

if TYPE_CHECKING:
    from speden_hpc.scans.smoothness import Stiffness


@dataclass(frozen=True)
class Cycle:
    fitted: tuple[str, ...]
    against_map: bool
    free_deviance: float
    """For each pixel of the tuning set."""
    kept: bool


@dataclass(frozen=True)
class FittedShots:
    """The table of the shots, the prior that it was fitted under, and how it came about."""

    table: ShotTable
    flaws: Flaws = field(default_factory=Flaws)
    estimate: Estimate | None = None
    """The map that was last refined against them."""
    cycles: tuple[Cycle, ...] = ()
    losses: Losses = field(default_factory=Losses.unjudged)

    def after(self, trial: "FittedShots", is_kept: bool) -> "FittedShots":
        """The cycles end with a tie, but keep it: the tuning set is slow to miss junk that is left out."""
        is_kept = is_kept or not gains(self.losses, trial.losses)
        cycle = Cycle(trial.flaws.names, trial.estimate is not None, 2 * trial.losses.mean, is_kept)
        return replace(trial if is_kept else self, cycles=(*self.cycles, cycle))


@dataclass(frozen=True)
class TiltSeries:
    given: Shots
    stated: Series
    tilts: Tilts

    @cached_property
    def shots(self) -> Shots:
        return corrected(self.given, self.stated, self.tilts)

    def shifted(self, split: Split) -> Split:
        return replace(split, shift=tuple(self.tilts.shift.tolist()))


@dataclass(frozen=True)
class Inherited:
    """What a half takes from the whole. A few numbers; and in `starts`, any floor and blurred outline."""

    model: DensityModel
    starts: Starts
    hyperparameters: Hyperparameters
    stiffness: "Stiffness | None" = None


@dataclass(frozen=True, kw_only=True)
class Merged:
    """Before there are phases."""

    settings: Settings
    shots: Shots | None
    """None if there are none to fit, as with a merged file."""
    data: Dataset
    fit: FittedShots
    """It is applied to `data`."""
    orientations: FoundOrientations | None = None
    """None if they were given."""
    series: TiltSeries | None = None
    """For a tilt series. Its flaws are applied to `shots`."""
    inherited: Inherited | None = None
    """None for the whole of the shots."""


@dataclass(frozen=True, kw_only=True)
class Phased(Merged):
    model: DensityModel
    priors: Priors
    estimate: Estimate
    """From which refinement begins."""
    phases: Phases | None
    """None if no search was made."""
    searched: Dataset | None = None
    """The data as a second search saw them, with the floor and the blur as background."""


@dataclass(frozen=True, kw_only=True)
class Solved(Phased):
    choice: Choice
    final: Refined
    stiffness: "Stiffness | None" = None
    """For a crystal that was fitted as an even modulus under a smooth phase."""
    led_by: Phases | None = None
    """For one of several scans whose own search is not sure: that of the scan whose outline it was given."""
    joint_shortfall: Shortfall | None = None
    """For one of several scans: by how much their joint fit predicts it worse than its own map."""
