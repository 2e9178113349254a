"""A model of each rank's memory, messages and time in a pass. docs/performance.md states it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.intensity.cube import DEEPEST
from speden_hpc.intensity.kernels import VOXELS_PER_SHANNON
from speden_hpc.model.lattice import Lattice
from speden_hpc.model.nufft.kernel import TAPS
from speden_hpc.model.nufft.pruned_fft import padded_depth
from speden_hpc.observations.decomposition import fair_shares, slack_for
from speden_hpc.observations.merging import MERGING_OVERSAMPLING, VOXEL_BYTES, merging_voxels, ranks_to_a_grid
from speden_hpc.parallel.slabs import share
from speden_hpc.reduction.for_search import FINE_OVERSAMPLING
from speden_hpc.shots.ab_initio.prepare import MOST_VALUES
from speden_hpc.shots.ab_initio.schedule import FARTHEST_CLIMB, FINAL_PHOTONS, SETTLING_SHOTS, WIDEST_GRID
from speden_hpc.shots.binning import BINS_PER_SHANNON_PIXEL
from speden_hpc.shots.rotations.search import COARSE_STEP

IDLE_BYTES = 180e6
"""Python, MPI and the compiler."""
LOADED_BYTES = 55e6
"""Kernels, HDF5's buffers and batches of frames."""
ORIENTED_BYTES = 45e6
"""The kernels of orienting, and what the allocator keeps of its arrays."""

FRAME_BYTES, GIVEN_BYTES = 46, 40
"""Measured: a frame's number, place in the file, photons and fate; and its given orientation. Every rank
holds these."""
HITS_BYTES = 70e6
"""Measured: a sample of frames, their blocks, and the page."""
# The shots' tables are split over the ranks. These are counted from the arrays.
LISTED_SHOT_BYTES = 40
"""A scale, and a row of `shots.csv`."""
FITTED_SHOT_BYTES = 130
"""Eleven parameters in the best cycle and in the one being fitted, and a row of `shots.csv`."""
FOUND_SHOT_BYTES = 30
"""A found orientation with its error, scale and weight, as the halves begin from it."""
ORIENTING_VOXEL_BYTES = 80
"""Of the cube that shots are oriented against: the minibatches' sums, and the arrays of the fit."""
SLICE_VALUE_BYTES = 20
"""Of the slices at every view: the values, their logarithms, and the Fourier series of both."""
SHARP_EDGE_PHOTONS = 20
"""Shots with so many are taken to be placed well enough for a smaller grid of rotations."""

# For one core of the machine in docs/performance.md. The time of a site and the planes' share are estimates.
SECONDS_PER_OBSERVATION = 11e-9
SECONDS_PER_POINT = 2.7e-9
"""A transform and its adjoint, for each point of the cell."""
SECONDS_PER_SITE = 6e-9
PLANE_SHARE = 0.8
"""Of a transform's time, the part that is spent on whole planes after the transpose."""

# Assumed of the network, for one rank among the many of a node.
SECONDS_PER_MESSAGE = 2e-6
BYTES_PER_SECOND = 0.5e9


