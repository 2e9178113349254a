"""The `speden` command: finds the subcommand and runs it on every rank.

A command's module has `configure(parser)` and `run(arguments, team)`. It imports nothing heavy at
its top, so that `--help` loads neither MPI nor the compiler.
"""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from speden_hpc import __version__
from speden_hpc.base.errors import SpedenError

COMMANDS = {
    "solve": "find a particle's density from its diffraction shots",
    "inspect": "say what a data set holds and what would be assumed of it",
    "merge": "read many shots once and store them merged",
    "compare": "align two maps or structures and measure their difference",
    "simulate": "make diffraction shots of a molecule",
    "plan": "say what grid, memory and number of ranks a job needs",
    "doctor": "say which MPI, HDF5 and FFT are in use, and what is wrong with them",
    "back": "fit a lattice to structure factors",
    "forth": "compute the structure factors of a lattice or a structure",
    "smear": "blur structure factors or a lattice to a lower resolution",
    "target": "make a target and its weights from a lattice",
    "regrid": "turn a lattice into a density map",
    "completeness": "say how much of reciprocal space the data cover",
}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="speden", description="The electron density of a single particle from its diffraction shots."
    )
    parser.add_argument("--version", action="version", version=f"speden {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        if words[:1] == [name]:
            import_module(f"speden_hpc.cli.{name}").configure(command)
    arguments = parser.parse_args(words)

    from speden_hpc.parallel.world import world

    team = world()
    try:
        import_module(f"speden_hpc.cli.{arguments.command}").run(arguments, team)
    except SpedenError as error:
        if team.is_root:
            print("error: " + str(error).replace("\n", "\n       "), file=sys.stderr)
        return error.exit_status
    return 0
