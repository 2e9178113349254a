"""The page of a job with several classes, which shows them side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc.base.view import View
from speden_hpc.classes.difference import Difference
from speden_hpc.classes.separation import EDGES, MOST_BETWEEN, Pair, Separation
from speden_hpc.report.figures import BLUE, GREEN, GREY, ORANGE, Axis, Chart, Figure, Series, Table
from speden_hpc.report.pages import render_page
from speden_hpc.report.shots import beside_predictions
from speden_hpc.report.slices import Colours, density_pictures, picture, reduced
from speden_hpc.report.wording import UNIT_NAMES, number
from speden_hpc.validation.evidence import ShotFit

COLOURS = (BLUE, ORANGE, GREEN, "#8a3ffc", "#b42318", "#007d79", "#9f7b00", GREY)
Facts = Mapping[str, Any]


@dataclass(frozen=True)
class ClassView:
    projections: Sequence[View]
    typical: Sequence[ShotFit]
    difference: Difference | None


def render_classes(title: str, summary: Facts, separation: Separation, views: Sequence[ClassView]) -> str:
    """The page, to be written as UTF-8."""
    unit, classes = UNIT_NAMES[summary["unit"]], summary["classes"]
    sections: dict[str, list[Figure | None]] = {
        "The maps": [
            *(_side_by_side(views, separation.order, axis, unit) for axis in (0, 1)),
            *(_difference(own, view.difference, unit) for own, view in zip(classes, views, strict=True)),
        ],
        "The shares": [_shares(classes), *map(_shares_by, summary["shares_by"].values())],
        "How well the classes separate": [*map(_between, separation.pairs), _confusion(separation)],
        "Typical shots": [
            beside_predictions(f"Class {k}", "", view.typical) for k, view in enumerate(views, 1)
        ],
    }
    return render_page(
        "classes.html", sections, title=title, classes=classes, unit=unit, warnings=_warnings(separation)
    )


def _warnings(separation: Separation) -> list[str]:
    chain = ", ".join(str(k + 1) for k in separation.order)
    return [
        f"Classes {pair.one + 1} and {pair.other + 1} do not separate. Either the particle changes "
        f"continuously, in the order {chain}, or the shots are too dim to tell them apart. Each map is then "
        "an average, and the shares depend on where the cut fell."
        for pair in separation.pairs
        if not pair.separates
    ]


def _side_by_side(views: Sequence[ClassView], order: Sequence[int], axis: int, unit: str) -> Figure:
    shown = [views[k].projections[axis] for k in order]
    scaled = [
        replace(view, title=f"class {k + 1}", image=view.image / (view.image.max() or 1))
        for k, view in zip(order, shown, strict=True)
    ]
    caption = (
        "Each map summed along one axis, over its highest value. The classes are in order from like to like. "
        "Related ones are in one frame and one hand."
    )
    return Figure(shown[0].title, caption, pictures=density_pictures(scaled, unit), wide=True)


def _difference(own: Facts, difference: Difference | None, unit: str) -> Figure | None:
    if difference is None:
        return None
    values, peak = difference.density.values, own["difference_peak"] or 1
    place = np.unravel_index(np.abs(values).argmax(), values.shape)
    colours, pictures = Colours(-peak, peak, colour_map="RdBu_r"), []
    for axis in (2, 1, 0):
        across, up = (name for name in "xyz" if name != "xyz"[axis])
        cut = values.take(place[axis], axis).T
        view = View(f"Across {'xyz'[axis]}", cut, float(difference.density.voxel[0]), (across, up))
        pictures.append(picture(reduced(view), colours, unit, sharp=False))
    note = "There are no half maps, so the noise of this difference is not known."
    if difference.noise is not None:
        note = (
            f"The largest change is {number(peak)}, and noise reaches {number(difference.noise)}. "
            "That is the same difference between the halves. Believe only what stands above that."
        )
    caption = "Sections of difference.mrc through its largest value. Red is gained, and blue is lost."
    title = f"Class {own['class']} less class {own['related_to']}"
    return Figure(title, caption, pictures=pictures, note=note, wide=True)


def _percent(share: float, error: float) -> str:
    return f"{100 * share:.1f} ± {100 * error:.1f}"


def _shares(classes: Sequence[Facts]) -> Figure:
    rows = [
        (
            " ".join(
                filter(None, [str(own["class"]), own["model"] and Path(own["model"]).name, own["symmetry"]])
            ),
            f"{own['shots']:,}",
            f"{100 * own['share_of_hits']:.1f}",
            _percent(own["share"], own["share_error"]),
        )
        for own in classes
    ]
    caption = (
        "A particle that scatters more is seen at a lower fluence, and has more than its share of the hits. "
        "The last column is corrected for that, and is the one to quote. The errors are standard errors."
    )
    return Figure(
        "How common is each?", caption, table=Table(("Class", "Shots", "% of hits", "% of particles"), rows)
    )


def _shares_by(grouping: Facts) -> Figure | None:
    groups = grouping["groups"]
    if not groups:
        return None
    count, has_values = len(groups[0]["shares"]), groups[0]["value"] is not None
    x = np.array([each["value"] if has_values else k for k, each in enumerate(groups, 1)], float)
    shares = 100 * np.array([each["shares"] for each in groups])
    series = [Series(f"class {k + 1}", x, shares[:, k], COLOURS[k]) for k in range(count)]
    series += [replace(each, name="", style="dots") for each in series]
    chart = Chart(
        Axis("value") if has_values else Axis("run", kind="whole"), Axis("% of particles", (0, 100)), series
    )
    rows = [
        (each["name"], f"{each['shots']:,}", *map(_percent, each["shares"], each["errors"]))
        for each in groups
    ]
    table = Table(("", "Shots", *(f"Class {k + 1}, %" for k in range(count))), rows)
    caption = "The errors are those of each group's own shots. Use them to compare one group with another."
    return Figure(f"By {grouping['title']}", caption, chart, table=table, wide=True)


def _between(pair: Pair) -> Figure:
    middles, width = (EDGES[1:] + EDGES[:-1]) / 2, EDGES[1] - EDGES[0]
    series = [
        Series(
            f"class {k + 1}",
            middles,
            np.where(side * middles > 0, pair.histogram, np.nan),
            COLOURS[k],
            "bars",
            width,
        )
        for k, side in ((pair.one, -1), (pair.other, 1))
    ]
    caption = (
        f"How far each of the brighter shots leans to either class. {100 * pair.between:.0f} % lie in "
        f"the middle third. Two states leave a gap there, with under {100 * MOST_BETWEEN:.0f} %."
    )
    title = (
        f"Classes {pair.one + 1} and {pair.other + 1} {'separate' if pair.separates else 'do not separate'}"
    )
    return Figure(title, caption, Chart(Axis("leaning"), Axis("shots", (0,)), series))


def _confusion(separation: Separation) -> Figure:
    names = [f"Class {k + 1}" for k in range(len(separation.order))]
    rows = [
        (name, *(f"{100 * x:.1f}" for x in row))
        for name, row in zip(names, separation.confusion, strict=True)
    ]
    caption = "For the shots that each class was given, the mean probability of every class, in per cent."
    return Figure("How sure is the sorting?", caption, table=Table(("", *names), rows))
