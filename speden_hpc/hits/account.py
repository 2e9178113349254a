"""What was found, in words and in numbers."""

from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc.diffraction.shots import Reason
from speden_hpc.hits.find import Found
from speden_hpc.hits.runs import Run
from speden_hpc.io.frames.calibrate.sampling import shot_list

MOST_RUNS_NAMED = 6
FAULTS = {
    Reason.MISCOUNTED: "scaled unlike the others",
    Reason.REPEATED: "an exact copy of an earlier one",
}


def run_facts(found: Found) -> list[dict[str, Any]]:
    """As the file of hits has them."""
    facts = []
    for run, survey, calibration in zip(
        found.blocks.runs, found.surveys, found.blocks.calibrations, strict=True
    ):
        own = slice(run.first, run.first + run.count)
        is_hit, is_counted = found.reasons[own] == Reason.USED, calibration.histogram is None
        beam = np.zeros(2) if survey.beam is None else survey.beam
        facts.append(
            {
                "name": run.name,
                "frames": run.count,
                "hits": int(is_hit.sum()),
                "wavelength": run.detector.wavelength,
                "gain": None if is_counted else calibration.gain,
                "threshold": None if is_counted else calibration.threshold,
                "noise": None if is_counted else calibration.noise,
                "beam_offset": (beam / np.nan_to_num(survey.pixel, nan=1)).tolist(),
                "centre": _index_of(run, beam),
                "photons": float(np.median(found.photons[own][is_hit])) if is_hit.any() else 0.0,
                "stray_photons": float(survey.patterns[:1].sum()),
                "patterns": len(survey.patterns),
            }
        )
    return facts


def run_notes(found: Found) -> list[str]:
    return [
        f"{Path(fact['name']).name}: {words}." for fact in run_facts(found) if (words := _run_words(fact))
    ]


def notes_of(found: Found) -> list[str]:
    shots = found.shots
    notes = run_notes(found)
    if len(notes) > MOST_RUNS_NAMED:
        notes[MOST_RUNS_NAMED:] = [
            f"{len(notes) - MOST_RUNS_NAMED} more runs are listed on the page of hits."
        ]
    numbers = np.arange(shots.count) if shots.numbers is None else shots.numbers
    for reason, words in FAULTS.items():
        if len(faulty := numbers[found.reasons == reason]):
            s = "s" * (len(faulty) > 1)
            notes.append(
                f"Left out {len(faulty)} frame{s}, {'each ' * bool(s)}{words}: shot{s} {shot_list(faulty)}."
            )
    return notes


def account_of(found: Found) -> str:
    is_hit, unit = found.reasons == Reason.USED, "Å" if found.shots.unit == "angstrom" else "pixels"
    words = f"{is_hit.sum():,} of {len(is_hit):,} frames are hits"
    if is_hit.any():
        words += f", with a median of {np.median(found.photons[is_hit]):,.0f} photons"
    if stray := np.mean([survey.patterns[:1].sum() for survey in found.surveys]):
        words += f"; about {stray:,.0f} photons of a frame are stray light"
    if found.size is None:
        return f"{words}." + " Their speckles show no size." * bool(found.galleries)
    share = np.concatenate([each.sizes.is_single for each in found.galleries if each.sizes]).mean()
    return f"{words}. Of the brighter hits, {100 * share:.0f} % show a size of about {found.size:g} {unit}."


def _run_words(fact: dict[str, Any]) -> str:
    words = []
    if fact["gain"] is not None:
        words.append(f"a photon reads as {fact['gain']:.4g}, and counts from {fact['threshold']:.3g}")
    if offset := np.hypot(*fact["beam_offset"]):
        place = "" if fact["centre"] is None else ", at row {:.1f} and column {:.1f}".format(*fact["centre"])
        words.append(f"the beam is {offset:.1f} pixels from where it was put{place}")
    if count := fact["patterns"]:
        patterns = f", in {count} patterns" * (count > 1)
        words.append(f"stray light gives {fact['stray_photons']:,.0f} photons a frame{patterns}")
    return "; ".join(words)


def _index_of(run: Run, beam: np.ndarray) -> list[float] | None:
    """The row and column of this s, if the pixels near it lie on one grid."""
    detector = run.detector
    if detector.picture is None:
        return None
    near = np.argsort(np.hypot(*(detector.vectors[:, :2] - beam).T))[:200]
    places = np.c_[detector.vectors[near, :2] - beam, np.ones(len(near))]
    fit, _, rank, _ = np.linalg.lstsq(places, detector.picture[near])
    return (
        fit[2].tolist() if rank == 3 and np.abs(places @ fit - detector.picture[near]).max() < 0.3 else None
    )
