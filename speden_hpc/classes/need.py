"""Which classes are needed: those whose held-out shots the other classes explain clearly worse.

A copy of a class, or one that holds the same particle at another size, is not needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.classes.mixture import Mixture
from speden_hpc.shots import junk
from speden_hpc.shots.ab_initio.schedule import JOINT_SHARE
from speden_hpc.shots.ab_initio.stage import Problem, Stage
from speden_hpc.shots.among_classes import in_every_class


@dataclass(frozen=True)
class Misfits:
    """(shots, classes), of some good shots."""

    evidences: Array
    left: Array
    speckle: Array
    """The variance of the outer rings about the class's intensity, and about its mean, less photon noise."""

    def needs(self, classes: Sequence[int]) -> Array:
        """For each of these, how much more of its shots' speckle is left by the best of the others."""
        ranked = np.array(classes)[np.argsort(-self.evidences[:, classes], axis=1)[:, :2]]
        left, speckle = (np.take_along_axis(each, ranked, 1) for each in (self.left, self.speckle))
        members = np.equal.outer(classes, ranked[:, 0])
        shares = np.clip(members @ left / np.maximum(members @ speckle, 1e-30), 0, 1)
        return shares[:, 1] - shares[:, 0]

    def needed(self, classes: Sequence[int], least: float, most: int = 0) -> list[int]:
        """The least needed goes, again and again, while its need is under `least` or they are too many."""
        kept = list(classes)
        while len(kept) > 1 and ((needs := self.needs(kept)).min() < least or 0 < most < len(kept)):
            del kept[int(needs.argmin())]
        return kept


def misfits_of(problem: Problem, mixture: Mixture) -> Misfits:
    """Of the next minibatch, which no class has seen. Collective."""
    stage, parts = Stage(problem, mixture.plan), []
    fitters = [stage.fitter(state) for state in mixture.states]
    is_outer = stage.bins.radii > JOINT_SHARE * stage.bins.radii[-1]
    for each, evidences in in_every_class(fitters, stage.minibatch(mixture.states[0])[0]):
        odds = np.transpose(
            [junk.junk_odds(shots, own.flaws) for shots, own in zip(each, fitters, strict=True)]
        )
        is_good = odds[np.arange(len(odds)), evidences.argmax(1)] < 1
        left, speckle = (np.transpose([shots.variances[k] @ is_outer for shots in each]) for k in (1, 0))
        parts.append(np.array([evidences, left, speckle])[:, is_good])
    return Misfits(*np.concatenate([part for own in problem.team.gather_all(parts) for part in own], axis=1))
