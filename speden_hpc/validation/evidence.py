"""What a finished run has to say about its map. Everything here is small and the same on every rank."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from speden_hpc.base.arrays import Array
from speden_hpc.base.view import View

if TYPE_CHECKING:  # the report loads no solver
    from speden_hpc.optimise.improve import Shortfall
    from speden_hpc.phasing.average_starts import Rival
    from speden_hpc.validation.misfit import ShotMisfit


@dataclass(frozen=True)
class Check:
    """One test behind the verdict."""

    name: str
    passed: bool
    finding: str
    """A sentence with the measured figure and what it had to reach."""
    advice: str = ""
    """What to try if it failed."""
    value: float | None = None
    """The measured figure."""

    @property
    def warning(self) -> str:
        return f"{self.finding}\n{self.advice}".strip()


@dataclass(frozen=True)
class Shells:
    """Curves over the equal shells of |s| that hold data. NaN marks a shell with nothing to measure."""

    s: Array
    """The middle of each shell, in 1/unit."""
    coverage: Array
    """The share of Shannon voxels in the shell that hold a measurement."""
    r_work: Array
    r_free: Array
    r_noise: Array | None
    """The R factor that photon noise alone would give a perfect map; None unless the data are counts."""
    prtf: Array | None
    """How well the starts agree on the phases, from 0 to 1; None without a search."""
    fsc: Array | None
    """Between maps from two halves of the data; None where there are no half sets."""
    r_free_noise: Array | None = None
    """As `r_noise`, for the free set."""
    fsc_corrected: Array | None = None
    """`fsc` without what the half maps' common outline adds."""
    starts_fsc: Array | None = None
    """Between starts that were chosen by their fit and volume, not for agreeing; None without a search."""
    free_correlation: Array | None = None
    """Of the predicted speckle with the free set's, as a share of what a perfect map would get."""
    expected_fsc: Array | None = None
    """With the truth, if the halves share no error."""
    half_bit: Array | None = None
    """The threshold for `fsc_corrected`."""
    photons: Array | None = None
    """In a Shannon voxel, as many as would be as telling without a background."""
    cc_half: Array | None = None
    r_split: Array | None = None


@dataclass(frozen=True)
class PerfectMap:
    """What the statistics of the same names would be if photon noise were the only error."""

    r_work: float
    r_free: float | None
    free_likelihood: float | None


@dataclass(frozen=True)
class Start:
    """One start of the search."""

    misfit: float
    """Lower is better; NaN if the start failed."""
    agreement: float
    """Its correlation with the average of the kept starts; NaN if it failed."""
    kept: bool


@dataclass(frozen=True)
class Trial:
    """One refinement that held-out data judged."""

    b_factor: float
    regularisation: float
    work: tuple[float, ...]
    """The misfit per fitted observation, at each iteration."""
    free: tuple[float, ...]
    """The same for the held-out observations."""
    chosen: bool
    coherence_width: float = 0.0


@dataclass(frozen=True)
class ShotFit:
    """One frame beside the map's prediction of it, as pictures with NaN where nothing was used."""

    shot: int
    measured: Array
    fitted: Array


@dataclass(frozen=True)
class Spread:
    """How one fitted quantity differs from shot to shot."""

    name: str
    """In lower case, such as "scale" or "orientation change"."""
    unit: str
    """Such as "degrees"; empty for a pure number."""
    values: Array
    """One value for each shot that is shown; NaN where none was fitted."""


@dataclass(frozen=True)
class Cycle:
    """One cycle of fitting the shots to the map."""

    fitted: str
    """A phrase that names what the cycle fitted, such as "map, scales, background"."""
    free_deviance: float
    """The mean deviance of the tuning set after the cycle; lower is better."""
    kept: bool


