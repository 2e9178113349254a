"""Every setting of a run. One left at None is worked out from the data, as its docstring says."""

from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveInt, ValidationInfo, field_validator

from speden_hpc.base.schema import FileName, Length, Section
from speden_hpc.costs.likelihood import Likelihood
from speden_hpc.diffraction.point_groups import NAME
from speden_hpc.model.values import DensityKind
from speden_hpc.settings.data import DataSettings
from speden_hpc.settings.priors import PriorSettings
from speden_hpc.settings.scan import CrystalSettings, ScanSettings


def _group_name(name: str) -> str:
    symbol = name.strip().upper()
    if not NAME.fullmatch(symbol):
        raise ValueError("give a point group: Cn or Dn with n up to 999, such as C3 or D7, or T, O or I")
    return symbol


Group = Annotated[str, AfterValidator(_group_name)]
MOST_CLASSES = 8


class ReadSettings(Section):
    hits: bool = True
    """False to take the frames as they are, and not to [find the hits](hits.md) first."""
    merge: bool | None = None
    """Whether to merge pixel values in voxels of reciprocal space. By default, from 1.5 to a voxel."""
    fit_pattern_background: bool | None = None
    """Whether to find a single pattern's offsets, noise and stray light from the pattern itself.
    By default yes, but stray light is fitted only to a frame that has read noise."""
    fit_scales: bool | None = None
    """Whether to fit a scale to each shot if the fluence varies. By default, unless the files give scales."""


class ShotSettings(Section):
    background: bool | None = None
    """Whether to fit a pattern of stray light, with a level for each shot. It adds to `data.background`.
    By default, if photon counts show one."""
    junk: bool | None = None
    """Whether to weight each shot by the probability that it shows one particle.
    By default, if some shot certainly does not."""
    size: bool | None = None
    """Whether to fit each particle's relative size. By default, if the sizes differ."""
    shift: bool | None = None
    """Whether to fit the beam's position in each shot. By default, if it is not where it should be."""
    tilt_series: bool = True
    """False to take frames that turn about one axis as separate shots, not as a [tilt series](tilts.md)."""
    cycles: Annotated[int, Field(ge=0, le=1000)] = 12
    """The most macrocycles in a row. With 0, the shots get a rough scale and nothing else."""


class OrientSettings(Section):
    refine: bool | None = None
    """Whether to refine the orientations, and to search afresh for a shot that fits badly.
    By default, if they prove to be inexact; `false` keeps them fixed."""
    required: bool = True
    """False to go on to a map although the orientations were not found."""


class SortingSettings(Section):
    models: tuple[FileName, ...] = ()
    """A map or structure for each [class](classes.md#known-models), as several `--start` give them."""
    symmetries: tuple[Group, ...] = ()
    """A point group for each class, as several `--symmetry` give them; C1 is none. They go with the
    `models`, or else with the classes by falling share."""
    shares_by: FileName | None = None
    """A column with a number for each stored frame, such as a pump's delay. The classes'
    [shares](classes.md#shares) are given by its values too."""


