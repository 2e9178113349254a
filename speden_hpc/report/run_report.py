"""`report.html`: one file that opens offline, with the verdict first."""

from collections.abc import Mapping, Sequence

from speden_hpc.report import curves
from speden_hpc.report.figures import Figure, Table
from speden_hpc.report.misfit import misfit_figure
from speden_hpc.report.orientations import orientation_figures
from speden_hpc.report.pages import render_page
from speden_hpc.report.shots import sample_figure, shot_figures
from speden_hpc.report.slices import density_pictures, intensity_figure, multiplicity_figure
from speden_hpc.report.wording import UNIT_NAMES, number
from speden_hpc.validation.evidence import Findings

MEBIBYTE = 2**20


def render_report(
    findings: Findings,
    *,
    title: str,
    facts: Mapping[str, str],
    stages: Sequence[tuple[str, float, int]],
    settings_toml: str,
    crystal: Sequence[Figure | None] = (),
) -> str:
    """The page, to be written as UTF-8. A stage is its name, its seconds and its peak bytes."""
    unit = UNIT_NAMES[findings.unit]
    sections: dict[str, Sequence[Figure | None]] = {
        "The map": [
            *(crystal or [_slices(findings, unit)]),
            _alternative(findings, unit),
            _projections(findings, unit),
        ],
        "Is the map reproducible?": [
            curves.limits(findings),
            curves.fsc(findings),
            curves.prtf(findings),
            curves.half_intensities(findings),
            _uncertainty(findings, unit),
        ],
        "The map against the data": [
            sample_figure(findings),
            curves.fit_by_shell(findings),
            misfit_figure(findings),
            curves.completeness(findings),
        ],
        "The data": [
            _notes(findings),
            intensity_figure(findings.intensity_sections, unit),
            multiplicity_figure(findings.coverage, unit),
        ],
        "The orientations": orientation_figures(findings.orientation, unit),
        "The shots": shot_figures(findings),
        "How the map was found": [
            _rivals(findings, unit),
            curves.starts(findings),
            curves.convergence(findings),
            curves.cross_validation(findings),
        ],
        "The run": [_methods(findings), _facts(facts), _stages(stages), _settings(settings_toml)],
    }
    failures_first = sorted(findings.checks, key=lambda check: check.passed)
    advice = [check.advice for check in findings.checks if check.advice and not check.passed]
    return render_page(
        "run.html",
        sections,
        title=title,
        warnings=findings.warnings,
        findings=findings,
        unit=unit,
        checks=failures_first,
        advice=list(dict.fromkeys(advice)),
    )


def _slices(findings: Findings, unit: str) -> Figure | None:
    if not findings.sections:
        return None
    if len(findings.sections) == 1:
        title = "Projection"
        caption = "The particle as the beam saw it; brighter means more electrons."
    else:
        title = "Slices"
        caption = "Central sections of the map; brighter means denser."
    caption += " Diffraction cannot tell a particle from its inverted twin, so the map may show either."
    return Figure(title, caption, pictures=density_pictures(findings.sections, unit), wide=True)


def _alternative(findings: Findings, unit: str) -> Figure | None:
    if not findings.alternative_sections:
        return None
    caption = (
        "The data are ambiguous. This body is unlike the one above, yet it predicts the tuning set as well. "
        "It is in alternative.mrc, and has had only a brief refinement."
    )
    pictures = density_pictures(findings.alternative_sections, unit)
    return Figure("Another body that fits", caption, pictures=pictures, wide=True)


def _uncertainty(findings: Findings, unit: str) -> Figure | None:
    if not findings.uncertainty_sections:
        return None
    caption = (
        "The standard error of the density, from the difference of the half maps and on the scale of the "
        "map. It leaves out any error that they share. It is in uncertainty.mrc."
    )
    pictures = density_pictures(findings.uncertainty_sections, unit)
    return Figure("The uncertainty", caption, pictures=pictures, wide=True)


def _methods(findings: Findings) -> Figure | None:
    if not findings.methods:
        return None
    caption = "A draft for a paper, which is also in methods.txt. The curves above are in curves.csv."
    return Figure("Methods", caption, note=findings.methods, wide=True)


def _rivals(findings: Findings, unit: str) -> Figure | None:
    if not findings.rivals:
        return None
    caption = (
        "The best start of each prior, after a brief refinement with its own floor and blur. Those within "
        "two standard errors of the best prediction tie, and the smallest of them wins."
    )
    rows = [
        (rival.prior, f"{number(100 * rival.shortfall)} ± {number(100 * rival.error)}", number(rival.radius))
        for rival in findings.rivals
    ]
    head = ("Prior", "Tuning set, % worse than the best", f"Radius of gyration ({unit})")
    return Figure("The choice of the body", caption, table=Table(head, rows, marked=[0]))


def _projections(findings: Findings, unit: str) -> Figure | None:
    if not findings.projections:
        return None
    caption = (
        "The density summed along each axis, as in a radiograph. "
        "The particle should stand clear of the edges: if it does not, --size was too small."
    )
    return Figure("Projections", caption, pictures=density_pictures(findings.projections, unit), wide=True)


def _notes(findings: Findings) -> Figure | None:
    if not findings.notes:
        return None
    caption = "Check these against what you know of the experiment."
    return Figure("What was assumed or left out", caption, items=findings.notes, wide=True)


def _facts(facts: Mapping[str, str]) -> Figure | None:
    if not facts:
        return None
    table = Table((), list(facts.items()), "facts")
    return Figure("Data and machine", "What the run read, and how it was set up.", table=table)


def _stages(stages: Sequence[tuple[str, float, int]]) -> Figure | None:
    if not stages:
        return None
    total = ("in all", sum(seconds for _, seconds, _ in stages), max(peak for _, _, peak in stages))
    rows = [(name, f"{seconds:,.2f}", f"{peak / MEBIBYTE:,.0f}") for name, seconds, peak in (*stages, total)]
    table = Table(("Stage", "Seconds", "Peak memory (MiB)"), rows, marked=[len(stages)])
    return Figure("Time and memory", "What each stage took.", table=table)


def _settings(settings_toml: str) -> Figure | None:
    if not settings_toml:
        return None
    caption = "Every setting as it was resolved. Give this to speden solve as a run file to repeat the run."
    return Figure("Settings", caption, listing=settings_toml, wide=True)
