"""The counts of the blind runs' mistakes, and their stated against their true resolution."""

from dataclasses import dataclass

import numpy as np
from faults import CAUSES
from matplotlib.figure import Figure

GOOD, OVERCOME, BAD = 0.95, 0.9, 0.7
"""Mean FSCs with the truth."""
NEAR, FAR = 0.2, 0.3
"""Shares of the true resolution, by which a stated one may differ and by which it must not be finer."""


@dataclass(frozen=True)
class Outcome:
    """Of one map. Resolutions are given as |s|, in shells of the true FSC."""

    reliable: bool
    stated: float
    fsc: np.ndarray
    first_warning: str

    @classmethod
    def all_of(cls, record):
        """A run that was refused states nothing, and its error is its warning."""
        error = record["output"].partition("error: ")[2]
        return [cls.of(**each) for each in record["maps"]] or [cls(False, 0, np.zeros(8), error)]

    @classmethod
    def of(cls, summary, fsc, limit):
        stated, first = len(fsc) * limit / summary["resolution"], next(iter(summary["warnings"]), "")
        return cls(summary["verdict"] == "reliable", stated, np.array(fsc, float), first)

    @property
    def crossing(self):
        """Between the shells' middles; None if the true FSC stays above 0.5."""
        below = np.flatnonzero(self.fsc < 0.5)
        if not len(below):
            return None
        pair = np.array([below[0], max(below[0] - 1, 0)])
        return float(np.interp(0.5, self.fsc[pair], pair + 0.5))

    @property
    def error(self):
        """Of the stated resolution, as a share of the true one; negative if it is too fine."""
        return self.crossing / self.stated - 1

    @property
    def overstates(self):
        """Whether a true FSC under 0.5 lies more than one shell short of the stated resolution."""
        return bool((self.fsc[np.arange(len(self.fsc)) + 0.5 < self.stated - 1] < 0.5).any())

    def names(self, fault):
        return CAUSES[fault] in self.first_warning.partition("\n")[0]


def _share(title, items, holds):
    return f"| {title} | {sum(map(holds, items))} of {len(items)} |"


def tally(records):
    maps = [each for record in records for each in Outcome.all_of(record)]
    reliable = [each for each in maps if each.reliable]
    crossing = [each for each in reliable if each.crossing is not None]
    yield "| | Count |\n|---|---|"
    yield _share(
        "Runs that are one pattern or one scan", records, lambda k: k["case"]["kind"] in ("pattern", "scan")
    )
    yield _share(
        f"Runs that are truly bad: refused, or with a mean FSC under {BAD}",
        records,
        lambda record: max(each.fsc.mean() for each in Outcome.all_of(record)) < BAD,
    )
    yield _share("Reliable maps that are wrong short of their resolution", reliable, lambda k: k.overstates)
    yield _share(
        f"Maps at {GOOD} or more that are called reliable",
        [each for each in maps if each.fsc.mean() >= GOOD],
        lambda each: each.reliable,
    )
    title = "Reliable maps whose true FSC crosses 0.5: resolution within 20 %"
    yield _share(title, crossing, lambda each: abs(each.error) <= NEAR)
    yield _share("The same: over 30 % too fine", crossing, lambda each: each.error < -FAR)
    yield f"| Share of a job's time in validation | median {np.median(_validation_shares(records)):.0%} |"
    yield "\n| Planted fault | Runs | Overcome | Otherwise named first |\n|---|---|---|---|"
    for fault in CAUSES:
        planted = [Outcome.all_of(record)[0] for record in records if record["case"]["fault"] == fault]
        left = [each for each in planted if each.fsc.mean() < OVERCOME]
        named = sum(each.names(fault) for each in left)
        yield f"| {fault.capitalize()} | {len(planted)} | {len(planted) - len(left)} | {named} |"


def _validation_shares(records):
    """Each class has its own times, and all scans share the job's."""
    shares = []
    for record in filter(lambda each: each["maps"], records):
        own = (
            [record["stages"]]
            if "assess" in record["stages"]
            else [k["summary"]["stages"] for k in record["maps"]]
        )
        spent = sum(stages["assess"]["seconds"] for stages in own)
        shares.append(spent / sum(stage["seconds"] for stage in record["stages"].values()))
    return shares


def plot(records, path):
    maps = [each for record in records for each in Outcome.all_of(record) if each.stated]
    figure = Figure(figsize=(5.4, 4.6), layout="constrained")
    axes = figure.subplots()
    ends = np.array([0, 1.05])
    axes.fill_between(ends, ends / (1 + NEAR), ends / (1 - NEAR), color="0.9", label="within 20 %")
    for reliable, marker, colour in ((True, "o", "#0072b2"), (False, "x", "#d55e00")):
        chosen = [each for each in maps if each.reliable == reliable]
        true = [(each.crossing or len(each.fsc)) / len(each.fsc) for each in chosen]
        stated = [each.stated / len(each.fsc) for each in chosen]
        label = f"{'reliable' if reliable else 'unreliable'} ({len(chosen)})"
        axes.plot(true, stated, marker, color=colour, alpha=0.6, label=label)
    axes.set(xlim=ends, ylim=ends, xlabel="Where the true FSC falls to 0.5, |s| / s_max")
    axes.set(ylabel="Stated resolution, |s| / s_max", title=f"{len(maps)} maps of simulated runs")
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=100)
