"""The search: starts on groups of ranks, added until they agree."""

import math
from dataclasses import dataclass

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import SpedenError
from speden_hpc.comparison.lattice_fsc import Spectra
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import centring_shift, shifted
from speden_hpc.observations.observations import Observations, coarsened, distribute
from speden_hpc.parallel.exchange import RowExchange
from speden_hpc.parallel.slabs import share
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.admm import LEG, Schedule, Search, Walk
from speden_hpc.phasing.average_starts import consensus, shell_mean
from speden_hpc.reduction.dataset import Problem
from speden_hpc.runtime.progress import Progress
from speden_hpc.runtime.store import Journal

WAVE = 4
"""Starts made before their agreement is looked at."""
SETTLED = 0.97
"""The search ends once the mean of three or more starts would correlate so well with another such mean."""
SITES_PER_RANK = 1 << 20
"""A start gains little from another rank until each has about so many sites."""
FINE_CUBES, COARSE_CUBES = 3, 2
"""To a speckle."""
FEW_PHOTONS = 3.0
MOST_PER_SITE = 2.5


@dataclass(frozen=True)
class Found:
    density: Density
    misfits: Array
    agreements: Array
    kept: Array
    pair_fsc: Array
    prtf: Array


def group_count(ranks: int, lattice: Lattice, starts: int, asked: int | None) -> int:
    return max(1, min(asked or ranks // math.ceil(lattice.sites / SITES_PER_RANK), ranks, starts))


def search(problem: Problem, subsets: tuple[int, ...], journal: Journal, name: str, budget: int) -> Found:
    """The consensus of up to `budget` starts on some of the data, kept in the journal under `name`."""
    if f"{name}/density" not in journal.volumes:
        _Starts(problem, subsets, journal, name, budget).run()
    curves = (
        journal.arrays[f"{name}/{key}"] for key in ("misfits", "agreements", "kept", "pair_fsc", "prtf")
    )
    return Found(journal.volumes[f"{name}/density"], *curves)


def settles(pair_fsc: Array, starts: int) -> bool:
    pair = shell_mean(pair_fsc)
    return pair > 0 and starts * pair / (1 + (starts - 1) * pair) >= SETTLED


def spectra_of(problem: Problem) -> Spectra:
    return Spectra(problem.team, problem.lattice, problem.about.limit, problem.shells, problem.dtype)


class _Starts:
    """Between legs every start lives in the journal, in slabs over all ranks, so any group can take it up."""

    def __init__(
        self, problem: Problem, subsets: tuple[int, ...], journal: Journal, name: str, budget: int
    ) -> None:
        self.problem, self.journal, self.name, self.budget = problem, journal, name, budget
        team, about = problem.team, problem.about
        self.groups = group_count(team.size, problem.lattice, budget, problem.settings.search.groups)
        self.group, self.place = team.group(self.groups), team.group_of(team.rank, self.groups)
        data = thinned(problem, problem.observations.where(np.isin(problem.observations.subset, subsets)))
        data = distribute(team, data, self.groups, math.prod(problem.lattice.cell))
        photons = (
            (data.weight * problem.profile.falling(data.radii)).astype(problem.dtype)
            if about.counts
            else None
        )
        self.solver = Search(self.group, problem.lattice, data, photons, about.size, problem.b_factor)
        self.routes = [_route(team, problem.lattice, self.groups, group) for group in range(self.groups)]
        self.starts: list[dict[str, float]] = journal.record.setdefault(f"{name}/starts", [])
        self.first_number = 1024 * (subsets[0] + 1) if len(subsets) == 1 else 0

    def run(self) -> None:
        problem, journal, name = self.problem, self.journal, self.name
        while True:
            if all(start["done"] == start["iterations"] for start in self.starts) and self._conclude():
                return
            pending = [k for k, start in enumerate(self.starts) if start["done"] < start["iterations"]]
            title = f"{name.capitalize()}, starts {pending[0] + 1}–{pending[-1] + 1}"
            with Progress(problem.team, title, self._left()) as progress:
                while pending:
                    before = self._left()
                    self._run_legs(pending[: self.groups])
                    progress.advance(before - self._left())
                    pending = [k for k in pending if self.starts[k]["done"] < self.starts[k]["iterations"]]
                    journal.mark()

    def _left(self) -> int:
        return int(sum(start["iterations"] - start["done"] for start in self.starts))

    def _conclude(self) -> bool:
        """Store the consensus and return True, or plan another wave of starts."""
        problem, journal, name, count = self.problem, self.journal, self.name, len(self.starts)
        misfits = np.array([start["misfit"] for start in self.starts])
        if np.isfinite(misfits).any():
            means = [journal.volumes[f"{name}/start/{k}/mean"] for k in range(count)]
            found = consensus(spectra_of(problem), means, misfits)
            # Starts on one pattern often stick alike, half in each hand, and averaging does not mend that.
            worth = 1 if problem.about.flat else found.kept.sum()
            if count >= self.budget or (found.kept.sum() >= 3 and settles(found.pair_fsc, worth)):
                journal.forget(f"{name}/start")
                shift = centring_shift(problem.team, problem.lattice, found.density**2)
                journal.volumes[f"{name}/density"] = shifted(
                    problem.team, problem.lattice, found.density, shift
                )
                journal.arrays[f"{name}/misfits"] = misfits
                for key in ("agreements", "kept", "pair_fsc", "prtf"):
                    journal.arrays[f"{name}/{key}"] = getattr(found, key)
                return True
        elif count >= self.budget:
            raise SpedenError(
                f"none of {count} starts found any density in {problem.about.name}.\n"
                "Check the data and --size with `speden inspect`."
            )
        iterations = math.ceil(problem.settings.search.iterations * min(2, 1 + count // WAVE / 2))
        wave = min(math.ceil(WAVE / self.groups) * self.groups, self.budget - count)
        self.starts += [{"iterations": iterations, "done": 0, "misfit": math.nan} for _ in range(wave)]
        return False

    def _run_legs(self, chosen: list[int]) -> None:
        """One leg of each of the `chosen` starts, a group to each."""
        team, volumes = self.problem.team, self.journal.volumes
        keys = [[f"{self.name}/start/{k}/{part}" for part in ("density", "mean")] for k in chosen]
        fetched = [
            [route.fetch(volumes[key]) for key in pair if key in volumes]
            for route, pair in zip(self.routes, keys, strict=False)
        ]
        walk, misfit = None, math.nan
        if self.place < len(chosen):
            start = self.starts[chosen[self.place]]
            number, iterations, done = (
                self.first_number + chosen[self.place],
                int(start["iterations"]),
                int(start["done"]),
            )
            schedule = Schedule.of(self.problem.settings.seed, number, iterations, self.problem.about.counts)
            with np.errstate(all="ignore"):  # a start that fails says so in its misfit
                walk = Walk(*fetched[self.place]) if done else self.solver.begin(schedule)
                walk = self.solver.run_leg(
                    schedule, done, walk, lambda: self.group.any(self.journal.stop_requested)
                )
                misfit = self.solver.misfit(walk.mean) if walk else math.nan
        if team.any(self.place < len(chosen) and walk is None):
            self.journal.stop()
        misfits = team.gather_array(np.array([misfit]))[:, 0]
        nothing = np.zeros(
            (0, self.problem.lattice.channels, *self.problem.lattice.box[1:]), self.problem.dtype
        )
        for group, (k, pair) in enumerate(zip(chosen, keys, strict=True)):
            parts = (walk.density, walk.mean) if walk and group == self.place else (nothing, nothing)
            volumes.update(
                {key: self.routes[group].add_back(part) for key, part in zip(pair, parts, strict=True)}
            )
            start = self.starts[k]
            start["misfit"] = float(misfits[math.ceil(group * team.size / self.groups)])
            start["done"] = min(
                start["iterations"], math.inf if math.isnan(start["misfit"]) else start["done"] + LEG
            )
            if start["done"] == start["iterations"]:
                del volumes[pair[0]]


def _route(team: Team, lattice: Lattice, groups: int, group: int) -> RowExchange:
    """Between a volume's slabs over all ranks and its slabs over one group."""
    members = [rank for rank in range(team.size) if team.group_of(rank, groups) == group]
    wanted = [range(0)] * team.size
    wanted[members[0] : members[-1] + 1] = (
        share(lattice.box[0], len(members), i) for i in range(len(members))
    )
    return RowExchange(team, lattice.slabs(team).ranges, wanted)


def thinned(problem: Problem, observations: Observations) -> Observations:
    """In fine cubes if the data are sparse and strong, for they then have detail to lose; else in coarse."""
    team, about = problem.team, problem.about
    fine = coarsened(observations, 1 / (FINE_CUBES * about.size))
    weak = fine.weight * problem.profile.falling(fine.radii) < FEW_PHOTONS
    count, weak_count = team.sum_array(np.array([len(fine), weak.sum() * about.counts]))
    if about.flat or (count < MOST_PER_SITE * problem.lattice.sites and weak_count < count / 2):
        return fine
    return coarsened(observations, 1 / (COARSE_CUBES * about.size))
