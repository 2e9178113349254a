"""A run from end to end: its inputs, its folder, and whether there is anything left to do."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from speden_hpc import __version__
from speden_hpc.data.shots import Shots
from speden_hpc.formats.result import read_lattice
from speden_hpc.parallel.fft import require_library
from speden_hpc.parallel.signals import StopRequest, catching_signals
from speden_hpc.parallel.team import Team
from speden_hpc.pipeline import resuming, writing
from speden_hpc.pipeline.checkpoint import State
from speden_hpc.pipeline.folder import claimed
from speden_hpc.pipeline.journal import Journal
from speden_hpc.pipeline.planning import check_memory
from speden_hpc.pipeline.progress import log, logging_to
from speden_hpc.pipeline.reading import open_inputs
from speden_hpc.pipeline.settings import Settings
from speden_hpc.pipeline.stages import Run, Solution


def solve(
    team: Team,
    settings: Settings,
    shots: Shots | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
) -> Solution:
    """Solve `shots`, or else the settings' inputs. With no `out`, nothing is written. Collective."""
    folder = None if settings.out is None else Path(settings.out)
    require_library(team)
    shots = shots or open_inputs(team, settings)
    check_memory(team, settings, shots)
    files = resuming.digests(team, settings.inputs if shots is None else shots.files)
    with ExitStack() as stack:
        stop, state = StopRequest(), None
        if folder is not None:
            stop = stack.enter_context(catching_signals())
            stack.enter_context(claimed(team, folder))
            state = resuming.earlier_state(team, folder, resume, overwrite)
            wants_more = state is not None and resuming.check_settings(folder, state.record, settings)
            if state is not None:
                resuming.check_files(folder, state.record["files"], files)
            summary = None if overwrite or wants_more else resuming.finished_summary(team, folder)
            if summary is not None:
                return _finished(team, folder, summary, quiet)
        stack.enter_context(logging_to(team, folder, quiet=quiet))
        ranks = f"{team.size} rank{'s' * (team.size > 1)}"
        log.info("SPEDEN %s on %s%s.", __version__, ranks, "" if state is None else ", resuming")
        journal = Journal(team, folder, state or State({"files": files}), settings.checkpoint.seconds, stop)
        solution = Run(team, settings, shots, journal).complete()
        log.info("%s", writing.closing_words(solution.summary, folder))
        return solution


def _finished(team: Team, folder: Path, summary: dict[str, Any], quiet: bool) -> Solution:
    with logging_to(team, None, quiet=quiet):
        log.info("%s is finished already.\n%s", folder, writing.closing_words(summary, folder))
    with team.together():
        return Solution(*read_lattice(team, folder / writing.RESULT), summary)
