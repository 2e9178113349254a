"""What the commands that turn one file into another share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from speden_hpc.cli.lengths import length

if TYPE_CHECKING:
    from speden_hpc.commands.eden_files import Job
    from speden_hpc.parallel.team import Team

LATTICE = "a result.cxi, or a lattice from speden back"


def add_files(parser: argparse.ArgumentParser, source: str, out: str) -> None:
    parser.add_argument("source", metavar="INPUT", help=source)
    parser.add_argument("--out", metavar="FILE", type=Path, required=True, help=out)
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def add_cell(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--cell", metavar="A[,B,C]", type=cell, help=f"the cell's edges; default: {default}")


def cell(text: str) -> tuple[float, ...]:
    edges = tuple(length(part) for part in text.split(","))
    if len(edges) not in (1, 3):
        raise argparse.ArgumentTypeError(f"{text!r}: give one edge or three")
    return edges * (3 // len(edges))


def run_job(arguments: argparse.Namespace, team: "Team", work: Callable[["Job"], str]) -> None:
    from speden_hpc.commands.eden_files import Job

    done = work(Job(team, arguments.source, arguments.out, arguments.overwrite))
    team.on_root(lambda: print(done, flush=True))
