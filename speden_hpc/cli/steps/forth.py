"""`speden forth`."""

import argparse
from typing import TYPE_CHECKING

from speden_hpc.cli.lengths import length
from speden_hpc.cli.steps.tool_flags import add_cell, add_files, run_job

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team


def configure(parser: argparse.ArgumentParser) -> None:
    add_files(parser, "a lattice, a map or a structure", "the structure factors, as text")
    add_cell(parser, "the box of a lattice or map, or three times the diameter of a structure")
    parser.add_argument(
        "--resolution", metavar="LENGTH", type=length, help="default: the finest that INPUT holds"
    )
    parser.add_argument("--centre", action="store_true", help="move the particle to the origin first")


def run(arguments: argparse.Namespace, team: "Team") -> None:
    run_job(arguments, team, lambda job: job.forth(arguments.resolution, arguments.cell, arguments.centre))
