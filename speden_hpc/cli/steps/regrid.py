"""`speden regrid`."""

import argparse
from typing import TYPE_CHECKING

from speden_hpc.cli.steps.tool_flags import LATTICE, add_files, run_job

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team


def configure(parser: argparse.ArgumentParser) -> None:
    add_files(parser, LATTICE, "the MRC map")
    parser.add_argument(
        "--oversampling",
        "--fineness",
        metavar="N",
        type=int,
        choices=range(1, 9),
        default=2,
        help="map voxels to a lattice step; default: 2",
    )
    parser.add_argument(
        "--periodic", action="store_true", help="let the box repeat, as the cell of a crystal does"
    )


def run(arguments: argparse.Namespace, team: "Team") -> None:
    run_job(arguments, team, lambda job: job.regrid(arguments.oversampling, arguments.periodic))
