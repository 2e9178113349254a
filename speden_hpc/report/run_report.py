"""`report.html`: one file that opens offline, with the verdict first."""

from collections.abc import Mapping, Sequence

from speden_hpc.base.view import View
from speden_hpc.report import curves
from speden_hpc.report.markup import (
    UNIT_NAMES,
    Html,
    document,
    fact_table,
    figure,
    number,
    section,
    table,
    tag,
    warning_list,
)
from speden_hpc.report.slices import (
    COVERAGE_CAPTION,
    Colours,
    coverage_pictures,
    density_pictures,
    picture,
    reduced,
)
from speden_hpc.validation.evidence import Findings, ShotFit


def render_report(
    findings: Findings,
    *,
    title: str,
    facts: Mapping[str, str],
    stages: Sequence[tuple[str, float, int]],
    settings_toml: str,
) -> str:
    """The page, to be written as UTF-8. A stage is its name, its seconds and its peak bytes."""
    return document(
        title,
        "Electron density from diffraction shots",
        _verdict(findings),
        warning_list(findings.warnings),
        _headline_figures(findings),
        section("The map", *_map_figures(findings)),
        section("Is the map reproducible?", curves.fsc(findings), curves.prtf(findings)),
        section(
            "The map against the data",
            _shot_figure(findings.shot_fits),
            curves.fit_by_shell(findings),
            curves.coverage_by_shell(findings),
            _coverage_figure(findings),
        ),
        section(
            "How the map was found",
            curves.starts(findings),
            curves.convergence(findings),
            curves.trials(findings),
            curves.scales(findings),
        ),
        section("The run", *_run_figures(facts, stages, settings_toml)),
    )


def _verdict(findings: Findings) -> Html:
    checks = sorted(findings.checks, key=lambda check: check.passed)
    failed = [check for check in checks if not check.passed]
    if findings.verdict == "reliable":
        lead = f"The evidence supports this map down to details of {_length(findings, findings.resolution)}."
    else:
        lead = "A map was written, but the evidence does not support it. Draw no conclusions from it yet."
    if checks:
        lead += f" It passed {len(checks) - len(failed)} of {len(checks)} checks."
    rows = [
        (
            tag("span", "✓ passed", class_="passed")
            if check.passed
            else tag("span", "✗ failed", class_="failed"),
            check.name,
            check.finding,
        )
        for check in checks
    ]
    parts = [tag("h2", f"This map is {findings.verdict}"), tag("p", lead), table((), rows, "checks")]
    if advice := dict.fromkeys(check.advice for check in failed if check.advice):
        parts += [tag("h3", "What to try next"), tag("ul", *(tag("li", step) for step in advice))]
    return tag("section", *parts, class_=f"verdict {findings.verdict}")


def _length(findings: Findings, value: float) -> str:
    return f"{number(value)} {UNIT_NAMES[findings.unit]}"


def _headline_figures(findings: Findings) -> Html:
    resolution = (
        f"The finest detail shown: {findings.resolution_criterion}. "
        f"The data reach {_length(findings, findings.data_resolution)}."
    )
    held_out = f"The same on data kept from the fit: {findings.held_out}."
    figures = [
        ("Resolution", _length(findings, findings.resolution), resolution),
        (
            "R, fitted data",
            number(findings.r_work),
            "The relative error of the predicted amplitudes. A wrong map can make it small too.",
        ),
        (
            "R, held-out data",
            number(findings.r_free),
            "No data were held out." if findings.r_free is None else held_out,
        ),
    ]
    if findings.free_likelihood is not None:
        meaning = (
            "Log-likelihood per held-out observation. Above 0, the map predicts more than a radial average."
        )
        figures.append(("Held-out gain", number(findings.free_likelihood), meaning))
    cards = (
        tag("div", name, tag("b", value), tag("p", note, class_="note")) for name, value, note in figures
    )
    return tag("div", *cards, class_="figures")


def _map_figures(findings: Findings) -> list[Html]:
    unit, figures = UNIT_NAMES[findings.unit], []
    twin = "Diffraction cannot tell a particle from its inverted twin, so the map may show either."
    if findings.sections:
        if len(findings.sections) == 1:
            name, caption = "Projection", "The particle as the beam saw it; brighter is more electrons."
        else:
            name, caption = "Slices", "Cuts through the middle of the map; brighter is denser."
        pictures = density_pictures(findings.sections, unit)
        figures.append(figure(name, f"{caption} {twin}", *pictures, wide=True))
    if findings.projections:
        caption = (
            "The density summed along each axis, as in a radiograph. "
            "The particle should stand clear of the edges: if it does not, --size was too small."
        )
        figures.append(
            figure("Projections", caption, *density_pictures(findings.projections, unit), wide=True)
        )
    return figures


def _shot_figure(fits: Sequence[ShotFit]) -> Html:
    if not fits:
        return Html()
    pairs = []
    for fit in fits:
        views = [
            reduced(View(f"shot {fit.shot}, {name}", image, 1, ("", "")))
            for name, image in (("measured", fit.measured), ("predicted", fit.fitted))
        ]
        colours = Colours.logarithmic([views[0].image])
        pairs.append(tag("div", *(picture(view, colours, None) for view in views), class_="pair"))
    caption = (
        "Each shot beside the map's prediction of it, on one logarithmic colour scale; grey pixels were not "
        "used. The speckles should be in the same places. Only the measured shot has noise."
    )
    return figure("Measured and predicted shots", caption, *pairs, wide=True)


def _coverage_figure(findings: Findings) -> Html:
    if not findings.coverage:
        return Html()
    pictures = coverage_pictures(findings.coverage, UNIT_NAMES[findings.unit])
    return figure("Where the data lie", COVERAGE_CAPTION, *pictures, wide=True)


def _run_figures(
    facts: Mapping[str, str], stages: Sequence[tuple[str, float, int]], settings: str
) -> list[Html]:
    figures = []
    if facts:
        figures.append(
            figure("Data and machine", "What the run read, and how it was set up.", fact_table(facts))
        )
    if stages:
        total = ("in all", sum(stage[1] for stage in stages), max(stage[2] for stage in stages))
        rows = [(name, f"{seconds:,.2f}", f"{peak / 2**20:,.0f}") for name, seconds, peak in (*stages, total)]
        timings = table(("Stage", "Seconds", "Peak memory (MiB)"), rows, "numbers")
        figures.append(figure("Time and memory", "What each stage took.", timings))
    if settings:
        caption = (
            "Every setting as it was resolved. Give this to speden solve as a run file to repeat the run."
        )
        figures.append(figure("Settings", caption, tag("pre", settings), wide=True))
    return figures
