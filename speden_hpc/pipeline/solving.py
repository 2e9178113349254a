"""A whole run: the stages in order."""

import json
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from speden_hpc import __version__
from speden_hpc.analysis.conventions import convention_warnings
from speden_hpc.analysis.findings import Findings
from speden_hpc.data.observations import FREE
from speden_hpc.data.shots import Shots
from speden_hpc.formats.mrc import write_map
from speden_hpc.formats.result import read_lattice, write_result
from speden_hpc.model.filters import grid_of, regridded
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.parallel.fft import require_library
from speden_hpc.parallel.signals import StopRequest, catching_signals
from speden_hpc.parallel.team import Team
from speden_hpc.pipeline import resuming, writing
from speden_hpc.pipeline.assessing import assess, half_fsc
from speden_hpc.pipeline.checkpoint import State
from speden_hpc.pipeline.descending import Recipe
from speden_hpc.pipeline.folder import claimed
from speden_hpc.pipeline.geometry import SPACING_AND_ETA
from speden_hpc.pipeline.journal import Journal
from speden_hpc.pipeline.knowledge import Knowledge, knowledge_of
from speden_hpc.pipeline.meter import Meter, Usage
from speden_hpc.pipeline.planning import check_memory
from speden_hpc.pipeline.problem import Problem, pose
from speden_hpc.pipeline.progress import log, logging_to
from speden_hpc.pipeline.reading import may_fit_scales, open_inputs, read
from speden_hpc.pipeline.refining import WORK, choose_recipe, refined, with_refined_scales, with_rough_scales
from speden_hpc.pipeline.runfile import as_keys, to_toml, with_values
from speden_hpc.pipeline.searching import Found, search, spectra_of
from speden_hpc.pipeline.settings import Settings
from speden_hpc.pipeline.views import map_views, shot_fits
from speden_hpc.report.page import render_report


@dataclass(frozen=True)
class Solution:
    lattice: Lattice
    weights: Density
    summary: dict[str, Any]


def solve(
    team: Team, settings: Settings, shots: Shots | None = None, *, resume: bool = False, overwrite: bool = False,
    quiet: bool = False,
) -> Solution:  # fmt: skip
    """Solve `shots`, or else the settings' inputs. With no `out`, nothing is written. Collective."""
    folder = None if settings.out is None else Path(settings.out)
    require_library(team)
    shots = shots or open_inputs(team, settings)
    check_memory(team, settings, shots)
    with ExitStack() as stack:
        stop, state = StopRequest(), None
        files = resuming.digests(team, settings.inputs if shots is None else shots.files)
        if folder is not None:
            stop = stack.enter_context(catching_signals())
            stack.enter_context(claimed(team, folder))
            state = resuming.earlier_state(team, folder, resume, overwrite)
            wants_more = state is not None and resuming.check_settings(folder, state.record, settings)
            if state is not None:
                resuming.check_files(folder, state.record["files"], files)
            summary = None if overwrite or wants_more else resuming.finished_summary(team, folder)
            if summary is not None:
                with logging_to(team, None, quiet=quiet):
                    log.info("%s is finished already.\n%s", folder, writing.closing_words(summary, folder))
                with team.together():
                    return Solution(*read_lattice(team, folder / writing.RESULT), summary)
        stack.enter_context(logging_to(team, folder, quiet=quiet))
        log.info(
            "SPEDEN %s on %d rank%s%s.",
            __version__,
            team.size,
            "s" * (team.size > 1),
            ", resuming" * bool(state),
        )
        run = _Run(team, settings, shots, folder, state or State({"files": files}), stop)
        solution = run.stages(is_new=state is None)
        log.info("%s", writing.closing_words(solution.summary, folder))
        return solution


