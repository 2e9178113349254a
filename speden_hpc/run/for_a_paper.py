"""A run's summary as a table of curves, and as a paragraph for a paper."""

from typing import Any

from speden_hpc.run.summary import UNIT_NAMES

HALVES = {
    "shots": "Two halves of the shots were phased apart, each from random starts",
    "photons": "Each photon was dealt to one of two halves at random, and each half was phased from a "
    "blurred copy of the map",
}
KINDS = {"positive": "non-negative", "real": "real", "complex": "complex"}


def curves_csv(summary: dict[str, Any]) -> str:
    """A row for each shell. A curve that the run does not have is left out, and a missing value is empty."""
    curves = {name: curve for name, curve in summary["shells"].items() if curve and name != "coverage"}
    curves = {"resolution": [1 / s for s in curves["s"]]} | curves
    rows = (
        ["" if value is None else f"{value:.6g}" for value in row]
        for row in zip(*curves.values(), strict=True)
    )
    return "".join(",".join(row) + "\n" for row in (curves, *rows))


def methods_paragraph(summary: dict[str, Any], likelihood: str) -> str:
    """It says only what this run did."""
    unit, shots = UNIT_NAMES[summary["unit"]], summary["shots"]
    data = "one data set" if shots == 1 else f"{shots - summary['rejected_shots']:,} shots"
    left_out = f", after {summary['rejected_shots']:,} had been left out as junk" * bool(
        summary["rejected_shots"]
    )
    sentences = [
        f"The density was reconstructed with SPEDEN {summary['speden']}, which extends the method of "
        f"Hau-Riege et al. (2004), from {data} to {summary['data_resolution']:.3g} {unit}{left_out}."
    ]
    if summary["orientation_accuracy"] is not None:
        accuracy = summary["orientation_accuracy"]
        sentences.append(
            f"The orientations were found by expectation–maximisation, to about {accuracy:.2g}°."
        )
    if summary["fitted"]:
        sentences.append(f"These were fitted for the shots: {', '.join(summary['fitted'])}.")
    if summary["symmetry"]:
        sentences.append(f"The point group {summary['symmetry']['group']} was imposed.")
    first = "a given model"
    if summary["starts"]:
        first = f"the mean of {summary['starts_kept']} of {summary['starts']} random starts"
    fit = "their Poisson likelihood" if likelihood == "poisson" else "least squares on their amplitudes"
    sentences.append(
        f"A lattice of {KINDS[summary['density']]} Gaussian blobs, beginning at {first}, was fitted to the "
        f"measurements by {fit}."
    )
    if summary["r_free"] is not None and summary["r_work"] is not None:
        sentences.append(
            f"R is {summary['r_work']:.3f}, and R-free {summary['r_free']:.3f} on {summary['held_out']}."
        )
    if summary["halves"]:
        figures = [(name, summary[key]) for name, key in (("CC½", "cc_half"), ("R-split", "r_split"))]
        known = " and ".join(f"{name} = {value:.3f}" for name, value in figures if value is not None)
        sentences.append(f"{HALVES[summary['halves']]}{known and f'; their intensities have {known}'}.")
        sentences.append(
            "Their FSC was corrected for the mask (Chen et al., 2013), and read at the half-bit threshold "
            "(van Heel and Schatz, 2005)."
        )
    sentences += filter(None, [summary["half_set_note"]])
    sentences.append(
        f"The resolution is {summary['resolution']:.3g} {unit}: {summary['resolution_criterion']}."
    )
    if summary["verdict"] != "reliable":
        sentences.append("THE MAP FAILED ITS CHECKS, and should not be published.")
    return " ".join(sentences)
