"""`speden back`."""

import argparse
from typing import TYPE_CHECKING

from speden_hpc.cli.lengths import length
from speden_hpc.cli.steps.tool_flags import add_cell, add_files, run_job

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team


def configure(parser: argparse.ArgumentParser) -> None:
    add_files(parser, "structure factors with phases", "the lattice, laid out as result.cxi")
    add_cell(parser, "the one in the list")
    parser.add_argument("--resolution", metavar="LENGTH", type=length, help="default: that of the list")
    parser.add_argument(
        "--lattice", choices=("body-centred", "simple"), default="body-centred", help="default: body-centred"
    )


def run(arguments: argparse.Namespace, team: "Team") -> None:
    run_job(arguments, team, lambda job: job.back(arguments.resolution, arguments.cell, arguments.lattice))
