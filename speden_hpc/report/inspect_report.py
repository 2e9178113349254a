"""The page of `speden inspect`: what a data set holds, before anything is solved."""

from collections.abc import Mapping, Sequence

from speden_hpc.base.view import View
from speden_hpc.report.figures import Figure, Table
from speden_hpc.report.pages import render_page
from speden_hpc.report.slices import Colours, multiplicity_figure, picture, reduced
from speden_hpc.report.wording import UNIT_NAMES

FRAME_CAPTION = (
    "The colour scale is logarithmic, and grey pixels have no value. The pattern should fade evenly away "
    "from the beam. Streaks or bright spots elsewhere are stray light or hot pixels: mask them with --mask."
)
MASK_CAPTION = (
    "Light pixels (1) are used and dark ones (0) are left out. The beamstop and any gaps should be dark; "
    "if they alone are light, the mask was read the wrong way round."
)


def render_inspection(
    *,
    title: str,
    facts: Mapping[str, str],
    warnings: Sequence[str],
    views: Sequence[View],
    notes: Sequence[str] = (),
    unit: str = "angstrom",
) -> str:
    """The page, to be written as UTF-8.

    A view with "mask" in its title is 1 where a pixel is used. One with axes named from s is a
    section of counts as in `Findings.coverage`. Any other is a frame.
    """
    figures: list[Figure | None] = []
    reciprocal_sections = []
    for view in views:
        if "mask" in view.title.casefold():
            mask = picture(reduced(view), Colours(0, 1))
            figures.append(Figure("Which pixels are used?", MASK_CAPTION, pictures=[mask]))
        elif all(axis.startswith("s") for axis in view.axes):
            reciprocal_sections.append(view)
        else:
            small = reduced(view)
            frame = picture(small, Colours.logarithmic([small.image]))
            figures.append(Figure("What did the detector see?", FRAME_CAPTION, pictures=[frame]))
    figures.append(multiplicity_figure(reciprocal_sections, UNIT_NAMES[unit]))
    return render_page(
        "inspect.html",
        {"Pictures": figures},
        title=title,
        warnings=warnings,
        notes=notes,
        facts=Table((), list(facts.items()), "facts"),
    )
