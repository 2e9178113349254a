"""Which data are fitted, which tune the fit, and which only test it. It is settled before anything is fitted.

The working set is fitted, in two halves. The tuning set decides between fits. The free set is the test set:
it decides nothing, and only judges. Every shot gives a few patches of its detector to each of the last two,
so that its own parameters never see the pixels that score them. Other data give patches of reciprocal space.
"""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.observations.observations import Observations, Subset
from speden_hpc.observations.provenance import Provenance
from speden_hpc.observations.symmetry import Symmetry
from speden_hpc.observations.voxels import voxel_numbers
from speden_hpc.parallel.team import Team

PATCH_WIDTH = 1.5
"""In Shannon voxels. Its neighbours would give away a patch smaller than one."""
KEPT_RADIUS = 3.25
"""In Shannon voxels. Nearer the origin, one patch can be most of the signal, so none is held out."""
FEWEST_PATCHES = 3


@dataclass(frozen=True)
class Split:
    about: Provenance
    """As the input was first described. A later cut in resolution moves no patch of a shot."""
    half: int | None = None
    """If set, only the shots of this half are used, and they are halved again."""
    numbers: Array | None = field(default=None, compare=False)
    """For the shots of one class, their numbers among all. Each keeps its half and its patches."""
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)
    """What a fitted beam centre has added to each pixel's s. It moves no pixel to another patch."""
    tuning: ClassVar[tuple[int, ...]] = (Subset.TUNING,)
    free: ClassVar[tuple[int, ...]] = (Subset.FREE,)

    @property
    def phrase(self) -> str:
        """What the free set is."""
        share, whole = (100, "each shot") if self.about.layout == "frames" else (50, "reciprocal space")
        return f"{share * self._fraction:g} % of {whole}, in patches wider than a Shannon voxel"

    @property
    def _fraction(self) -> float:
        """Of a shot, for each held-out set. Together they take no more than half."""
        return min(self.about.free_fraction, 0.25)

    def of_half(self, half: int) -> "Split":
        return replace(self, half=half)

    def halves(self, shots: Array) -> Array:
        """A coin sends one of each pair of shots to each half, so no rhythm of the run can part them."""
        shots = shots if self.numbers is None else self.numbers[shots]
        halves = self._coins(shots, 0)
        if self.half is not None:
            halves = np.where(halves == self.half, self._coins(shots // 2, 1), Subset.UNUSED)
        return halves.astype(np.uint8)

    def _coins(self, numbers: Array, depth: int) -> Array:
        return (numbers + (uniform(key_of(self.about.seed, 7, depth), numbers // 2) < 0.5)) % 2

    def patches(self, vectors: Array) -> tuple[Array, Array]:
        """The patch of the detector that holds each of these pixels, and each patch's (3,) place."""
        if self.about.layout != "frames":
            return np.zeros(len(vectors), np.int32), np.zeros((1, 3))
        steps = np.rint((vectors[:, :2] - self.shift[:2]) * (self.about.size / PATCH_WIDTH)).astype(np.int32)
        reach = int(np.abs(steps).max(initial=0))
        side = 2 * reach + 1
        places = np.c_[np.indices((side, side)).reshape(2, -1).T - reach, np.zeros(side**2)]
        return (steps[:, 0] + reach) * side + steps[:, 1] + reach, places

    def subsets(self, shots: Array, places: Array) -> Array:
        """(shots, patches) uint8. Steps of the golden ratio hold each patch out evenly often."""
        numbers = shots if self.numbers is None else self.numbers[shots]
        draws = _draws(places, self.about.seed, 2) + (numbers * (math.sqrt(5) - 1) / 2)[:, None]
        draws = np.where(_is_kept(places, self.about), np.inf, draws % 1)
        return self._marked(self.halves(shots)[:, None], draws, self._fraction, 2 * self._fraction)

    def completed(
        self, team: Team, observations: Observations, about: Provenance, symmetry: Symmetry | None
    ) -> Observations:
        """With both held-out sets, where the shots' own patches have not made them. Collective."""
        subset = observations.subset
        has_free, has_tuning = (team.any(bool((subset == k).any())) for k in (Subset.FREE, Subset.TUNING))
        if self._fraction and has_free and about.layout == "frames":
            if has_tuning:
                return observations
            # A merged file of version 1 holds out whole shots, as one set.
            tunes = (subset == Subset.FREE) & (self.groups(observations.vectors, symmetry) < 0.5)
            return replace(observations, subset=np.where(tunes, np.uint8(Subset.TUNING), subset))
        subset = np.where(subset >= Subset.FREE, np.uint8(Subset.FIRST_HALF), subset)
        if not self._fraction:
            return replace(observations, subset=subset)
        places = self._places(observations.vectors, symmetry)
        draws = np.where(_is_kept(places, about), np.inf, _draws(places, about.seed, 2))
        drawn = np.unique(np.concatenate(team.gather_all(np.unique(draws[draws < 1]))))
        # The two sets share the fraction: each hole is lost to the search, where no other shot fills it.
        sets = len({self.tuning, self.free})
        count = max(int(np.sum(drawn < self._fraction)), FEWEST_PATCHES * sets)
        free, tuning = np.r_[drawn, 1][np.minimum([math.ceil(count / sets), count], len(drawn))]
        return replace(observations, subset=self._marked(subset, draws, free, tuning))

    def groups(self, vectors: Array, symmetry: Symmetry | None) -> Array:
        """A random number in [0, 1) that the observations in one patch of reciprocal space share."""
        return _draws(self._places(vectors, symmetry), self.about.seed, 6)

    def _places(self, vectors: Array, symmetry: Symmetry | None) -> Array:
        """A patch goes with its mates under the group."""
        if symmetry is not None:
            vectors = symmetry.folded(vectors, friedel=True)
        return np.rint(vectors / (PATCH_WIDTH / self.about.size))

    @staticmethod
    def _marked(halves: Array, draws: Array, free: float, tuning: float) -> Array:
        held = np.where(draws < free, np.uint8(Subset.FREE), np.uint8(Subset.TUNING))
        return np.where((draws < tuning) & (halves != Subset.UNUSED), held, halves)


class OddEvenSplit(Split):
    """That of a run which an earlier release began, whose maps have seen all but its own free set.

    Odd and even shots are the halves. With 40 shots or more, one in each run of them is held out, in half of
    its patches. With fewer, patches of reciprocal space are. The one set both tunes and judges.
    """

    tuning = free = (Subset.FREE, Subset.TUNING)

    def _coins(self, numbers: Array, depth: int) -> Array:
        return numbers % 2

    def subsets(self, shots: Array, places: Array) -> Array:
        about = self.about
        stride = round(1 / about.free_fraction) if about.free_fraction else about.shots
        run, place = np.divmod(shots, stride)
        is_held = (place == (uniform(key_of(about.seed, 1), run) * stride).astype(int)) & (
            run < about.shots // stride * (about.shots >= 2 * stride)
        )
        is_central = np.abs(places).max(1) <= (about.size * about.s_max >= 4 * PATCH_WIDTH)
        draws = np.where(is_held[:, None] & ~is_central, _draws(places, about.seed, 4), np.inf)
        return self._marked(self.halves(shots)[:, None], draws, 0.25, 0.5)


def _draws(places: Array, seed: int, stream: int) -> Array:
    """A number in [0, 1) for each patch, which its Friedel mate shares."""
    leading = np.where(places[:, 0] != 0, places[:, 0], places[:, 2])
    places = np.where(((places[:, 1] == 0) & (leading < 0))[:, None], -places, places)
    return uniform(key_of(seed, stream), voxel_numbers(places, 1.0))


def _is_kept(places: Array, about: Provenance) -> Array:
    radius = min(KEPT_RADIUS, about.size * about.s_max / 2) / PATCH_WIDTH
    return np.einsum("ij,ij->i", places, places) <= radius**2
