"""`speden target`."""

import argparse
from typing import TYPE_CHECKING

from speden_hpc.cli.steps.tool_flags import LATTICE, add_files, run_job

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team


def configure(parser: argparse.ArgumentParser) -> None:
    add_files(parser, LATTICE, "a lattice of weights, 1 inside the region and 0 elsewhere")
    parser.add_argument("--dense", action="store_true", help="mark the densest sites, and not the emptiest")
    end = parser.add_mutually_exclusive_group().add_argument
    end("--fraction", metavar="SHARE", type=float, help="mark this share of the sites")
    end(
        "--threshold",
        metavar="SHARE",
        type=float,
        default=0.1,
        help="end the region at this share of the highest density; default: 0.1",
    )


def run(arguments: argparse.Namespace, team: "Team") -> None:
    run_job(arguments, team, lambda job: job.target(arguments.dense, arguments.fraction, arguments.threshold))
