"""A run that stops between its stages, so that a notebook can look at the shots and choose among them."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from speden_hpc.api.one_call import FileName, Frames, Result, result_of, settings_and_shots
from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.classes.asked import refuse_classes
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.files.shots_csv import stored_rows
from speden_hpc.method import reconstruct
from speden_hpc.method.begin import begin
from speden_hpc.model.values import DensityKind
from speden_hpc.observations.cube import cube_of
from speden_hpc.observations.from_frames import dense_values
from speden_hpc.parallel.signals import StopRequest
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team
from speden_hpc.parallel.world import world
from speden_hpc.reconstruction import Merged, Solved
from speden_hpc.reduction.inputs import has_frames, open_inputs
from speden_hpc.reduction.stream import Stream
from speden_hpc.run import resume_checks
from speden_hpc.run.job import checked_shots, with_hits
from speden_hpc.run.outputs import Solution, deliver, final_map
from speden_hpc.run.summary import closing_words
from speden_hpc.run.supervisor import Supervisor, new_state
from speden_hpc.runtime.folder_lock import claimed
from speden_hpc.runtime.progress import log, logging_to
from speden_hpc.validation.shot_evidence import shot_columns


class Run:
    """The steps of `solve`, one at a time. Each first takes any earlier one that has not been taken.

    All ranks of `comm` make the same calls, and get the same answers but for their slab of a map.
    """

    def __init__(
        self,
        data: Frames | FileName | Sequence[FileName],
        *,
        size: float | str | None = None,
        resolution: float | str | None = None,
        density: DensityKind | None = None,
        symmetry: str | None = None,
        settings: Mapping[str, Any] | None = None,
        quiet: bool = False,
        comm: Any = None,
    ) -> None:
        """Open the data, and check them. Only headers and a sample are read."""
        self._team = team = world() if comm is None else Team(comm)
        named = {"size": size, "resolution": resolution, "density": density, "symmetry": symmetry}
        chosen, shots = settings_and_shots(team, data, named, settings)
        refuse_classes(chosen, "`Run`")
        self._settings = chosen.model_copy(update={"out": None})
        shots = shots or open_inputs(team, self._settings, "or find")
        self._shots = shots and checked_shots(team, self._settings, shots)
        self._quiet = quiet
        self._hits: Shots | None = None
        self._stages = self._new_stages()
        self._merged: Merged | None = None
        self._solved: Solved | None = None

    def __len__(self) -> int:
        """The number of shots."""
        return self._frames().count

    def frames(self, start: int, stop: int) -> Array:
        """These shots as pictures, in the units in which they are fitted, with NaN at bad pixels."""
        shots, pictures = self._frames(), []
        if not 0 <= start < stop <= shots.count:
            raise InputError(f"{shots.name} has no shots {start} to {stop}.\nChoose from 0 to {shots.count}.")
        for batch in shots.batches(start, stop):
            detector = batch.detector
            good = np.flatnonzero(detector.good)
            places = np.arange(len(detector.good))[:, None] if detector.picture is None else detector.picture
            for values in dense_values(batch, good, slice(0, len(batch))):
                pictures.append(np.full(places.max(0) + 1, np.nan, np.float32))
                pictures[-1][tuple(places[good].T)] = values
        return np.array(pictures)

    def orient(self) -> None:
        """Find the orientations if there are none, fit each shot to the others, and merge them."""
        self._oriented()

    def shots(self) -> dict[str, Array]:
        """The columns of `shots.csv` as they are now, with a row for each shot."""
        now, hits = self._solved or self._oriented(), self._found_hits()
        with logging_to(self._team, None, quiet=True):
            columns = shot_columns(self._team, now.shots or hits, now.fit.table)
        return stored_rows(Slabs(self._team, hits.count), columns, hits, _numbers(self._frames()))

    def intensity(self) -> tuple[Array, float]:
        """The merged intensity, with axes x, y, z, s = 0 in the middle and NaN where nothing was measured;
        and its step in s."""
        data = (self._solved or self._oriented()).data
        cube = cube_of(self._team, data.observations, data.about)
        return np.where(cube.weight > 0, cube.intensity * data.amplitude_unit**2, np.nan), cube.grid.step

    def drop(self, shots: ArrayLike) -> None:
        """Leave out the shots with these numbers, or those where a mask is true, and fit the rest again."""
        stream, now = Stream(self._team, self._found_hits()), self._oriented()
        chosen, asked = np.zeros(len(self), np.uint8), np.asarray(shots)
        try:
            chosen[asked if asked.size else []] = 1
        except IndexError as error:
            raise InputError(
                f"cannot drop those shots of {stream.shots.name}: {error}.\n"
                f"Give numbers under {len(chosen)}, or a mask of that length."
            ) from error
        chosen = chosen[np.searchsorted(_numbers(self._frames()), _numbers(stream.shots))]
        before = now.fit.table.dropped
        dropped = chosen[stream.owners.slice] | (0 if before is None else before)
        if not self._team.any(bool(now.fit.table.without(dropped).is_kept.any())):
            raise InputError(f"that would leave no shot of {stream.shots.name}.\nDrop fewer.")
        self._merged, self._solved, self._stages = None, None, self._new_stages()
        if now.orientations is not None:
            self._stages.store.keep("orient", now.orientations)
        self._oriented(dropped)

    def phase(self) -> Result:
        """Search for the map, and refine it. Its summary is empty, since nothing has tested it yet."""
        solved = self._phased()
        lattice, weights = final_map(solved)
        return result_of(self._team, Solution(lattice, weights, {}), self._settings, solved.priors.centre)

    def validate(self, out: FileName | None = None, overwrite: bool = False) -> Result:
        """Test the map. With `out`, write the outputs of a run there, but for a checkpoint and a run file."""
        team, folder = self._team, None if out is None else Path(out)
        with nullcontext() if folder is None else claimed(team, folder):
            if folder is not None:
                resume_checks.earlier_state(team, folder, resume=False, overwrite=overwrite)
            solved = self._phased()
            with logging_to(team, None, quiet=self._quiet):
                halves, findings = reconstruct.check(solved, self._stages)
                if folder is not None:
                    resume_checks.clear(team, folder)
                solution = deliver(solved, halves, findings, self._stages, folder)
                log.info("%s", closing_words(solution.summary, folder))
        return result_of(team, solution, self._settings, solved.priors.centre)

    def _oriented(self, dropped: Array | None = None) -> Merged:
        if self._merged is None:
            with logging_to(self._team, None, quiet=self._quiet):
                if self._hits is None and self._shots is not None:
                    self._hits, self._settings = with_hits(self._stages, self._shots, self._settings, None)
                self._merged = reconstruct.merge(
                    begin(self._hits, self._settings, self._stages, dropped=dropped), self._stages
                )
        return self._merged

    def _phased(self) -> Solved:
        if self._solved is None:
            merged = self._oriented()
            with logging_to(self._team, None, quiet=self._quiet):
                self._solved = reconstruct.solve(merged, self._stages)
        return self._solved

    def _frames(self) -> Shots:
        if self._shots is None or not has_frames(self._shots):
            name = self._settings.inputs[0] if self._shots is None else self._shots.name
            raise InputError(
                f"{name} holds no separate shots.\nUse `intensity`, `phase` and `validate` on it."
            )
        return self._shots

    def _found_hits(self) -> Shots:
        frames = self._frames()
        self._oriented()
        return self._hits or frames

    def _new_stages(self) -> Supervisor:
        return Supervisor(self._team, self._settings, self._hits or self._shots, new_state([]), StopRequest())


def _numbers(shots: Shots) -> Array:
    return np.arange(shots.count) if shots.numbers is None else shots.numbers