@dataclass(frozen=True)
class Job:
    lattice: Lattice
    size: float
    s_max: float
    shots: int
    pixel_values: float
    merged: bool
    real_bytes: int = 4
    starts: int = 16
    oversampling: int = 2
    friedel: bool = True
    orients: bool = False
    """Whether the shots come without orientations."""
    lists_shots: bool = True
    """False for a merged file, whose shots are gone."""
    fits_shots: bool = False
    """Whether the shots may get parameters beyond a scale."""
    edge_photons: float = 0.0
    """Of a mean shot, in the outermost Shannon shell that orients it. Unknown ones are taken to be few."""
    search_iterations: int = 400
    frames: int = 0
    """That the hits are found among; 0 if the shots are read as they are."""
    frame_values: float = 0.0
    """Of all those frames."""
    runs: int = 0
    has_stray_light: bool = False
    """Shots that have it are taken to have junk too, and to be fitted again."""
    sorts: bool = False
    """Whether classes are looked for."""
    maps: int = 1
    """The classes, which share the shots out; or else the scans, which are each like this."""
    is_crystal: bool = False

    @property
    def parts(self) -> int:
        """The real numbers in a site's value."""
        return 1 if self.friedel else 2

    @property
    def flat(self) -> bool:
        return self.lattice.box[2] == 1

    @property
    def table_bytes(self) -> int:
        """Of the shots' tables, on all ranks together."""
        each = FITTED_SHOT_BYTES if self.fits_shots else LISTED_SHOT_BYTES * self.lists_shots
        return self.shots * (each + FOUND_SHOT_BYTES * self.orients)

    @property
    def input_bytes(self) -> int:
        """Of the input's lists, on every rank."""
        each = FRAME_BYTES + GIVEN_BYTES * (not self.orients)
        return each * max(self.frames, self.shots) * self.lists_shots

    @property
    def of_one_map(self) -> "Job":
        if self.is_crystal or self.maps == 1:
            return self
        return replace(
            self, shots=max(self.shots // self.maps, 1), pixel_values=self.pixel_values / self.maps
        )

    @property
    def orienting_radius(self) -> float:
        """In Shannon pixels."""
        return min(self.size * self.s_max, DEEPEST)

    @property
    def orienting_bins(self) -> float:
        """Of one shot."""
        disk = math.pi * (BINS_PER_SHANNON_PIXEL * self.orienting_radius) ** 2
        return min(disk, self.pixel_values / self.shots)

    @property
    def working_shots(self) -> float:
        """Those that orienting holds in memory: one and a half windows for each of the two halves."""
        voxels = 2 * math.pi * self.orienting_radius**2
        window = FINAL_PHOTONS * voxels / self.edge_photons if self.edge_photons > 0 else math.inf
        return min(self.shots, 3 * max(window, SETTLING_SHOTS), MOST_VALUES / max(self.orienting_bins, 1))

    def filled(self, pixel_values: float, oversampling: float = MERGING_OVERSAMPLING) -> float:
        """How many voxels so many values fill, if they fall at random and crowd the origin as 1/|s|."""
        voxels = merging_voxels(
            self.size * oversampling / MERGING_OVERSAMPLING, self.s_max, self.flat, self.friedel
        )
        if self.flat:
            return min(voxels, pixel_values)
        radii = (np.arange(64) + 0.5) / 64
        return float(voxels * np.mean(3 * radii**2 * -np.expm1(-pixel_values / voxels / (1.5 * radii))))

    @property
    def stored(self) -> float:
        """Observations, with the two halves and the held-out sets apart."""
        if not self.merged:
            return self.pixel_values
        shares = (0.45, 0.45, 0.05, 0.05) if self.shots > 1 else (1.0,)
        return sum(self.filled(part * self.pixel_values) for part in shares)

    @property
    def fitted(self) -> float:
        return self.filled(self.pixel_values) if self.merged else self.pixel_values


@dataclass(frozen=True)
class Footprint:
    """For the busiest of `ranks` ranks, with every volume split over all of them."""

    job: Job
    ranks: int

    @cached_property
    def planes(self) -> Array:
        """(ranks, 2): the first plane that each rank's observations touch, and the one after the last."""
        job, heights = self.job, np.linspace(0, 1, 1025)
        top = job.s_max * job.lattice.periods[1]
        if job.flat:
            below = (heights * np.sqrt(1 - heights**2) + np.arcsin(heights)) * 2 / np.pi
        elif job.merged and job.fitted > 0.8 * merging_voxels(job.size, job.s_max, False, job.friedel):
            below = (3 * heights - heights**3) / 2  # a uniform ball
        else:
            below = 1 - (1 - heights) ** 2
        shares = np.r_[0, np.cumsum(fair_shares(1e9 * np.diff(below), self._slack))]
        cuts = np.floor(np.interp(np.arange(self.ranks + 1) / self.ranks, shares, heights) * top * (1 - 1e-6))
        return np.c_[cuts[:-1] - 1, cuts[1:] + TAPS - 1].astype(int)

    @property
    def _slack(self) -> float:
        return slack_for(self.job.stored, math.prod(self.job.lattice.cell))

    @property
    def _observation_share(self) -> float:
        return (1 + self._slack) / self.ranks if self.ranks > 1 else 1.0

    @property
    def _plane_bytes(self) -> int:
        lattice = self.job.lattice
        return (
            2
            * self.job.parts
            * self.job.real_bytes
            * lattice.box[0]
            * lattice.channels
            * padded_depth(lattice)
        )

    @property
    def _plane_count(self) -> int:
        return int(self.planes[-1, 1] - self.planes[0, 0])

    def traffic(self) -> tuple[Array, Array]:
        """The messages and the bytes that each rank sends in one pass, out and back, sums aside."""
        rows, ranks = self.job.lattice.box[0], np.arange(self.ranks)
        active = min(self.ranks, rows)
        count = max(self._plane_count, active)
        parts = [share(count, active, rank) if rank < active else range(0) for rank in range(self.ranks)]
        held = np.array([(part.start, part.stop) for part in parts]) + self.planes[0, 0]
        planes = held[:, 1] - held[:, 0]
        row_shares = np.array([len(share(rows, active, r)) * (r < active) for r in range(self.ranks)]) / rows
        fetched = np.minimum(held[:, None, 1], self.planes[:, 1]) - np.maximum(
            held[:, None, 0], self.planes[:, 0]
        )
        fetched = np.maximum(fetched, 0) * (ranks[:, None] != ranks)
        transposed = row_shares * (count - planes) + planes * (1 - row_shares)
        messages = 2 * (active - 1) * (ranks < active) + (fetched > 0).sum(0) + (fetched > 0).sum(1)
        return messages * self.job.parts, self._plane_bytes * (transposed + fetched.sum(0) + fetched.sum(1))

    def pass_seconds(self) -> float:
        """One evaluation of the cost and its gradient."""
        lattice, (messages, sent) = self.job.lattice, self.traffic()
        transform = SECONDS_PER_POINT * math.prod(lattice.cell) * lattice.channels * self.job.parts
        slabs = ((1 - PLANE_SHARE) * transform + SECONDS_PER_SITE * lattice.sites) * self._row_share
        planes = PLANE_SHARE * transform * np.ptp(self.planes, axis=1).max() / self._plane_count
        network = (
            messages.max() + 2 * math.log2(self.ranks)
        ) * SECONDS_PER_MESSAGE + sent.max() / BYTES_PER_SECOND
        return float(
            SECONDS_PER_OBSERVATION * self.job.fitted * self._observation_share + slabs + planes + network
        )

    @property
    def _row_share(self) -> float:
        rows = self.job.lattice.box[0]
        return math.ceil(rows / self.ranks) / rows

    def bytes_by_stage(self) -> dict[str, float]:
        """Peaks above an idle process. The factors were fitted to benchmarks/memory.py."""
        job, lattice, real = self.job, self.job.lattice, self.job.real_bytes
        volume = job.parts * real * lattice.sites * self._row_share
        # The planes of a complex density's two parts are held while their sums and differences are made.
        planes = job.parts * self._plane_bytes * float(np.ptp(self.planes, axis=1).max())
        if self.ranks > 1:
            planes += self._plane_bytes * self._plane_count * self._row_share
        planes += 2 * real * 19 * lattice.cell[0] * lattice.cell[2] * lattice.channels  # the planes in work
        one = job.of_one_map
        stored, fitted = (real / 4 * count * self._observation_share for count in (one.stored, one.fitted))
        grid = 0.0
        if job.merged:
            merging = merging_voxels(job.size, job.s_max, job.flat, job.friedel)
            grid = VOXEL_BYTES * merging / ranks_to_a_grid(self.ranks, merging)
        searched = real / 4 * one.filled(one.pixel_values, FINE_OVERSAMPLING) * self._observation_share
        voxels = job.oversampling ** len(lattice.axes) / lattice.channels
        stages = {
            "read": (100 if job.fits_shots and job.merged else 72) * stored + grid,
            "search": 25 * stored
            + max(82 * stored, 55 * searched + planes + (5 + 1.7 * job.starts) * volume),
            "refine": 25 * stored + 57 * fitted + planes + 14 * volume,
            "assess": 25 * stored + 107 * fitted + 3 * volume,
            "write": 25 * stored + (4 + 2.5 * voxels) * volume,
        }
        # Each map keeps its observations until the last is found.
        kept = job.table_bytes / self.ranks + 25 * stored * (job.maps - 1)
        peaks = {"hits": HITS_BYTES} if job.frames else {}
        peaks |= {"orient": self._orienting_bytes()} if job.orients else {}
        peaks |= {name: peak + kept for name, peak in stages.items()}
        peaks |= {"sort": peaks.get("orient", peaks["read"])} if job.sorts else {}
        always = LOADED_BYTES + ORIENTED_BYTES * job.orients + job.input_bytes
        return {name: always + peak for name, peak in peaks.items()}

    def _orienting_bytes(self) -> float:
        job = self.job
        copies = 2 if self.ranks == 1 else 3  # while they are joined, or dealt out by half set
        frames = copies * 4 * job.working_shots * job.orienting_bins / self.ranks
        cube = ORIENTING_VOXEL_BYTES * (2 * VOXELS_PER_SHANNON * (job.orienting_radius + 1)) ** 3
        searched = min(job.orienting_radius, WIDEST_GRID)
        if job.edge_photons >= SHARP_EDGE_PHOTONS:
            searched = min(searched, job.orienting_radius / FARTHEST_CLIMB)
        views = 2 * math.pi * (searched / COARSE_STEP) ** 2  # the opposite ones are their mirror images
        slices = SLICE_VALUE_BYTES * views * math.pi * (BINS_PER_SHANNON_PIXEL * searched) ** 2
        return frames + cube + slices + FOUND_SHOT_BYTES * job.shots / self.ranks
