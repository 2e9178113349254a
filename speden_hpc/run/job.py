"""A run from end to end: its inputs, its folder, and whether there is anything left to do."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from speden_hpc import __version__
from speden_hpc.classes.asked import check_classes
from speden_hpc.classes.groups import read_column
from speden_hpc.diffraction.shots import Shots
from speden_hpc.hits.find import may_have_hits
from speden_hpc.io.files.result_cxi import read_lattice
from speden_hpc.method.begin import NotOrientedError
from speden_hpc.method.classes import sort
from speden_hpc.method.reconstruct import reconstruct
from speden_hpc.parallel.fft import require_library
from speden_hpc.parallel.signals import StopRequest, catching_signals
from speden_hpc.parallel.team import Team
from speden_hpc.priors.priors import check_priors
from speden_hpc.reduction.geometry_check import with_checked_geometry
from speden_hpc.reduction.inputs import describe, open_all
from speden_hpc.run import resume_checks
from speden_hpc.run.class_job import solve_classes
from speden_hpc.run.class_summary import closing_words_of_classes
from speden_hpc.run.file_names import HITS, RESULT, class_folder, scan_folder
from speden_hpc.run.hits_stage import page_of
from speden_hpc.run.outputs import Solution, deliver
from speden_hpc.run.plan import check_memory
from speden_hpc.run.scan_job import solve_several
from speden_hpc.run.scan_summary import closing_words_of_scans
from speden_hpc.run.summary import closing_words
from speden_hpc.run.supervisor import Supervisor, new_state
from speden_hpc.runtime.checkpoint import State
from speden_hpc.runtime.folder_lock import claimed
from speden_hpc.runtime.progress import log, logging_to
from speden_hpc.scans.optics import check_optics
from speden_hpc.scans.sameness import check_scans
from speden_hpc.settings.run import Settings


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
    opened = [shots] if shots else open_all(team, settings, "or find")
    shots = opened[0] if opened else None
    with team.together():
        check_optics(shots, settings.crystal)
        if settings.bragg and opened:
            check_scans(opened, settings)
        check_classes(settings, shots)
        if shots is not None and settings.sorting.shares_by is not None:
            read_column(settings.sorting.shares_by, shots)
    if shots is None:
        check_memory(team, settings, None)
    else:
        shots = checked_shots(team, settings, shots)
    names = list(dict.fromkeys(name for each in opened for name in each.files))
    files = resume_checks.digests(team, names if opened else settings.inputs)
    with ExitStack() as stack:
        stop = StopRequest()
        state = None
        if folder is not None:
            stop = stack.enter_context(catching_signals())
            stack.enter_context(claimed(team, folder))
            state = resume_checks.earlier_state(team, folder, resume, overwrite)
            wants_more = state is not None and resume_checks.check_settings(folder, state.record, settings)
            if state is not None:
                resume_checks.check_files(folder, state.record["files"], files)
                asked, settings = settings, resume_checks.as_begun(settings, state.record)
                if settings.bragg and opened and settings != asked:  # a scan is cropped as it is opened
                    opened = open_all(team, settings, "or find")
                    shots = checked_shots(team, settings, opened[0])
            summary = None if overwrite or wants_more else resume_checks.finished_summary(team, folder)
            if summary is not None:
                return _finished(team, folder, summary, state, quiet)
        stack.enter_context(logging_to(team, folder, quiet=quiet))
        ranks = f"{team.size} rank{'s' * (team.size > 1)}"
        log.info("SPEDEN %s on %s%s.", __version__, ranks, "" if state is None else ", resuming")
        run = Supervisor(team, settings, shots, state or new_state(files), stop, overwrite)
        solution = (
            solve_several(opened, settings, run) if len(opened) > 1 else _solve_one(shots, settings, run)
        )
        log.info("%s", _last_words(solution.summary, folder))
        return solution


def _solve_one(shots: Shots | None, settings: Settings, run: Supervisor) -> Solution:
    folder = run.folder
    if shots is not None:
        shots, settings = with_hits(run, shots, settings, folder and folder / HITS)
    try:
        if (sorting := sort(shots, settings, run)) is not None and shots is not None:
            return solve_classes(shots, settings, sorting, run)
        return deliver(*reconstruct(shots, settings, run), run, folder)
    except NotOrientedError as error:
        raise NotOrientedError(f"{error}\n{_what_next(shots, settings, folder)}") from None


def checked_shots(team: Team, settings: Settings, shots: Shots, stages: Sequence[str] = ()) -> Shots:
    """If the geometry is sound and these stages, or all, fit in memory. Collective."""
    shots = with_checked_geometry(team, shots, settings)
    if settings.size or not (settings.read.hits and may_have_hits(shots, settings)):
        check_memory(team, settings, shots, stages)
    if not stages:
        check_priors(team, settings)  # before the checkpoint of an early stage replaces an earlier run
    return shots


def with_hits(
    run: Supervisor, shots: Shots, settings: Settings, path: Path | None, stages: Sequence[str] = ()
) -> tuple[Shots, Settings]:
    """The shots to solve, and the settings with their size. Collective."""
    shots = run.hits(shots, path)
    for note in filter(None, (*shots.notes, shots.account)):
        log.info("%s", note)
    if settings.size is None:
        settings = settings.model_copy(update={"size": describe(shots, settings).size})
        log.info("The size is taken from the hits: %g. To use another, give --size.", settings.size)
        check_memory(run.store.team, settings, shots, stages)
    return shots, settings


def _what_next(shots: Shots | None, settings: Settings, folder: Path | None) -> str:
    """After a failure to orient."""
    shown = "" if shots is None or not shots.account else f"{shots.account} "
    for path in (*([folder / HITS] if folder else ()), Path(settings.inputs[0] if settings.inputs else HITS)):
        if shown and page_of(path).is_file():
            shown += f"Look at the frames in {page_of(path)}. "
            break
    return f"{shown}Check --size. For a map all the same, give --set orient.required=false --resume."


def _finished(
    team: Team, folder: Path, summary: dict[str, Any], state: State | None, quiet: bool
) -> Solution:
    if state is not None:
        resume_checks.check_models_that_remain(team, folder, state.record)
    with logging_to(team, None, quiet=quiet):
        if state is None:
            log.warning("%s has no checkpoint, so its settings and files cannot be compared.", folder)
        log.info("%s is finished already.\n%s", folder, _last_words(summary, folder))
    classes = [_finished_part(team, class_folder(folder, own["class"])) for own in summary.get("classes", ())]
    scans = [_finished_part(team, scan_folder(folder, own["scan"])) for own in summary.get("scans", ())]
    with team.together():
        return Solution(
            *read_lattice(team, folder / RESULT),
            summary,
            tuple(filter(None, classes)),
            tuple(filter(None, scans)),
        )


def _finished_part(team: Team, folder: Path) -> Solution | None:
    """None if its folder has been taken away."""
    summary = resume_checks.finished_summary(team, folder)
    with team.together():
        return None if summary is None else Solution(*read_lattice(team, folder / RESULT), summary)


def _last_words(summary: dict[str, Any], folder: Path | None) -> str:
    if "scans" in summary:
        return closing_words_of_scans(summary, folder)
    return (closing_words_of_classes if "classes" in summary else closing_words)(summary, folder)
