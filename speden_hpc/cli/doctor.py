"""`speden doctor`: the libraries in use, and what is wrong with them."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from speden_hpc.base.errors import SpedenError

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        metavar="FOLDER",
        help="also try a write from all ranks in this folder",
    )
    parser.epilog = "Start it as you would start a job, with mpirun or srun, to check every node."


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from speden_hpc.commands.doctor import examine, try_folder

    findings = examine(team)
    can_write = not any(finding.fatal and finding.topic == "HDF5" for finding in findings)
    if arguments.folder is not None and can_write:
        findings.append(try_folder(team, arguments.folder))
    if team.is_root:
        for finding in findings:
            print(f"{finding.topic:<9} {finding.fact}")
            if finding.advice:
                print(f"{'':<9} {'FAULT' if finding.fatal else 'note'}: {finding.advice}")
    if faulty := dict.fromkeys(finding.topic for finding in findings if finding.fatal):
        raise SpedenError(f"runs will fail until the faults above are mended ({', '.join(faulty)}).")
    if team.is_root:
        print("No fault found.")
