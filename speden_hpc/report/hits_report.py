"""The page of `speden hits`, to look at during a beamtime."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.view import View
from speden_hpc.diffraction.assembly import assembled
from speden_hpc.diffraction.shots import Reason
from speden_hpc.hits.account import account_of, run_facts
from speden_hpc.hits.find import Found
from speden_hpc.report.figures import BLUE, GREY, ORANGE, Axis, Chart, Figure, Picture, Series, Table
from speden_hpc.report.pages import render_page
from speden_hpc.report.slices import Colours, picture
from speden_hpc.report.wording import UNIT_NAMES, number

TIME_STEPS = 60
BARS = 40
RUNS_DRAWN = 4
RUNS_LISTED = 500
AXES = ("x", "y")


def render_hits(found: Found, notes: Sequence[str]) -> str:
    """The page, to be written as UTF-8."""
    sections = {
        "Runs": [_runs(found), _rate(found), _photons(found), _values(found), _sizes(found)],
        "The detector": [_detector(found), _stray_light(found)],
        "Frames": [_frames(found), _averages(found)],
    }
    title, account = Path(found.shots.name).name, account_of(found)
    return render_page("hits.html", sections, title=title, account=account, notes=notes, warnings=())


def _runs(found: Found) -> Figure:
    head = (
        "Run",
        "Frames",
        "Hits",
        "Hit rate",
        "Photons a hit",
        "Stray photons",
        "Gain",
        "Beam offset, pixels",
    )
    rows = [
        (
            Path(run["name"]).name,
            f"{run['frames']:,}",
            f"{run['hits']:,}",
            f"{100 * run['hits'] / run['frames']:.1f} %",
            f"{run['photons']:,.0f}",
            f"{run['stray_photons']:,.0f}",
            "counted" if run["gain"] is None else number(run["gain"], 4),
            "{:.1f}, {:.1f}".format(*run["beam_offset"]),
        )
        for run in run_facts(found)[:RUNS_LISTED]
    ]
    caption = (
        "Photons are the median over a run's hits, stray light included. The beam's offset is along x and y, "
        "from where the file or the settings put it. A run with no blanks has a hit rate of 100 %."
    )
    return Figure("What does each run hold?", caption, table=Table(head, rows), wide=True)


def _rate(found: Found) -> Figure:
    series = []
    for k, run in enumerate(found.blocks.runs[:RUNS_LISTED]):
        steps = int(np.clip(TIME_STEPS * run.count // len(found.reasons), 1, max(run.count // 20, 1)))
        parts = np.array_split(np.arange(run.first, run.first + run.count), steps)
        rates = [100 * np.mean(found.reasons[part] == Reason.USED) for part in parts]
        times = np.array([part.mean() for part in parts])
        series.append(
            Series("", times, np.array(rates), (BLUE, ORANGE)[k % 2], "line" if steps > 1 else "dots")
        )
    caption = (
        "The share of hits among the frames, in the order in which they were recorded. Runs alternate in "
        "colour. A fall means that the jet or the beam has drifted."
    )
    return Figure(
        "How often was a particle hit?", caption, Chart(Axis("frame"), Axis("hit rate, %", (0,)), series)
    )


def _bars(name: str, values: Array, edges: Array, colour: str) -> Series:
    counts = np.histogram(values, edges)[0].astype(float)
    middles = (edges[1:] + edges[:-1]) / 2
    return Series(name, middles, np.where(counts > 0, counts, np.nan), colour, "bars", edges[1] - edges[0])


def _photons(found: Found) -> Figure:
    logs = np.log10(np.maximum(found.photons, 1))
    edges = np.linspace(logs.min() - 0.01, logs.max() + 0.01, BARS + 1)
    kinds = (("blanks", Reason.BLANK, GREY), ("hits", Reason.USED, BLUE))
    series = [_bars(name, logs[found.reasons == reason], edges, colour) for name, reason, colour in kinds]
    caption = (
        "Blanks hold only stray light. A hit is told from them by the shape of its light as well as by its "
        "amount, so the two may overlap here."
    )
    chart = Chart(Axis("log₁₀ of the photons in a frame"), Axis("frames", (0,)), series)
    return Figure("How bright are the frames?", caption, chart)


def _values(found: Found) -> Figure:
    calibration = found.blocks.calibrations[0]
    title = "What does a photon read as?"
    if calibration.histogram is None:
        block = found.blocks.all[0]
        counts = found.blocks.photons(block).counts
        numbers = np.bincount(counts[counts <= BARS].astype(int), minlength=2).astype(float)
        numbers[0] += len(block.frames) * len(found.blocks.runs[0].pixels) - len(counts)
        series = Series("", np.arange(len(numbers)), np.where(numbers > 0, numbers, np.nan), style="dots")
        chart = Chart(Axis("photons", kind="whole"), Axis("pixels", kind="log"), [series])
        return Figure(title, "The frames hold photon counts already. These are of the first frames.", chart)
    values, numbers = calibration.histogram
    height = np.array([1, numbers.max()])
    series_list = [
        Series("", values, np.where(numbers > 0, numbers, np.nan)),
        Series("threshold", np.full(2, calibration.threshold), height, ORANGE, "dashed"),
        Series("one photon", np.full(2, calibration.gain), height, GREY, "dashed"),
    ]
    caption = (
        "The values of the first run's pixels, less their dark residue and common mode. The first peak is no "
        "photon, and the next is one. If the lines miss the valley and that peak, give data.gain and "
        "data.threshold."
    )
    return Figure(title, caption, Chart(Axis("detector units"), Axis("pixels", kind="log"), series_list))


def _sizes(found: Found) -> Figure | None:
    sizes = [gallery.sizes for gallery in found.galleries if gallery.sizes]
    if found.size is None:
        return None
    widths, is_single = (
        np.concatenate([getattr(each, name) for each in sizes]) for name in ("widths", "is_single")
    )
    edges = np.linspace(0, 3.2 * found.size, BARS + 1)
    widths = np.minimum(widths, edges[-1])
    series = [
        _bars("others", widths[~is_single], edges, GREY),
        _bars("singles", widths[is_single], edges, BLUE),
    ]
    caption = (
        "The diameter that each of the brighter hits shows. Single particles form the peak. Clusters are "
        "larger, and droplets have any size. The last bar holds all that are larger still."
    )
    chart = Chart(Axis(f"diameter, {UNIT_NAMES[found.shots.unit]}"), Axis("frames", (0,)), series)
    return Figure("How large are the particles?", caption, chart)


def _on_detector(found: Found, values: Sequence[tuple[int, str, Array]]) -> list[Picture]:
    views = []
    for run, title, own in values:
        survey = found.surveys[run]
        image, beam, _ = assembled(survey.detector, own, survey.pixel)
        views.append((View(title, image, 1.0, AXES), beam))
    return [picture(view, Colours.logarithmic([view.image]), cross=beam) for view, beam in views]


def _drawn(found: Found) -> list[tuple[int, str]]:
    runs = [k for k, survey in enumerate(found.surveys) if np.isfinite(survey.pixel)]
    return [
        (k, Path(found.blocks.runs[k].name).name) for k in runs[:: 1 + (len(runs) - 1) // RUNS_DRAWN or 1]
    ]


def _detector(found: Found) -> Figure | None:
    pictures = _on_detector(found, [(k, name, found.surveys[k].mean) for k, name in _drawn(found)])
    caption = (
        "The mean photons in each pixel, out to the resolution, with the panels as they are mounted. The "
        "cross is the beam. Grey is masked, or a gap. Mask any hot spot with --mask."
    )
    return Figure("What did the detector see?", caption, pictures=pictures, wide=True) if pictures else None


def _stray_light(found: Found) -> Figure | None:
    values = [
        (k, f"{name}, variation {j}" if j else name, np.abs(pattern))
        for k, name in _drawn(found)
        for j, pattern in enumerate(found.surveys[k].patterns)
    ]
    caption = (
        "The photons that each pixel gets with no particle. They are part of the model, and are never "
        "subtracted. A variation is a part that rises and falls on its own from frame to frame."
    )
    return (
        Figure("Where is the stray light?", caption, pictures=_on_detector(found, values), wide=True)
        if values
        else None
    )


def _gallery(titled: Sequence[tuple[str, Array]]) -> list[Picture]:
    return [
        picture(View(title, image, 1.0, ("", "")), Colours.logarithmic([image])) for title, image in titled
    ]


def _frames(found: Found) -> Figure | None:
    gallery = next((each for each in found.galleries if each.frames), None)
    if gallery is None:
        return None
    first, numbers = found.blocks.runs[gallery.run].first, found.shots.numbers
    titled = [
        (f"shot {first + k if numbers is None else numbers[first + k]}", image) for k, image in gallery.frames
    ]
    caption = (
        "Some of the brighter hits, from the brightest down. Even rings are a droplet, and fine straight "
        "fringes are two particles at once."
    )
    return Figure("What do the hits look like?", caption, pictures=_gallery(titled), wide=True)


def _averages(found: Found) -> Figure | None:
    gallery = next((each for each in found.galleries if each.averages), None)
    if gallery is None:
        return None
    titled = [
        (f"{each.members} hit{'s' * (each.members > 1)}", 1e3 * each.picture) for each in gallery.averages
    ]
    caption = (
        "The brighter hits in classes, each turned about the beam to match its class. A class with sharp "
        "speckles is one view of one kind of particle. The values are thousandths of a frame's photons."
    )
    return Figure("Which patterns recur?", caption, pictures=_gallery(titled), wide=True)
