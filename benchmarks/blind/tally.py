"""The counts of the blind runs' mistakes, and their stated against their true resolution."""

from dataclasses import dataclass

import numpy as np
from cases import CAUSES, FAULTS
from matplotlib.figure import Figure

GOOD, BAD = 0.95, 0.7
"""Mean FSCs with the truth."""
NEAR = 0.2
"""A stated resolution within this share of the true one counts as right."""
COARSE = 4
"""A resolution is not fine if it lies within so many of the truth's eight shells."""


@dataclass(frozen=True)
class Outcome:
    """Resolutions are given as |s|, in shells of the true FSC."""

    kind: str
    fault: str
    reliable: bool
    stated: float
    fsc: np.ndarray
    first_warning: str

    @classmethod
    def of(cls, record):
        """A run that was refused states nothing, and its error is its warning."""
        case, summary = record["case"], record["summary"]
        if summary is None:
            return cls(case["kind"], case["fault"], False, 0, np.full(8, np.nan), record["output"])
        fsc = np.array(record["truth"]["fsc"], float)
        stated = len(fsc) * record["truth"]["limit"] / summary["resolution"]
        first = next(iter(summary["warnings"]), "")
        return cls(case["kind"], case["fault"], summary["verdict"] == "reliable", stated, fsc, first)

    @property
    def crossing(self):
        """Between the shells' middles; None if the true FSC stays above 0.5."""
        below = np.flatnonzero(self.fsc < 0.5)
        if not len(below):
            return None
        pair = np.array([below[0], max(below[0] - 1, 0)])
        return float(np.interp(0.5, self.fsc[pair], pair + 0.5))

    @property
    def overstates(self):
        """Whether a true FSC under 0.5 lies more than one shell short of the stated resolution."""
        return bool((self.fsc[np.arange(len(self.fsc)) + 0.5 < self.stated - 1] < 0.5).any())


def _share(title, runs, holds):
    return f"| {title} | {sum(map(holds, runs))} of {len(runs)} |"


def tally(records):
    runs = [Outcome.of(record) for record in records]
    crossing = [run for run in runs if run.crossing is not None]

    def is_near(run):
        return abs(run.crossing / run.stated - 1) <= NEAR

    yield "| Runs | Count |\n|---|---|"
    yield _share(f"Truly bad, with a mean FSC under {BAD}", runs, lambda run: not run.fsc.mean() >= BAD)
    yield _share(
        "Reliable, yet wrong short of their resolution",
        [r for r in runs if r.reliable],
        lambda r: r.overstates,
    )
    yield _share(
        f"Reliable, of those at {GOOD} or more",
        [r for r in runs if r.fsc.mean() >= GOOD],
        lambda r: r.reliable,
    )
    yield _share("Resolution within 20 %, where the true FSC crosses 0.5", crossing, is_near)
    yield _share("The same, of those called reliable", [run for run in crossing if run.reliable], is_near)
    for fault in FAULTS:
        planted = [run for run in runs if run.fault == fault]
        if fault in ("noise", "junk alone", "shuffled", "size"):
            title = f"Planted, {fault}: unreliable and coarse"
            yield _share(title, planted, lambda run: not run.reliable and run.stated <= COARSE)
        if fault in CAUSES:
            title = f"Planted, {fault}: named first"
            yield _share(
                title,
                planted,
                lambda run: (
                    CAUSES[run.fault] in run.first_warning.splitlines()[0] if run.first_warning else False
                ),
            )
    stages = [record["summary"]["stages"] for record in records if record["summary"]]
    shares = [run["assess"]["seconds"] / sum(stage["seconds"] for stage in run.values()) for run in stages]
    yield f"| Share of the time in validation | median {np.median(shares):.0%}, at most {max(shares):.0%} |"


def plot(records, path):
    runs = [run for run in map(Outcome.of, records) if run.stated]
    figure = Figure(figsize=(5.4, 4.6), layout="constrained")
    axes = figure.subplots()
    ends = np.array([0, 1.05])
    axes.fill_between(ends, ends / (1 + NEAR), ends / (1 - NEAR), color="0.9", label="within 20 %")
    for reliable, marker, colour in ((True, "o", "#0072b2"), (False, "x", "#d55e00")):
        chosen = [run for run in runs if run.reliable == reliable]
        true = [(run.crossing or len(run.fsc)) / len(run.fsc) for run in chosen]
        label = f"{'reliable' if reliable else 'unreliable'} ({len(chosen)})"
        axes.plot(
            true, [run.stated / len(run.fsc) for run in chosen], marker, color=colour, alpha=0.6, label=label
        )
    axes.set(xlim=ends, ylim=ends, xlabel="Where the true FSC falls to 0.5, |s| / s_max")
    axes.set(ylabel="Stated resolution, |s| / s_max", title=f"{len(runs)} simulated runs")
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=100)
