"""The `speden` command: finds the subcommand and runs it on every rank.

A command's module has `configure(parser)` and `run(arguments, team)`. It imports nothing heavy at
its top, so that `--help` loads neither MPI nor the compiler.
"""

import argparse
import atexit
import codecs
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, NoReturn

from speden_hpc import __version__
from speden_hpc.base.errors import InputError
from speden_hpc.parallel.launcher import is_first_task
from speden_hpc.parallel.signals import catching_signals
from speden_hpc.parallel.threads import start_with_one_thread

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team

COMMANDS = {
    "solve": "find a particle's density from its diffraction shots",
    "inspect": "say what a data set holds and what would be assumed of it",
    "hits": "count the photons of recorded frames, and keep the hits",
    "merge": "read many shots once and store them merged",
    "compare": "align two maps or structures and measure their difference",
    "simulate": "make diffraction shots of a molecule",
    "plan": "say what grid, memory, time and number of ranks a job needs",
    "doctor": "say which MPI, HDF5 and FFT are in use, and what is wrong with them",
    "back": "fit a lattice to structure factors",
    "forth": "compute the structure factors of a lattice or a structure",
    "smear": "low-pass filter structure factors or a lattice to a lower resolution",
    "target": "mark the region of a lattice in which the density is to be restrained",
    "regrid": "turn a lattice into a density map",
    "completeness": "say what share of reciprocal space is measured, by shell",
}
STEPS = ("forth", "back", "smear", "target", "regrid", "completeness")
OBJECTS_BETWEEN_COLLECTIONS = 50_000
"""The imports make many objects that last, and searching them for garbage is slow."""


class _Parser(argparse.ArgumentParser):
    """Prints once, however many ranks there are."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if is_first_task():
            super()._print_message(message, file)


def _escape_on_stdout() -> None:
    """Escape what the locale cannot encode, as Python itself does on standard error."""
    if not isinstance(sys.stdout, io.TextIOWrapper):
        return
    # That pair already prints everything, and a file's name as the bytes that the shell knows.
    if (codecs.lookup(sys.stdout.encoding).name, sys.stdout.errors) != ("utf-8", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")


def program() -> NoReturn:
    """The whole of the process, which after a success skips taking the interpreter apart.

    With the compiler and Matplotlib loaded, that is a tenth of a short run.
    """
    status = 1

    @atexit.register  # before the libraries register theirs, so it runs after them
    def leave() -> None:
        if status == 0:
            from speden_hpc.parallel.world import finalise

            with suppress(OSError, ValueError):  # a stream that fails is left for Python to report
                for stream in filter(None, (sys.stdout, sys.stderr)):
                    stream.flush()
                finalise()
                os._exit(0)

    status = main()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    start_with_one_thread()
    _escape_on_stdout()
    if not sys.warnoptions:  # whatever they spoil is checked, and reported in words
        warnings.filterwarnings("ignore", category=RuntimeWarning)
    # Do not use gc.freeze as well: HDF5 crashes if one of its objects outlives Python.
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    # A scheduler's warning may come before a run is ready for it, or after; it must not kill.
    with catching_signals((signal.SIGUSR1,)):
        parsed: argparse.Namespace | InputError
        try:
            parsed = parse(list(sys.argv[1:] if argv is None else argv))
        except InputError as error:
            parsed = error

        def command(team: "Team") -> None:
            if isinstance(parsed, InputError):
                raise parsed
            module_of(parsed.command).run(parsed, team)

        from speden_hpc.parallel.world import run_on_all_ranks

        return run_on_all_ranks(command)


def parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="speden", description="The electron density of a single particle from its diffraction shots."
    )
    parser.add_argument("--version", action="version", version=f"speden {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if words[:1] == [name]:
            module_of(name).configure(command)
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        commands.choices[arguments.command].error(f"unrecognized arguments: {' '.join(unknown)}")
    return arguments


def module_of(command: str) -> ModuleType:
    return import_module(f"speden_hpc.cli.{'steps.' * (command in STEPS)}{command}")
