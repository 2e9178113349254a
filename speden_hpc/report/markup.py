"""The parts of a page. Every function escapes the text that it is given; `Html` passes as it is."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from speden_hpc import __version__

UNIT_NAMES = {"angstrom": "Å", "pixel": "px"}
ENTITIES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&#39;", "\0": "\ufffd"}
)
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
"""The browser itself then refuses scripts and anything from outside the file."""


class Html(str):
    """Text that is markup already."""


def escaped(*parts: object) -> Html:
    # A file name that is not UTF-8 arrives with lone surrogates, which cannot be written.
    return Html(
        "".join(
            part
            if isinstance(part, Html)
            else str(part).encode(errors="replace").decode().translate(ENTITIES)
            for part in parts
        )
    )


def tag(name: str, *content: object, **attributes: object) -> Html:
    """An element. In an attribute's name, `_` stands for `-`, and is dropped at the end (`class_`)."""
    listed = ""
    for key, value in attributes.items():
        text = escaped(round(value, 2) if isinstance(value, float) else value)
        listed += f' {key.rstrip("_").replace("_", "-")}="{text}"'
    return Html(f"<{name}{listed}>{escaped(*content)}</{name}>")


def number(value: float | None, digits: int = 3) -> str:
    """So many significant digits, or a dash for what was not measured."""
    if value is None or not math.isfinite(value):
        return "–"
    rounded = float(f"{value:.{digits}g}") + 0.0
    mantissa, _, exponent = f"{rounded:,.{max(digits, 5)}g}".partition("e")
    return (f"{mantissa}e{int(exponent)}" if exponent else mantissa).replace("-", "−")


def table(head: Sequence[str], rows: Iterable[Sequence[object]], kind: str = "") -> Html:
    heading = tag("tr", *(tag("th", name) for name in head)) if head else ""
    return tag(
        "table", heading, *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows), class_=kind
    )


def fact_table(facts: Mapping[str, str]) -> Html:
    return table((), facts.items(), "facts")


def figure(title: str, caption: str, *content: Html, wide: bool = False) -> Html:
    """Drawings side by side, with a sentence that says how to read them."""
    return tag(
        "figure",
        tag("h3", title),
        tag("div", *content, class_="row"),
        tag("figcaption", caption),
        class_="wide" if wide else "",
    )


def section(title: str, *content: Html) -> Html:
    """Nothing at all if there is nothing to show."""
    if not any(content):
        return Html()
    return tag("section", tag("h2", title), tag("div", *content, class_="grid"))


def warning_list(warnings: Sequence[str]) -> Html:
    if not warnings:
        return Html()
    items = (tag("li", warning) for warning in warnings)
    return tag("section", tag("h2", "Warnings"), tag("ul", *items), class_="warnings")


def document(title: str, subtitle: str, *content: Html) -> str:
    style = Html(Path(__file__).with_name("style.css").read_text(encoding="utf-8"))
    head = Html(
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
    )
    header = tag("header", tag("h1", title), tag("p", f"{subtitle} · SPEDEN {__version__}"))
    page = tag(
        "html",
        tag("head", head, tag("title", title), tag("style", style)),
        tag("body", tag("main", header, *content)),
        lang="en",
    )
    return f"<!DOCTYPE html>\n{page}\n"
