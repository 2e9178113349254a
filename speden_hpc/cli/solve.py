"""`speden solve`."""

import argparse
from typing import TYPE_CHECKING

from speden_hpc.cli.flags import add_flags, settings_of

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team

DEFAULT_FOLDER = "speden-out"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", help=f"the folder for the results; default: {DEFAULT_FOLDER}")
    add_flags(parser)
    earlier = parser.add_mutually_exclusive_group().add_argument
    earlier("--resume", action="store_true", help="carry on from DIR's checkpoint, if there is one")
    earlier("--overwrite", action="store_true", help="replace an earlier run in DIR")


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from speden_hpc.run.job import solve
    from speden_hpc.run.runfile import with_values

    settings = settings_of(arguments, team, out=arguments.out)
    if settings.out is None:
        settings = with_values(settings, {"out": DEFAULT_FOLDER})
    solve(team, settings, resume=arguments.resume, overwrite=arguments.overwrite)
