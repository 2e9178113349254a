"""From shots to the problem that a search solves: the bins, the working set, and the first look at it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.intensity.cube import DEEPEST
from speden_hpc.observations.from_frames import usable_pixels
from speden_hpc.observations.split import Split
from speden_hpc.reduction.stream import Stream
from speden_hpc.reduction.with_symmetry import group_of
from speden_hpc.settings.run import Settings
from speden_hpc.shots.ab_initio import schedule
from speden_hpc.shots.ab_initio.stage import Problem, StageState
from speden_hpc.shots.ab_initio.working_set import WorkingSet, first_look, informative, read_working_set
from speden_hpc.shots.binning import BINS_PER_SHANNON_PIXEL, BinnedShots
from speden_hpc.shots.fitter import Fitter
from speden_hpc.shots.flaws import Flaws
from speden_hpc.shots.rotations.views import ZONES

FEWEST_SHOTS = 16
FEWEST_BINS = 24
SURVEYED_SHOTS = 1024
MOST_VALUES = 1 << 28
"""Of the working set on all ranks together: a gigabyte."""


@dataclass(frozen=True)
class Search:
    """Nothing is read until it is needed, and nothing twice. All of it is collective."""

    stream: Stream
    split: Split
    settings: Settings
    depth: float = DEEPEST
    """How many Shannon pixels beyond the beamstop are used."""
    sampling: float = BINS_PER_SHANNON_PIXEL

    @cached_property
    def source(self) -> BinnedShots:
        with self.stream.team.together():
            return binned(self.stream.shots, self.split, self.depth, self.sampling)

    @cached_property
    def prepared(self) -> tuple[Problem, StageState]:
        """Look at a few shots, then read as many as the last stage can use."""
        # Once glibc has freed so large a block, it maps no new pages for smaller ones.
        np.empty(30 << 20, np.uint8)
        stream, source, split, asked = self.stream, self.source, self.split, self.settings.shots.background
        bins, known, symmetry = source.bins, source.background(), group_of(self.settings, split.about)
        group = np.eye(3)[None] if symmetry is None else symmetry.matrices
        working = read_working_set(stream, source, split, SURVEYED_SHOTS)
        looked = first_look(stream.team, working.frames, bins, known, asked)
        start = StageState(*looked, np.zeros(ZONES))
        stream.poll()
        window = schedule.shots_needed(bins, start, bins.radii[-1], schedule.FINAL_PHOTONS, len(group))
        # Rounded, so that a run which resumes on other ranks reads the same shots.
        wanted = 3 * max(int(float(f"{window:.2g}")), schedule.SETTLING_SHOTS)
        wanted = min(wanted, MOST_VALUES // len(bins))
        if len(working.shots) < min(wanted, stream.shots.count):
            working = read_working_set(stream, source, split, wanted)
        problem = Problem(stream.team, bins, working, group, known, asked)
        bright = informative(stream.team, working, split, Fitter(bins, *looked, Flaws(), 1.0, 0))
        return (problem, start) if bright is working else narrowed(problem, bright)


def narrowed(problem: Problem, working: WorkingSet) -> tuple[Problem, StageState]:
    """To some of its shots, with a first look at those. Collective."""
    some = np.flatnonzero(working.places % max(len(working.shots) // SURVEYED_SHOTS, 1) == 0)
    looked = first_look(
        problem.team, working.frames[some], problem.bins, problem.known_background, problem.fits_background
    )
    return replace(problem, working=working), StageState(*looked, np.zeros(ZONES))


def binned(
    shots: Shots, split: Split, depth: float = DEEPEST, sampling: float = BINS_PER_SHANNON_PIXEL
) -> BinnedShots:
    if shots.count < FEWEST_SHOTS:
        raise InputError(
            f"{shots.name} has {shots.count} shots, and finding their orientations takes at least "
            f"{FEWEST_SHOTS}.\nGive more shots, or their orientations with --orientations."
        )
    size, s_max = split.about.size, split.about.s_max
    if shows_speckle(shots, split):
        radii = np.linalg.norm(shots.detector.vectors[usable_pixels(shots.detector, s_max)], axis=1)
        source = BinnedShots(shots, split, min(s_max, radii.min() + depth / size), sampling)
        if len(source.bins) >= FEWEST_BINS or sampling < BINS_PER_SHANNON_PIXEL:
            return source
    raise InputError(
        f"{shots.name} has too few good pixels to this resolution to show speckle from a particle {size:g} "
        "across, so its orientations cannot be found.\nCheck --size, --resolution and the mask."
    )


def shows_speckle(shots: Shots, split: Split, shannon_pixels: float = 1.0) -> bool:
    """Whether the good pixels span so many, from the beamstop outward."""
    radii = np.linalg.norm(shots.detector.vectors[usable_pixels(shots.detector, split.about.s_max)], axis=1)
    return bool(len(radii) >= FEWEST_BINS and np.ptp(radii) * split.about.size >= shannon_pixels)
