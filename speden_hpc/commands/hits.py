"""`speden hits`: frames as they were recorded, to a file of hits and a page to look at."""

import shlex
from contextlib import suppress
from pathlib import Path

from speden_hpc.base.errors import InputError, StoppedError
from speden_hpc.commands.targets import check_target
from speden_hpc.hits.find import may_have_hits
from speden_hpc.parallel.signals import catching_signals
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.geometry_check import with_checked_geometry
from speden_hpc.reduction.inputs import open_inputs
from speden_hpc.run import resume_checks
from speden_hpc.run.hits_stage import HitsJob, page_of
from speden_hpc.runtime.folder_lock import claimed
from speden_hpc.runtime.progress import log, logging_to
from speden_hpc.settings.run import Settings


def hits(team: Team, settings: Settings, path: Path, overwrite: bool = False) -> None:
    """A job that was stopped carries on by itself. Collective."""
    shots = open_inputs(team, settings, need_orientations=False)
    if shots is None or not may_have_hits(shots, settings):
        raise InputError(
            f"{settings.inputs[0]} is not a series of recorded frames, so it has no hits to find.\n"
            "Give it to `speden solve` as it is."
        )
    shots = with_checked_geometry(team, shots, settings)
    inputs, page = shots.files, page_of(path)
    team.on_root(lambda: check_target(path, "--out", inputs, overwrite))
    with catching_signals() as stop, logging_to(team, None):

        def poll() -> None:
            if team.any(stop.requested):
                raise StoppedError(
                    "stopped on a signal while reading the frames.\nGive the command again to carry on."
                )

        job = HitsJob(team, shots, settings, path, resume_checks.digests(team, inputs), False, poll)
        parts = job.parts
        assert parts is not None
        # A page that a killed job left without its file is that job's own.
        team.on_root(lambda: check_target(page, "--out", inputs, overwrite or parts.is_dir()))
        try:
            with claimed(team, parts):
                found = job.run()
        finally:
            with suppress(OSError):  # it stays if it holds blocks
                parts.rmdir()
        if found is None:
            raise InputError(
                f"the values of {shots.name} show no peak of single photons, or its detector keeps moving.\n"
                "Give --set data.gain=UNITS --set data.threshold=UNITS, or give the frames to `speden solve`."
            )
        for note in (*found.notes, found.account):
            log.info("%s", note)
        log.info("The pictures are in %s. To solve the hits:\nspeden solve %s", page, shlex.quote(str(path)))
