"""What happens round the stages of a run: their timing, the checkpoint, and the word that it has begun."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from speden_hpc.base.errors import StoppedError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.method.stages import Stages
from speden_hpc.model.density_model import DensityModel
from speden_hpc.parallel.signals import StopRequest
from speden_hpc.parallel.team import Team
from speden_hpc.priors.priors import Priors, named_files
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.spikes import without_spikes
from speden_hpc.run import resume_checks
from speden_hpc.run.file_names import RUN_FILE, SUMMARY, write_text
from speden_hpc.run.hits_stage import HitsJob, needs_hits
from speden_hpc.run.runfile import as_keys, to_toml
from speden_hpc.run.summary import opening_words, resolved_settings
from speden_hpc.runtime.checkpoint import State, save_checkpoint
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.stage_usage import Meter, Usage
from speden_hpc.runtime.store import Saver, Store
from speden_hpc.settings.run import Settings
from speden_hpc.validation.causes.convention import convention_warnings
from speden_hpc.validation.causes.friedel import friedel_warnings
from speden_hpc.validation.causes.symmetry import symmetry_warnings

FINDS_HITS = "finds hits"
"""In the store. A run that an earlier release began lacks it, and goes on with its frames as they are."""
REFINEMENTS = ("cross-validation", "final", "halves", "outline", "kinships", "moved", "delivered", "crystal")
"""The steps that are made again when more iterations are asked for. The searches for the map are kept."""
NEARLY_REACHED = 0.95
ORIENTED_BY_FRIEDEL = (
    "The orientations were found with Friedel's law, which leaves each shot's half rotation about the beam "
    "nearly open.\nThe map's phase may come out too weak: give the orientations if they are known."
)


def new_state(files: list[list[Any]]) -> State:
    return State({"files": files, FINDS_HITS: True})


class Supervisor(Stages):
    """Owns the run's `store`. Every method is collective."""

    def __init__(
        self,
        team: Team,
        settings: Settings,
        shots: Shots | None,
        state: State,
        stop: StopRequest,
        afresh: bool = False,
    ) -> None:
        super().__init__(Store(team, state, Saver(self._save, settings.checkpoint.seconds, stop)))
        self.folder = None if settings.out is None else Path(settings.out)
        self.meter = Meter(team, [Usage(**usage) for usage in state.record.get("stages", [])])
        self._team = team
        self._settings = settings
        self._shots = shots
        self._afresh = afresh
        self._saved_names = set(new_state([]).record)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time the block, and save whatever steps it has finished."""
        with self.meter.stage(name):
            yield
        if set(self.store.state.record) != self._saved_names:
            self.store.save()

    def hits(self, shots: Shots, path: Path | None) -> Shots:
        """Those to solve in place of `shots`, if these are frames as they were recorded."""
        store, settings = self.store, self._settings
        if store.recall(FINDS_HITS, bool) and self._team.on_root(lambda: needs_hits(shots, settings)):
            job = HitsJob(self._team, shots, settings, path, store.state.record["files"], True, store.poll)
            with self.meter.stage("hits"):
                found = job.run(self._afresh)
            if found is None:
                job.remove_earlier()
                store.keep(FINDS_HITS, False)
            shots = found or shots
        self._shots = without_spikes(shots)
        return self._shots

    def accept(self, data: Dataset, model: DensityModel, priors: Priors) -> None:
        """All input has passed its checks: say what is to be solved, and write the run file."""
        team, store = self._team, self.store
        log.info("%s", opening_words(data, model))
        self.warnings = store.remember("warnings", lambda: team.on_root(lambda: self._doubts(data)))
        self.warnings = [*self.warnings, *symmetry_warnings(data.symmetry)]
        if (asked := self._settings.resolution) and asked * data.about.s_max < NEARLY_REACHED:
            self.warnings.append(
                f"The data end at a resolution of {1 / data.about.s_max:.4g}, short of the {asked:g} that "
                "was asked for.\nCheck the unit of --resolution, and the geometry."
            )
        for warning in self.warnings:
            log.warning("%s", warning)
        self._accept(priors.files, resolved_settings(self._settings, data, model))

    def accept_job(self, settings: Settings) -> None:
        self._accept(named_files(settings), settings)

    def _accept(self, models: Sequence[str], resolved: Settings) -> None:
        team, store, folder = self._team, self.store, self.folder
        if folder is None:
            return
        files = resume_checks.digests(team, models)
        resume_checks.check_files(folder, store.remember(resume_checks.PRIOR_FILES, lambda: files), files)
        self._allow_more_iterations(folder)
        store.keep("resolved", as_keys(resolved))
        store.save()
        team.on_root(lambda: write_text(folder / RUN_FILE, to_toml(resolved)))

    def _doubts(self, data: Dataset) -> list[str]:
        if self._shots is None or "first tilts" in self.store:  # whose stated centre and axis are not used
            return []
        if not self._shots.has_orientations:
            return [] if data.about.friedel else [ORIENTED_BY_FRIEDEL]
        about, given = data.about, self._settings.data
        doubts = convention_warnings(
            self._shots, about.size, about.s_max, given.quaternion_order, given.invert_rotations
        )
        if about.friedel:
            doubts += friedel_warnings(self._shots, about.size, about.s_max)
        return doubts

    def _allow_more_iterations(self, folder: Path) -> None:
        before, now = self.store.recall("settings", dict), self._settings.refine.iterations
        if before is not None and now > before[resume_checks.ITERATIONS]:
            self.store.keep("settings", before | {resume_checks.ITERATIONS: now})
            parts = [name for name in self.store.state.record if name.startswith(("class ", "scan "))]
            for scope in {"", *(name.partition("/")[0] + "/" for name in parts)}:
                for name in REFINEMENTS:
                    self.store.forget(scope + name)
            self._team.on_root(lambda: (folder / SUMMARY).unlink(missing_ok=True))

    def _save(self, stopping: bool) -> None:
        store, folder = self.store, self.folder
        if stopping and set(store.state.record) <= {"files", FINDS_HITS}:
            raise StoppedError("stopped on a signal while reading the data.\nCarry on with --resume.")
        if folder is None:
            return
        if "settings" not in store:
            # Only now is an earlier run replaced, so that input which is refused costs no result.
            resume_checks.clear(self._team, folder)
            store.keep("settings", as_keys(self._settings))
        store.keep("stages", [asdict(usage) for usage in self.meter.stages])
        save_checkpoint(self._team, folder, store.state)
        self._saved_names = set(store.state.record)
        if stopping:
            raise StoppedError(
                f"stopped on a signal, with a checkpoint in {folder}.\nCarry on with --resume."
            )
