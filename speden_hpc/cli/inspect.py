"""`speden inspect`."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from speden_hpc.base.errors import InputError
from speden_hpc.cli.flags import add_flags, settings_of

if TYPE_CHECKING:
    from speden_hpc.commands.inspect import Inspection
    from speden_hpc.parallel.team import Team

DEFAULT_PAGE = Path("inspect.html")
MARK = "\n<!-- speden inspect -->\n"
EARLIER_FACTS = {"Coverage": "Completeness"}
"""Keys that the JSON keeps, for scripts that read them."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="FILE", type=Path, help=f"the page of pictures; default: {DEFAULT_PAGE}"
    )
    add_flags(parser)
    parser.add_argument("--json", action="store_true", help="print one line of JSON")


def run(arguments: argparse.Namespace, team: "Team") -> None:
    settings = settings_of(arguments, team)

    def work() -> None:
        from speden_hpc.commands.inspect import inspect
        from speden_hpc.report.inspect_report import render_inspection
        from speden_hpc.run.file_names import write_text

        found = inspect(settings)
        path = _page_path(arguments.out)
        page = render_inspection(
            title=found.name,
            facts=found.facts,
            warnings=found.warnings,
            notes=found.notes,
            views=found.views,
            unit=found.unit,
        )
        print(_as_json(found) if arguments.json else _as_text(found), flush=True)
        write_text(path, page + MARK)
        if not arguments.json:
            print(f"The pictures are in {path}.", flush=True)

    team.on_root(work)


def _as_json(found: "Inspection") -> str:
    earlier = {old: found.facts[new] for old, new in EARLIER_FACTS.items() if new in found.facts}
    return json.dumps({"facts": found.facts | earlier, "notes": found.notes, "warnings": found.warnings})


def _as_text(found: "Inspection") -> str:
    facts = [f"  {name + ':':31}{fact}" for name, fact in found.facts.items()]
    return "\n".join([found.name, *facts, *found.notes, *(f"warning: {text}" for text in found.warnings)])


def _page_path(asked: Path | None) -> Path:
    """An earlier inspection may be replaced, and nothing else."""
    path = asked or DEFAULT_PAGE
    path = path / DEFAULT_PAGE if path.is_dir() else path
    if path.exists():
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - len(MARK)))
            if file.read() != MARK.encode():
                raise InputError(f"{path} exists, and is not an earlier inspection.\nChoose another --out.")
    return path