class _Run:
    def __init__(
        self, team: Team, settings: Settings, shots: Shots | None, folder: Path | None, state: State, stop: StopRequest
    ) -> None:  # fmt: skip
        self.team, self.settings, self.shots, self.folder = team, settings, shots, folder
        self.journal = journal = Journal(team, folder, state, settings.checkpoint.seconds, stop)
        self.meter = Meter(team, [Usage(**usage) for usage in state.record.get("stages", [])])
        journal.before_saving = lambda: journal.record.update(
            stages=[asdict(usage) for usage in self.meter.stages]
        )

    def stages(self, is_new: bool) -> Solution:
        journal = self.journal
        with self.meter.stage("read"):
            problem = self._read()
            knowledge = knowledge_of(problem)
            self._begin(problem, knowledge, is_new)
        with self.meter.stage("search"):
            found, start = self._first_map(problem, knowledge)
        journal.save()
        with self.meter.stage("refine"):
            if journal.record.get("scales/varies"):
                problem, start = with_refined_scales(problem, knowledge, start, journal)
            recipe = choose_recipe(problem, knowledge, start, journal)
            density = refined(problem, knowledge, (*WORK, FREE), start, recipe, journal, "final")
        journal.save()
        with self.meter.stage("assess"):
            fsc = half_fsc(problem, found, recipe, journal)
            findings = assess(problem, found, recipe, density, fsc, journal, journal.record["warnings"])
            findings = replace(findings, shot_fits=shot_fits(problem, self.shots, density, recipe.b_factor))
        if fsc is not None:
            journal.save()
        return self._write(problem, findings, recipe, density * (problem.unit * knowledge.output_scale))

    def _read(self) -> Problem:
        team, settings, shots, journal = self.team, self.settings, self.shots, self.journal
        for note in shots.notes if shots else ():
            log.info("%s", note)
        reading = read(team, shots, settings, journal.poll)
        resuming.check_data(team, journal, reading)
        problem = pose(team, settings, reading, journal.remember)
        del reading
        about, count = problem.about, team.sum(len(problem.observations))
        log.info(
            "%s: %d shot%s, %d observations to %.4g %s; a box of %s sites.", about.name, about.shots,
            "s" * (about.shots > 1), count, 1 / about.limit, writing.UNIT_NAMES[about.unit],
            " × ".join(map(str, problem.lattice.box)),
        )  # fmt: skip
        doubts = lambda: (
            convention_warnings(
                shots, about.size, about.limit, settings.data.quaternion_order, settings.data.invert_rotations
            )
            if shots
            else []
        )
        for warning in journal.remember("warnings", lambda: team.on_root(doubts)):
            log.warning("%s", warning)
        if may_fit_scales(shots, settings) and problem.observations.shot is not None:
            problem = with_rough_scales(problem, journal)
        return problem

    def _begin(self, problem: Problem, knowledge: Knowledge, is_new: bool) -> None:
        """The input has passed: only now is anything of an earlier run replaced."""
        team, journal, folder, keys = self.team, self.journal, self.folder, as_keys(self.settings)
        self.resolved = _resolved(problem)
        if folder is None:
            return
        known = resuming.digests(team, knowledge.files)
        resuming.check_files(folder, journal.remember("knowledge", lambda: known), known)
        if is_new:
            resuming.clear(team, folder)
        given = journal.remember("settings", lambda: keys)
        if keys[resuming.MORE] > given[resuming.MORE]:
            given[resuming.MORE] = keys[resuming.MORE]
            _forget_refinements(journal)
            team.on_root(lambda: (folder / writing.SUMMARY).unlink(missing_ok=True))
        journal.record["resolved"] = as_keys(self.resolved)
        journal.save()
        team.on_root(lambda: writing.write_text(folder / writing.RUN_FILE, to_toml(self.resolved)))

    def _first_map(self, problem: Problem, knowledge: Knowledge) -> tuple[Found | None, Density]:
        if knowledge.start is not None or not self.settings.search.starts:
            return None, problem.zeros() if knowledge.start is None else knowledge.start
        found = search(problem, WORK, self.journal, "search", self.settings.search.starts)
        if knowledge.frame is None:
            return found, found.density
        spectra = spectra_of(problem)
        return found, spectra.density(
            spectra.aligned(spectra.of(found.density), spectra.of(knowledge.frame))
        ).clip(0)

    def _write(self, problem: Problem, findings: Findings, recipe: Recipe, weights: Density) -> Solution:
        team, folder, fineness = self.team, self.folder, self.settings.output.fineness
        lattice, run_file = writing.output_lattice(problem.lattice, recipe.b_factor), to_toml(self.resolved)
        if folder is not None:
            with self.meter.stage("write"):
                voxel, origin = grid_of(lattice, fineness)
                volume = regridded(team, lattice, weights, fineness)
                write_map(
                    team,
                    folder / writing.MAP,
                    volume,
                    voxel,
                    origin,
                    f"SPEDEN {__version__}: {findings.verdict}",
                )
                sections, projections = map_views(team, volume, voxel[0])
                findings = replace(findings, sections=sections, projections=projections)
                del volume
                write_result(
                    team, folder / writing.RESULT, lattice, weights, fineness=fineness, unit=problem.about.unit,
                    curves=writing.curves_of(findings), notes={"note": findings.verdict, "configuration": run_file},
                )  # fmt: skip
        count = int(team.sum(len(problem.observations)))
        summary = writing.summary_of(problem, findings, recipe, self.meter.stages, count)

        def finish(folder: Path) -> None:
            page = render_report(
                findings, title=problem.about.name, facts=writing.facts_of(problem, summary), settings_toml=run_file,
                stages=[(usage.name, usage.seconds, usage.peak_bytes) for usage in self.meter.stages],
            )  # fmt: skip
            writing.write_text(folder / writing.REPORT, page)
            writing.write_text(folder / writing.SUMMARY, json.dumps(summary, indent=1) + "\n")

        if folder is not None:
            team.on_root(lambda: finish(folder))
        return Solution(lattice, weights, summary)


def _forget_refinements(journal: Journal) -> None:
    """More iterations are asked for: keep the searches, and refine again from their maps."""
    for prefix in (
        "trial/",
        "final/",
        *(f"half {half + 1}/{part}" for half in WORK for part in ("refined", "state", "costs")),
    ):
        journal.forget(prefix)


def _resolved(problem: Problem) -> Settings:
    """The settings with what was worked out filled in. What held-out data choose stays automatic."""
    about, lattice, settings = problem.about, problem.lattice, problem.settings
    return with_values(
        settings,
        {
            "size": about.size,
            "resolution": settings.resolution or 1 / about.limit,
            "read.merge": problem.observations.shot is None,
            "model.spacing": settings.model.spacing or SPACING_AND_ETA[settings.model.lattice][0],
            "model.eta": lattice.eta,
            "model.box": settings.model.box or lattice.box[0] * lattice.step / about.size,
            "model.cell": lattice.cell[0] / lattice.box[0],
            "refine.likelihood": problem.likelihood,
        },
    )
