"""`speden merge`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from speden_hpc.cli.flags import add_flags, settings_of

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="FILE", type=Path, default=Path("merged.h5"), help="default: merged.h5"
    )
    parser.add_argument(
        "--export",
        metavar="DIR",
        type=Path,
        help="also write the orientations and the intensity here, for Dragonfly and PyNX",
    )
    add_flags(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")
    parser.add_argument(
        "--resume", action="store_true", help="carry on from FILE.checkpoints, or say why not"
    )


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from speden_hpc.commands.merge import merge

    settings = settings_of(arguments, team, **{"read.merge": True})
    merge(team, settings, arguments.out, arguments.export, arguments.overwrite, arguments.resume)
