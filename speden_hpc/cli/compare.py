"""`speden compare`."""

import argparse
import json
from dataclasses import asdict
from typing import TYPE_CHECKING

from speden_hpc.cli.lengths import length

if TYPE_CHECKING:
    from speden_hpc.comparison.measures import Comparison
    from speden_hpc.parallel.team import Team

BAR_WIDTH = 30


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("a", metavar="A", help="an MRC or CCP4 map, a PDB or mmCIF file, or a simulation's truth.npz")
    add("b", metavar="B", help="the reference, in any of the same forms")
    add(
        "--resolution",
        metavar="LENGTH",
        type=length,
        help="compare up to here; default: the finest both hold",
    )
    add("--no-fit", action="store_true", help="leave A's scale and B factor as they are")
    add(
        "--rotate",
        action=argparse.BooleanOptionalAction,
        help="fit a rotation too; default: if a truth file leaves it open, or if it mends a poor fit",
    )
    add("--assembly", metavar="NAME", help="build this biological assembly of a PDB or mmCIF file")
    add("--json", action="store_true", help="print one line of JSON")


def run(arguments: argparse.Namespace, team: "Team") -> None:
    def work() -> None:
        from speden_hpc.commands.compare import compare

        found = compare(
            arguments.a,
            arguments.b,
            resolution=arguments.resolution,
            fit=not arguments.no_fit,
            assembly=arguments.assembly,
            rotate=arguments.rotate,
        )
        print(json.dumps(asdict(found)) if arguments.json else _text(found), flush=True)

    team.on_root(work)


def _text(found: "Comparison") -> str:
    shift = ", ".join(f"{round(part, 2) + 0:.2f}" for part in found.shift)
    change = f"{'sharpened' if found.blur >= 0 else 'smoothed'} by B = {abs(found.blur):.1f} Å²"
    fit = f"Its scale and B factor were fitted: × {found.scale:.4g}, and {change} (--no-fit leaves them)."
    moves = ["inverted"] * found.inverted + [f"rotated by {found.rotation_angle:.1f}°"] * found.rotated
    frame = "" if found.rotated else ", without rotation"
    lines = [
        f"Compared in {found.dimensions}D to a resolution of {found.resolution:.4g} Å{frame}.",
        f"A was {', '.join(moves)}{' and ' * bool(moves)}shifted by ({shift}) Å.",
        *[f"Its overall phase was changed by {found.overall_phase:.0f}°."] * (found.density != "positive"),
        fit if found.fitted else "Its scale and B factor were left as they are.",
        "",
        f"RMS (Eq. 11)  {found.rms:.4f}   ({found.rms_eden:.4f} by EDEN's definition)",
        f"phase error   {found.phase_error:.1f}°",
        f"R factor      {found.r_factor:.4f}",
    ]
    if found.count_error is not None:
        within = f"within {found.count_radius:.3g} Å"
        lines.append(f"count error   {found.count_error:.3g} electrons an atom, {within}")
    falls = (
        f"falls to 0.5 at {found.fsc_resolution:.3g} Å"
        if found.fsc_resolution > found.resolution
        else "never falls to 0.5"
    )
    lines += [f"mean FSC      {found.mean_fsc:.4f}   ({falls})", "", "shell to (Å)     FSC"]
    for limit, value in zip(found.fsc_resolutions, found.fsc, strict=True):
        lines.append(f"{limit:12.4g}  {value:6.3f}  {'#' * round(BAR_WIDTH * value)}".rstrip())
    return "\n".join(lines)