class ModelSettings(Section):
    lattice: Literal["simple", "body-centred"] = "simple"
    """The lattice of Gaussian blobs. The paper's is `body-centred`."""
    spacing: Annotated[float, Field(ge=0.1, le=2)] | None = None
    """The lattice step Δr, as a share of the resolution. By default 0.44, or 0.7 if body-centred."""
    eta: Annotated[float, Field(ge=0.2, le=4)] | None = None
    """η of Eq. 1: the squared width of a blob, in Δr². By default 0.5, or 0.6 if body-centred."""
    box: Annotated[float, Field(ge=0.5, le=16)] | None = None
    """The side of the box that holds the unknowns, as a multiple of `size`.
    By default it is the size plus two resolution lengths."""
    cell: Annotated[float, Field(ge=1, le=16)] | None = None
    """The side of the cell in which the box is transformed, as a multiple of the box.
    By default 2, or 3 if trilinear, raised to a length at which the FFT is fast."""
    interpolation: Literal["exact", "trilinear"] = "exact"
    """How F is found between grid points: `exact` is a non-uniform FFT, and `trilinear` the paper's Eq. 5."""
    precision: Literal["single", "double"] = "single"
    """The floating-point precision of the density and its transform."""
    apodisation: NonNegativeFloat | None = None
    """The B factor that is applied to the data before blobs are fitted. By default it is cross-validated."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.precision == "single" else np.float64)


SearchPrior = Literal["atoms", "solid", "shaped", "annealed", "crystal"]


class SearchSettings(Section):
    starts: Annotated[int, Field(ge=0, le=1024)] = 16
    """The most random starts of phase retrieval to make with one prior; 0 skips it."""
    iterations: Annotated[int, Field(ge=1, le=1_000_000)] = 400
    """The iterations of each of the first four starts. Later starts run up to twice as long."""
    prior: SearchPrior | None = None
    """What the starts assume: sparse `atoms`, a compact `solid`, the ball or ellipsoid that the fringes
    suggest (`shaped`), a sparse object that is hard to find (`annealed`), or a strained `crystal`.
    By default `crystal` for a Bragg scan, and otherwise `atoms`; where the beamstop leaves modes open or the
    minima are filled, the data choose."""
    groups: PositiveInt | None = None
    """How many starts run side by side; 1 splits each over all ranks.
    By default there is one for each rank up to four, or fewer for over a million lattice sites."""


MOST_COHERENCE_WIDTH = 0.5
"""In Shannon pixels. Beyond it, a blur is far from its first order."""


class RefineSettings(Section):
    iterations: Annotated[int, Field(ge=0, le=1_000_000)] = 120
    """The most iterations of one refinement."""
    likelihood: Likelihood | None = None
    """The measure of misfit. By default `poisson` for photon counts, and otherwise `amplitude`."""
    regularisation: NonNegativeFloat | None = None
    """The weight of the restraint to the smoothed first map; 0 is none. By default it is cross-validated."""
    coherence_width: Annotated[float, Field(ge=0, le=MOST_COHERENCE_WIDTH)] | None = None
    """The standard deviation, in Shannon pixels, of the Gaussian with which partial coherence convolves
    the intensities; 0 is full coherence. By default it is fitted, if the free set shows one."""
    floor: bool | None = None
    """Whether to fit a smooth [floor, and a blur](solids.md#floor-and-blur) that grows with the angle.
    By default, if the free set shows them. The misfit then always takes the Poisson form."""
    flatness: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Stop when a step's gain per unit of length falls to this share of the first step's."""
    discrepancy: NonNegativeFloat = 0.0
    """Stop when the mean of (error/σ)² falls to this."""


class ValidationSettings(Section):
    free_fraction: Annotated[float, Field(ge=0, le=0.5)] = 0.05
    """The share of each shot in the free set, and again in the tuning set; at most a quarter.
    In a pattern, a scan or a volume, the two sets share it. With 0, no run is called reliable."""
    halves: bool | None = None
    """Whether to phase two [halves](validation.md#half-maps) of the data apart, for their FSC.
    By default, if there are enough shots or the data are counts."""


class OutputSettings(Section):
    oversampling: Annotated[int, Field(ge=1, le=8)] = 2
    """The number of map voxels to a lattice step."""
    support_level: Annotated[float, Field(gt=0, lt=1)] = 0.4
    """Where the support of a [Bragg run](bragg.md) ends, as a share of the modulus inside the crystal."""


class CheckpointSettings(Section):
    seconds: NonNegativeFloat = 600.0
    """The time between checkpoints within a stage."""


class Settings(Section):
    inputs: tuple[FileName, ...] = ()
    """The data files. On the command line they come first, with no flag."""
    out: FileName | None = None
    """The folder for the [outputs](outputs.md). The command's default is `speden-out`."""
    size: Length | None = None
    """The particle's largest diameter. If in doubt give more: a size that is too small fails.
    By default it is [estimated from the single hits](hits.md#the-size)."""
    resolution: Length | None = None
    """By default, that of the last shell with a photon to a Shannon pixel. For a pattern or volume,
    the default goes no further than the last shell of which half is measured."""
    bragg: bool = False
    """True if the data are a scan through a [Bragg peak](bragg.md). The density is then complex."""
    series: bool = False
    """True if each of [several scans](scans.md) is a state of one crystal, at the same peak."""
    density: DensityKind = Field(default="positive", validate_default=True)
    """The [values that the density may take](complex.md): `real` allows negative contrast, and `complex`
    absorption or strain too."""
    symmetry: Group | None = None
    """The particle's [point group](symmetry.md): Cn, Dn, T, O or I. Its axes are found. By default none."""
    classes: Annotated[int, Field(ge=1, le=MOST_CLASSES)] | None = None
    """How many [kinds of particle](classes.md) the shots show. By default, as many as they tell apart."""
    seed: Annotated[int, Field(ge=0, lt=1 << 63)] = 0
    """The seed of the random starts and of the free set."""
    start: FileName | None = None
    """A [map or structure](priors.md) to refine. A search is then made only to find its frame."""
    data: DataSettings = Field(default_factory=DataSettings)
    """How to read the [inputs](inputs.md). What is left out is taken from the files or worked out."""
    scan: ScanSettings = Field(default_factory=ScanSettings)
    """The geometry and the corrections of a [Bragg scan](bragg.md)."""
    crystal: CrystalSettings = Field(default_factory=CrystalSettings)
    """What is known of the crystal that a Bragg scan shows."""
    read: ReadSettings = Field(default_factory=ReadSettings)
    """How the pixel values become observations."""
    shots: ShotSettings = Field(default_factory=ShotSettings)
    """Which [flaws of real shots](shots.md) are fitted."""
    orient: OrientSettings = Field(default_factory=OrientSettings)
    """The orientations of the shots."""
    sorting: SortingSettings = Field(default_factory=SortingSettings)
    """What is known of the [classes](classes.md)."""
    model: ModelSettings = Field(default_factory=ModelSettings)
    """The lattice of blobs that holds the density, and its transform."""
    search: SearchSettings = Field(default_factory=SearchSettings)
    """Phase retrieval from random starts."""
    refine: RefineSettings = Field(default_factory=RefineSettings)
    """The fit of the density by conjugate gradients."""
    validation: ValidationSettings = Field(default_factory=ValidationSettings)
    """The evidence on which the map is judged."""
    prior: PriorSettings = Field(default_factory=PriorSettings)
    """What is [known beforehand](priors.md)."""
    output: OutputSettings = Field(default_factory=OutputSettings)
    """The map that is written."""
    checkpoint: CheckpointSettings = Field(default_factory=CheckpointSettings)
    """How the state is [saved](checkpoint.md)."""

    @field_validator("density")
    @classmethod
    def _complex_at_a_bragg_peak(cls, density: DensityKind, known: ValidationInfo) -> DensityKind:
        return "complex" if known.data.get("bragg") else density

    @property
    def is_crystal(self) -> bool:
        """Whether the search and the first B factor are those for a strained crystal."""
        return self.search.prior == "crystal" or (self.bragg and self.search.prior is None)

    def with_shots(self, **values: object) -> "Settings":
        return self.model_copy(update={"shots": self.shots.model_copy(update=values)})
