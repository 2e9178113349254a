"""`speden smear`."""

import argparse
from typing import TYPE_CHECKING

from speden_hpc.cli.lengths import length
from speden_hpc.cli.steps.tool_flags import add_cell, add_files, run_job

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team


def configure(parser: argparse.ArgumentParser) -> None:
    add_files(parser, "a reflection list or a lattice", "the same, low-pass filtered")
    add_cell(parser, "the one in the list")
    parser.add_argument(
        "--resolution", metavar="LENGTH", type=length, required=True, help="the resolution of the result"
    )


def run(arguments: argparse.Namespace, team: "Team") -> None:
    run_job(arguments, team, lambda job: job.smear(arguments.resolution, arguments.cell))
