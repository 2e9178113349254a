"""Every setting of a run. One left at None is worked out from the data; docs/settings.md says how."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveInt

from speden_hpc.base.schema import FileName, Length, Section
from speden_hpc.costs.likelihood import Likelihood
from speden_hpc.settings.data import DataSettings
from speden_hpc.settings.priors import PriorSettings


class ReadSettings(Section):
    merge: bool | None = None
    """Whether to merge the readings into small cubes of reciprocal space."""
    fit_scales: bool | None = None
    """Whether to fit a scale to each shot if the fluence varies."""


class ModelSettings(Section):
    lattice: Literal["simple", "body-centred"] = "simple"
    spacing: Annotated[float, Field(ge=0.1, le=2)] | None = None
    """Δr, as a share of the resolution."""
    eta: Annotated[float, Field(ge=0.2, le=4)] | None = None
    """η of Eq. 1: the squared width of a blob, in Δr²."""
    box: Annotated[float, Field(ge=0.5, le=16)] | None = None
    """The side of the box that holds the unknowns, as a multiple of `size`."""
    cell: Annotated[float, Field(ge=1, le=16)] | None = None
    """The side of the cell in which the box is transformed, as a multiple of the box."""
    interpolation: Literal["exact", "trilinear"] = "exact"
    precision: Literal["single", "double"] = "single"
    apodisation: NonNegativeFloat | None = None
    """The B factor by which the data are blurred before the blobs are fitted to them."""


class SearchSettings(Section):
    starts: Annotated[int, Field(ge=0, le=1024)] = 16
    """The most starts to make; 0 skips the search."""
    iterations: Annotated[int, Field(ge=1, le=1_000_000)] = 400
    """Of each of the first starts. Later starts run up to twice as long."""
    groups: PositiveInt | None = None
    """How many starts run side by side; 1 splits each over all ranks."""


class RefineSettings(Section):
    iterations: Annotated[int, Field(ge=0, le=1_000_000)] = 120
    """The most iterations of one refinement."""
    likelihood: Likelihood | None = None
    smoothness: NonNegativeFloat | None = None
    """The strength of the pull toward the smoothed first map; 0 is none."""
    smear: Annotated[float, Field(ge=0, le=0.5)] | None = None
    """The standard deviation, in speckles, by which the measured intensities are smeared; 0 is none."""
    flatness: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Stop when a step's gain per unit of length falls to this share of the first step's."""
    discrepancy: NonNegativeFloat = 0.0
    """Stop when the mean of (error/σ)² falls to this."""


class ValidationSettings(Section):
    free_fraction: Annotated[float, Field(ge=0, le=0.5)] = 0.05
    """The share of the data that is held out; 0 holds out none."""
    halves: bool | None = None
    """Whether to phase two halves of the shots apart, for their FSC."""


class OutputSettings(Section):
    fineness: Annotated[int, Field(ge=1, le=8)] = 2
    """Voxels of the map to a lattice step."""


class CheckpointSettings(Section):
    seconds: NonNegativeFloat = 600.0
    """Between checkpoints within a stage."""


class Settings(Section):
    inputs: tuple[FileName, ...] = ()
    out: FileName | None = None
    size: Length | None = None
    """The particle's largest diameter."""
    resolution: Length | None = None
    seed: Annotated[int, Field(ge=0, lt=1 << 63)] = 0
    start: FileName | None = None
    """A map or structure to refine, in place of the search."""
    data: DataSettings = Field(default_factory=DataSettings)
    read: ReadSettings = Field(default_factory=ReadSettings)
    model: ModelSettings = Field(default_factory=ModelSettings)
    search: SearchSettings = Field(default_factory=SearchSettings)
    refine: RefineSettings = Field(default_factory=RefineSettings)
    validation: ValidationSettings = Field(default_factory=ValidationSettings)
    prior: PriorSettings = Field(default_factory=PriorSettings)
    output: OutputSettings = Field(default_factory=OutputSettings)
    checkpoint: CheckpointSettings = Field(default_factory=CheckpointSettings)
