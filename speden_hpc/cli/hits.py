"""`speden hits`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from speden_hpc.cli.flags import add_flags, settings_of

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        default=Path("hits.h5"),
        help="default: hits.h5, with hits.html beside it",
    )
    add_flags(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")
    parser.add_argument(
        "--resume", action="store_true", help="carry on from FILE.parts, as is done in any case"
    )


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from speden_hpc.commands.hits import hits

    hits(team, settings_of(arguments, team), arguments.out, arguments.overwrite)
