"""Whether several scans can be of one crystal, before and after each has been searched."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.scans.coupling import INDEPENDENT, spanned
from speden_hpc.settings.run import Settings

SURE = 0.85
"""The mean FSC between a scan's starts, from which its outline is believed."""
UNLIKE = 0.4
"""Of an outline's slope that another does not match. Dim or strained scans of one crystal reach 0.25."""
CLEAR = 1.5
"""Times the misfit of the better twin, from which the outline decides between the two."""


@dataclass(frozen=True)
class Likeness:
    """Of a scan's own map to the leader's."""

    agreement: float
    """Between its starts."""
    misfit: float
    twin_misfit: float
    leader: int

    @property
    def is_sure(self) -> bool:
        return self.agreement >= SURE

    @property
    def is_unlike(self) -> bool:
        return self.is_sure and self.misfit > UNLIKE

    @property
    def twin_is_open(self) -> bool:
        return self.twin_misfit < CLEAR * self.misfit


def check_scans(scans: Sequence[Shots], settings: Settings) -> None:
    """What the headers and the settings show."""
    hkl, first = settings.crystal.hkl, scans[0]
    if hkl and len(hkl) not in (len(scans), 1 if settings.series else len(scans)):
        raise InputError(f"crystal.hkl has {len(hkl)} peaks for {len(scans)} scans.\nGive one for each scan.")
    if hkl and not np.any(hkl, axis=1).all():
        raise InputError("crystal.hkl holds [0, 0, 0], which is no Bragg peak.\nCorrect it.")
    vectors = [shots.bragg_vector for shots in scans if shots.bragg_vector is not None]
    if settings.crystal.axes is not None:
        if (
            len(hkl) != len(vectors)
            or min(len(spanned(np.array(each or [(1, 0, 0)]))) for each in (hkl, vectors)) < 2
        ):
            raise InputError(
                "crystal.axes needs scans of two or more peaks, with their indices.\n"
                "Give crystal.hkl, or leave it out."
            )
        if not np.cross(*settings.crystal.axes).any():
            raise InputError("crystal.axes are not two directions.\nGive two that are not parallel.")
    if len(scans) == 1:
        return
    if not settings.is_crystal or not settings.search.starts or settings.prior != type(settings.prior)():
        raise InputError(
            "several scans are searched as a strained crystal, with no other prior.\n"
            "Leave out the prior settings, search.prior and search.starts=0, or solve the scans one by one."
        )
    for shots in scans:
        if shots.bragg_vector is None and (vectors or not settings.series):
            raise InputError(
                f"{shots.name} has no geometry, so it cannot join the other scans.\n"
                "Give its angles in [[scan.by_file]], or give --series if all are at one peak."
            )
        if settings.series and vectors:
            apart = np.linalg.norm(np.subtract(shots.bragg_vector or 0, vectors[0]))
            if apart > INDEPENDENT * np.linalg.norm(vectors[0]):
                raise InputError(
                    f"{first.name} and {shots.name} are at different Bragg peaks, so they are no series.\n"
                    "Leave out --series, or give the states of one peak."
                )


def check_one_crystal(names: Sequence[str], likenesses: Sequence[Likeness], is_series: bool) -> None:
    """A series may change as much as it likes, and is only warned."""
    for name, likeness in zip(names, likenesses, strict=True):
        if likeness.is_unlike and not is_series:
            raise InputError(
                f"{unlike_words(name, names, likeness)}\n"
                "Solve them one by one. If it is one crystal, check the sample's circles (scan.sample)."
            )


def unlike_words(name: str, names: Sequence[str], likeness: Likeness) -> str:
    return (
        f"{name} and {names[likeness.leader]} seem to show different crystals: their outlines match to only "
        f"{100 * (1 - likeness.misfit):.0f} %."
    )
