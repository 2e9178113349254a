"""Shots to a file of merged observations: oriented if need be, and with the flaws that need no map fitted."""

import shlex
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from speden_hpc.base.errors import InputError, SpedenError
from speden_hpc.classes.asked import refuse_classes
from speden_hpc.commands.merge_export import EXPORTED, check_export, write_export
from speden_hpc.commands.targets import check_target
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.files.merged_h5 import write_merged
from speden_hpc.method import reconstruct
from speden_hpc.method.begin import begin
from speden_hpc.parallel.signals import catching_signals
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.inputs import describe, open_inputs
from speden_hpc.reduction.read import read
from speden_hpc.run import resume_checks
from speden_hpc.run.file_names import HITS
from speden_hpc.run.hits_stage import page_of
from speden_hpc.run.job import checked_shots, with_hits
from speden_hpc.run.supervisor import Supervisor, new_state
from speden_hpc.runtime.checkpoint import State, remove_checkpoints
from speden_hpc.runtime.folder_lock import claimed
from speden_hpc.runtime.progress import log, logging_to
from speden_hpc.settings.run import Settings

STAGES = ("orient", "read")


def merge(
    team: Team,
    settings: Settings,
    path: Path,
    export: Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
) -> None:
    """`settings.read.merge` must be set. `export` is a folder for other programs' files. Collective."""
    refuse_classes(settings, "`speden merge`")
    shots = open_inputs(team, settings, "or find")
    if shots is None:
        raise InputError(f"{settings.inputs[0]} is merged already.\nGive it to `speden solve`.")
    if export is not None and settings.size is not None:
        check_export(team, shots, describe(shots, settings))
    shots = checked_shots(team, settings, shots, STAGES)
    folder = path.with_name(f"{path.name}.checkpoints")
    settings = settings.model_copy(update={"out": str(folder)})
    inputs = shots.files
    team.on_root(lambda: _check_targets(path, export, inputs, overwrite or (resume and folder.is_dir())))
    try:
        with catching_signals() as stop, claimed(team, folder), logging_to(team, None):
            state = _earlier_state(team, folder, settings, shots, resume)
            try:
                _merge(Supervisor(team, settings, shots, state, stop), shots, settings, path, export)
            except InputError:
                _clear(team, folder)
                raise
            _clear(team, folder)
    finally:
        with suppress(OSError):  # it stays if it holds a checkpoint
            folder.rmdir()


def _clear(team: Team, folder: Path) -> None:
    remove_checkpoints(team, folder)
    for path in (folder / HITS, page_of(folder / HITS)) if team.is_root else ():
        path.unlink(missing_ok=True)


def _earlier_state(team: Team, folder: Path, settings: Settings, shots: Shots, resume: bool) -> State:
    """A checkpoint of the same work is used unasked. One of other work is refused only with `resume`."""
    files = resume_checks.digests(team, shots.files)
    try:
        if (state := resume_checks.earlier_state(team, folder, resume=True, overwrite=False)) is not None:
            resume_checks.check_settings(folder, state.record, settings)
            resume_checks.check_files(folder, state.record["files"], files)
            log.info("Resuming from %s.", folder)
            return state
    except InputError:
        if resume:
            raise
    return new_state(files)


def _merge(run: Supervisor, shots: Shots, settings: Settings, path: Path, export: Path | None) -> None:
    team = run.store.team
    shots, settings = with_hits(run, shots, settings, Path(settings.out or "") / HITS, STAGES)
    if export is not None:
        check_export(team, shots, describe(shots, settings))
    settings = settings.model_copy(update={"orient": settings.orient.model_copy(update={"required": False})})
    now = begin(shots, settings, run, imposes_symmetry=False)  # which is done when the file is solved
    if now.orientations is not None and not now.orientations.succeeded:
        _clear(team, Path(settings.out or ""))
        raise SpedenError(
            f"{path} was not written, since the shots are not oriented.\n{now.orientations.failure} "
            f"{shots.account} `speden hits` draws the frames."
        )
    now = reconstruct.merge(now, run)
    table, split, s_max = now.fit.table, now.data.split, now.data.about.s_max
    if now.fit.flaws.beyond_scales:
        log.info("Fitted for the shots: %s.", ", ".join(now.fit.flaws.names))
    del now  # a `Dataset` is rescaled and cut, so the file is merged afresh in the data's own units
    merged = read(team, shots, settings, split, table, run.store.poll)
    if table.background is not None:
        merged = replace(
            merged, about=replace(merged.about, s_max=s_max), observations=merged.observations.within(s_max)
        )
    write_merged(team, path, merged.observations, merged.about, table.scales)
    if export is not None:
        write_export(team, export, shots, merged)
    count = team.sum(len(merged.observations))
    log.info("%d observations. To solve them:\nspeden solve %s", count, shlex.quote(str(path)))


def _check_targets(path: Path, export: Path | None, inputs: tuple[str, ...], overwrite: bool) -> None:
    exported = [] if export is None else [export / name for name in EXPORTED]
    if export is not None and path.resolve() in [each.resolve() for each in (export, *exported)]:
        raise InputError(f"--export needs the name {path} too.\nChoose another --out.")
    for target in (path, *exported):
        check_target(target, "--out" if target is path else "--export", inputs, overwrite)
