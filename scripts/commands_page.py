"""Write docs/commands.md from the commands' own flags and help texts."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from speden_hpc.cli.flags import add_flags
from speden_hpc.cli.main import COMMANDS, module_of

PAGE = Path(__file__).parents[1] / "docs" / "commands.md"
HEAD = ["| Argument | Meaning |", "|---|---|"]
OPENING = """# Commands

<!-- `make settings-page` writes this page, from speden_hpc/cli/. -->

`speden COMMAND --help` prints the same. A length may have a unit, as in `60nm`; without one it is in Å.
`--set` gives any of the [settings](settings.md)."""


def page() -> str:
    shared = argparse.ArgumentParser(add_help=False)
    add_flags(shared)
    rows = list(_rows(shared))
    lines = [OPENING, "", "## Shared flags", "", *HEAD, *rows]
    return "\n".join([*lines, *(line for name in COMMANDS for line in _command(name, rows))]) + "\n"


def _command(name: str, shared: list[str]) -> Iterator[str]:
    parser = argparse.ArgumentParser(add_help=False)
    module_of(name).configure(parser)
    summary = COMMANDS[name]
    yield from ["", f"## speden {name}", "", f"{summary[0].upper()}{summary[1:]}.", ""]
    if set(shared) <= set(rows := list(_rows(parser))):
        yield from ["It takes the [shared flags](#shared-flags), and these.", ""]
        rows = [row for row in rows if row not in shared]
    yield from [*HEAD, *rows]


def _rows(parser: argparse.ArgumentParser) -> Iterator[str]:
    for action in parser._actions:  # argparse has no public list of them
        if action.help != argparse.SUPPRESS:
            cells = (f"`{_spelling(action)}`", (action.help or "") % vars(action))
            yield "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _spelling(action: argparse.Action) -> str:
    value = action.metavar or ",".join(map(str, action.choices or ())) or action.dest.upper()
    words = [value] if isinstance(value, str) else list(value)
    return " ".join(
        [*filter(None, [", ".join(action.option_strings)]), *(words if action.nargs != 0 else [])]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
