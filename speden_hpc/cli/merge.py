"""`speden merge`."""

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from speden_hpc.base.errors import InputError, SpedenError
from speden_hpc.cli.flags import add_flags, settings_of

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="FILE", type=Path, default=Path("merged.h5"), help="default: merged.h5"
    )
    add_flags(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from speden_hpc.io.files.merged_h5 import write_merged
    from speden_hpc.orientation.oriented import oriented
    from speden_hpc.reduction.geometry_check import with_checked_geometry
    from speden_hpc.reduction.inputs import open_inputs
    from speden_hpc.reduction.read import read
    from speden_hpc.reduction.reduce import amplitude_unit
    from speden_hpc.run.plan import check_memory
    from speden_hpc.runtime.progress import log, logging_to
    from speden_hpc.runtime.store import Store

    settings, path = settings_of(arguments, team, **{"read.merge": True}), arguments.out
    shots = open_inputs(team, settings, "or find")
    if shots is None:
        raise InputError(f"{settings.inputs[0]} is merged already.\nGive it to `speden solve`.")
    shots = with_checked_geometry(team, shots, settings)
    team.on_root(lambda: _check_target(path, shots.files, arguments.overwrite))
    check_memory(team, settings, shots, stages=("read",))
    with logging_to(team, None):
        for note in shots.notes:
            log.info("%s", note)
        placed, found = oriented(shots, settings, Store(team))
        if found is not None and not found.succeeded:
            raise SpedenError(f"{path} was not written, since the shots are not oriented.\n{found.failure}")
        raw = read(team, placed, settings)
        amplitude_unit(team, raw.about, raw.observations)  # refuses data with no signal
        write_merged(team, path, raw.observations, raw.about, raw.scales)
        count = team.sum(len(raw.observations))
        log.info("%d observations. To solve them:\nspeden solve %s", count, shlex.quote(str(path)))


def _check_target(path: Path, inputs: tuple[str, ...], overwrite: bool) -> None:
    from speden_hpc.base.atomic_write import draft_of

    if path.is_dir() or path.resolve() in [Path(name).resolve() for name in inputs]:
        raise InputError(f"{path} is a folder or an input.\nGive --out the name of a new file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists.\nGive --overwrite to replace it, or another --out.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft_of(path).touch()
        draft_of(path).unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.\nChoose another --out.") from error