@dataclass(frozen=True)
class ShotEvidence:
    """What was fitted for each shot, and what it gained."""

    fitted: tuple[str, ...] = ()
    """Phrases that name the flaws that were fitted, such as "scales"."""
    spreads: tuple[Spread, ...] = ()
    background: Array | None = None
    """A picture of the detector, in photons per pixel per shot, with NaN where nothing was used."""
    background_share: float | None = None
    """The share of all photons that are background, from 0 to 1."""
    best: tuple[ShotFit, ...] = ()
    rejected: tuple[ShotFit, ...] = ()
    """A few of the rejected shots."""
    rejected_count: int = 0
    cycles: tuple[Cycle, ...] = ()
    """The first entry is the state before any cycle."""


@dataclass(frozen=True)
class OrientationEvidence:
    """The orientations that were recovered from the shots themselves."""

    views: Array
    """(N, 3) unit vectors: the direction of the beam in the particle's frame, for each shown shot."""
    accuracy_degrees: float
    convergence: tuple[float, ...]
    """The mean log-likelihood gain per shot, at each iteration."""
    joint_resolution: float | None = None
    """Up to here the half sets were oriented against one intensity."""


@dataclass(frozen=True)
class Findings:
    verdict: Literal["reliable", "unreliable"]
    checks: tuple[Check, ...]
    resolution: float
    resolution_criterion: str
    """A phrase such as "the limit of the data, as the half maps confirm"."""
    data_resolution: float
    unit: Literal["angstrom", "pixel"]
    r_work: float
    r_free: float | None
    free_likelihood: float | None
    """The mean log-likelihood gain per held-out observation over the radial profile alone."""
    held_out: str
    """What the free set is, as a phrase such as "6 of the 60 shots"."""
    shells: Shells
    starts: tuple[Start, ...]
    trials: tuple[Trial, ...]
    convergence: tuple[float, ...]
    """The cost at each iteration of the last refinement, on all the data."""
    scales: Array | None
    """The fitted scale of each shot that is shown, with a mean of 1; None if none were fitted."""
    sections: tuple[View, ...]
    """Central sections of the map: three, or one for a 2D run."""
    projections: tuple[View, ...]
    """Sums along each axis; none for a 2D run."""
    coverage: tuple[View, ...]
    """Central sections of reciprocal space, s = 0 in the middle: the number of observations in each
    Shannon voxel, NaN beyond s_max. A missing wedge shows as zeros."""
    shot_fits: tuple[ShotFit, ...]
    warnings: tuple[str, ...]
    half_set_note: str = ""
    """A sentence shown beside the half-set FSC, such as why the shots are too few for it to count."""
    notes: tuple[str, ...] = ()
    """Sentences on what the reader of the data assumed or left out, and why."""
    open_modes: int = 0
    """How many smooth changes of the map the beamstop hides from the data."""
    prior: str | None = None
    """That of the search's starts; None without a search."""
    perfect: PerfectMap | None = None
    """None unless the data are counts."""
    resolution_range: tuple[float, float] | None = None
    """In the best and the worst direction; None without half maps that count."""
    resolution_by_direction: dict[str, float] | None = None
    """Of a tilt series with such half maps, by a phrase for each direction."""
    shots: ShotEvidence | None = None
    orientation: OrientationEvidence | None = None
    rivals: tuple["Rival", ...] = ()
    """The priors between which the tuning set chose, the winner first."""
    is_ambiguous: bool = False
    """Whether an unlike body predicts the tuning set as well."""
    alternative_sections: tuple[View, ...] = ()
    """Of that body."""
    gain_over_ball: "Shortfall | None" = None
    """Where the priors competed: by how much a fitted ball predicts the free set worse than the map."""
    halves: Literal["shots", "photons"] | None = None
    """What was dealt to the two halves."""
    resolution_limits: Mapping[str, float] = field(default_factory=dict)
    """What each kind of evidence allows by itself."""
    cc_half: float | None = None
    r_split: float | None = None
    misfit: "ShotMisfit | None" = None
    intensity_sections: tuple[View, ...] = ()
    """Central sections of the merged intensity, NaN where nothing was measured."""
    uncertainty_sections: tuple[View, ...] = ()
    methods: str = ""
    """A paragraph for a paper."""
    filled_share: float = 0.0
    """Of the modelled intensity, each shell counting about alike, what the floor and the blur add."""
