"""The page of `speden inspect`: what a data set holds, before anything is solved."""

from collections.abc import Mapping, Sequence

from speden_hpc.base.view import View
from speden_hpc.report.markup import UNIT_NAMES, document, fact_table, figure, section, tag, warning_list
from speden_hpc.report.slices import COVERAGE_CAPTION, Colours, coverage_pictures, picture, reduced

FRAME_CAPTION = (
    "On a logarithmic colour scale; grey pixels have no reading. It should fade evenly from where the beam "
    "passes. Streaks or bright spots elsewhere are stray light or hot pixels: mask them with --mask."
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
    unit: str = "angstrom",
) -> str:
    """The page, to be written as UTF-8.

    A view with "mask" in its title is 1 where a pixel is used. One with "coverage" in its title, or
    with axes named from s, is a section of counts as in `Findings.coverage`. Any other is a frame.
    """
    figures, coverage = [], []
    for view in views:
        if "mask" in view.title.casefold():
            drawing = picture(reduced(view), Colours(0, 1), None)
            figures.append(figure("Which pixels are used?", MASK_CAPTION, drawing))
        elif "coverage" in view.title.casefold() or all(axis.startswith("s") for axis in view.axes):
            coverage.append(view)
        else:
            frame = reduced(view)
            drawing = picture(frame, Colours.logarithmic([frame.image]), None)
            figures.append(figure("What did the detector see?", FRAME_CAPTION, drawing))
    if coverage:
        pictures = coverage_pictures(coverage, UNIT_NAMES[unit])
        figures.append(figure("Where the data lie", COVERAGE_CAPTION, *pictures, wide=True))
    return document(
        title,
        "What the data hold",
        warning_list(warnings),
        section("Found and assumed", tag("div", fact_table(facts), class_="wide")),
        section("Pictures", *figures),
    )
