"""Fill a page's template, and embed its drawings."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING

from speden_hpc import __version__
from speden_hpc.report.figures import Figure
from speden_hpc.report.plotter import plotting
from speden_hpc.report.wording import number

if TYPE_CHECKING:
    from jinja2 import Environment


def render_page(template: str, sections: Mapping[str, Sequence[Figure | None]], **values: object) -> str:
    """The page, to be written as UTF-8. A section with no figure is left out."""
    shown = {heading: list(filter(None, figures)) for heading, figures in sections.items() if any(figures)}
    with plotting() as plotter:
        page = _templates().get_template(template).render(sections=shown, svg=plotter.svg, **values)
    # A file name that is not UTF-8 arrives with lone surrogates, which cannot be written.
    return page.encode(errors="replace").decode().replace("\0", "\ufffd")


@cache
def _templates() -> "Environment":
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("speden_hpc.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        optimized=False,  # a template is filled once, so folding its constants only takes time
    )
    templates.globals["version"] = __version__
    templates.filters["number"] = number
    templates.filters["data_url"] = _data_url
    return templates


def _data_url(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{b64encode(content).decode()}"
