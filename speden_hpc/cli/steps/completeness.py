"""`speden completeness`."""

import argparse
import json
from dataclasses import asdict
from typing import TYPE_CHECKING

from speden_hpc.cli.flags import add_flags, settings_of

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team


def configure(parser: argparse.ArgumentParser) -> None:
    add_flags(parser)
    parser.add_argument(
        "--sampling",
        metavar="CELLS",
        type=float,
        default=1.0,
        help="cells across a Shannon voxel; default: 1",
    )
    parser.add_argument("--json", action="store_true", help="print one line of JSON")


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from speden_hpc.commands.completeness import completeness

    found = completeness(team, settings_of(arguments, team), sampling=arguments.sampling)
    lines = [
        f"{found.completeness:.1%} complete to {found.resolution:.4g}, in cells of 1/{1 / found.cell:.4g}.",
        "",
        "    shell to  complete",
    ]
    for resolution, share in zip(found.shell_resolutions, found.by_shell, strict=True):
        if share is not None:
            lines.append(f"{resolution:12.4g}  {share:8.1%}")
    team.on_root(lambda: print(json.dumps(asdict(found)) if arguments.json else "\n".join(lines), flush=True))
