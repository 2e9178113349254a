"""Files of hits as one data set. Shots keep the numbers that they have among the recorded frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import h5py
import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.diffraction.shots import Batch, Detector, Origin, Reason, Shots, SparseFrames
from speden_hpc.diffraction.sparse import chosen_frames
from speden_hpc.io.containers.limits import BATCH_VALUES
from speden_hpc.io.files.hits_h5 import About, HitsFile, is_hits, read_events, whole
from speden_hpc.io.frames.build_shots import Need
from speden_hpc.io.frames.layout import ORIENTATIONS
from speden_hpc.io.frames.orientation_tables import Orientations
from speden_hpc.io.frames.shot_selection import Choice, choose, chosen_shots
from speden_hpc.settings.data import DataSettings

OF_ROTATIONS = ("orientations", "quaternion_order", "invert_rotations", "euler", "rotation_table", "mode")
STILL_OPEN = ("shots", "file_order", "check_size", "angles", "axis", "angle_unit", *OF_ROTATIONS)
"""The data settings that finding the hits has not used up."""
DENSE_FROM = 0.15
"""The share of lit pixels from which whole frames are quicker to use than lists."""
DETECTORS_KEPT = 16


@dataclass(frozen=True)
class _Run:
    source: HitsFile
    group: str
    wavelength: float | None
    numbers: Array
    """Of its hits, through all inputs."""


def open_hits(
    names: Sequence[str], options: DataSettings, given: Orientations | None, need_orientations: Need
) -> Shots:
    if others := [name for name in names if not is_hits(name)]:
        raise InputError(
            f"{others[0]} is no file of hits, and cannot join one.\nRun `speden hits` on it first."
        )
    default = DataSettings()
    if typed := [key for key, value in options if key not in STILL_OPEN and value != getattr(default, key)]:
        raise InputError(
            f"data.{typed[0]} cannot be used for {names[0]}, whose frames are counted and placed already.\n"
            "Leave it out here, and give it to `speden hits`."
        )
    shots = hits_of([HitsFile(name) for name in names], options, given)
    if need_orientations and shots.unit == "pixel":
        raise InputError(
            f"the hits in {shots.name} were found with no geometry.\n"
            "Find them again, with the wavelength, the distance and the pixel size, or with --detector."
        )
    if need_orientations is True and not shots.has_orientations:
        raise InputError(f"{shots.name} holds hits, but not all that is needed here.\nGive {ORIENTATIONS}.")
    return shots


def hits_of(sources: Sequence[HitsFile], options: DataSettings, given: Orientations | None = None) -> Shots:
    abouts = [source.about() for source in sources]
    name = sources[0].name + (f" and {len(sources) - 1} more" if len(sources) > 1 else "")
    if len({about.unit for about in abouts}) > 1:
        raise InputError(f"of {name}, only some have a geometry.\nGive files of one kind.")
    origins, runs, frames = _contents(sources, abouts)
    reasons, count = frames["reason"], len(frames["reason"])
    if given is None and options.orientations != "find" and "orientations" in frames:
        given = Orientations(name, frames["orientations"])
    listed = np.zeros(count, bool)
    listed[chosen_shots(name, origins, options)] = True
    reasons[~listed] = Reason.NOT_CHOSEN
    if not len(hits := np.flatnonzero(reasons == Reason.USED)):
        raise InputError(f"none of the chosen frames in {name} is a hit.\nSee its page, or choose others.")
    choice = choose(name, count, frames.get("scales"), hits, given, options)
    reasons[hits], reasons[choice.shots] = Reason.NO_DATA, Reason.USED
    series = _Series([run for run in runs if (reasons[run.numbers] == Reason.USED).any()], choice)
    sizes = [about.size for about in abouts if about.size is not None]
    return Shots(
        name=name,
        format=" + ".join(dict.fromkeys(f"hits of {about.format}" for about in abouts)),
        count=len(choice.shots),
        quantity="counts",
        layout="frames",
        unit=abouts[0].unit,
        detector=series.detector_of(0)[0],
        batches=series.batches,
        reach=series.reach(),
        has_scales=choice.scales is not None,
        files=tuple(source.name for source in sources if source.content is None),
        notes=(*dict.fromkeys(note for about in abouts for note in about.notes), *choice.notes),
        has_orientations=given is not None,
        numbers=choice.shots,
        stored_count=count,
        origins=origins,
        reasons=reasons,
        photons=frames["photons"],
        size=float(np.median(sizes)) if sizes else None,
        binned_for=min((about.binned_for for about in abouts if about.binned_for), default=None),
        account=abouts[0].account if len(abouts) == 1 else "",
    )


def _contents(
    sources: Sequence[HitsFile], abouts: Sequence[About]
) -> tuple[tuple[Origin, ...], list[_Run], dict[str, Array]]:
    """With the columns that every file has for its stored frames."""
    origins, runs, tables, before = [], [], [], 0
    for source, about in zip(sources, abouts, strict=True):
        with source.opened() as file:
            names = ("reason", "photons", "orientations", "scales")
            tables.append({name: whole(file["frames"][name]) for name in names if name in file["frames"]})
            first = 0
            for name, count in about.origins:
                events = partial(read_events, source, first) if "frames/event_ends" in file else None
                origins.append(Origin(name, count, events))
                first += count
            own = [
                _Run(source, f"runs/{k}", run["wavelength"], before + whole(file[f"runs/{k}/numbers"]))
                for k, run in enumerate(about.runs)
            ]
            used = before + np.flatnonzero(tables[-1]["reason"] == Reason.USED)
            parts = np.split(used, np.cumsum([len(run.numbers) for run in own])[:-1])
            are_listed = own and all(map(np.array_equal, parts, (run.numbers for run in own)))
            if any(len(column) != first for column in tables[-1].values()) or not are_listed:
                raise ValueError("its lists of frames and of hits disagree")
        runs += own
        before += first
    shared = [name for name in tables[0] if all(name in table for table in tables)]
    return tuple(origins), runs, {name: np.concatenate([table[name] for table in tables]) for name in shared}


class _Series:
    def __init__(self, runs: Sequence[_Run], choice: Choice) -> None:
        self._runs = runs
        self._choice = choice
        self._firsts = [*np.searchsorted(choice.shots, [run.numbers[0] for run in runs]), len(choice.shots)]
        self.detector_of = lru_cache(maxsize=DETECTORS_KEPT)(self._detector)

    def reach(self) -> float:
        detectors = (self.detector_of(number)[0] for number in range(len(self._runs)))
        return max(float(np.linalg.norm(detector.vectors, axis=1).max()) for detector in detectors)

    def batches(self, start: int, stop: int) -> Iterator[Batch]:
        for number, run in enumerate(self._runs):
            low, high = max(start, self._firsts[number]), min(stop, self._firsts[number + 1])
            if low >= high:
                continue
            detector, patterns = self.detector_of(number)
            step = max(1, BATCH_VALUES // len(detector.good))
            rows = np.searchsorted(run.numbers, self._choice.shots[low:high])
            with run.source.opened() as file:
                for part in np.split(
                    np.arange(len(rows)), 1 + np.flatnonzero(np.diff((rows - rows[0]) // step))
                ):
                    batch = _batch(file[run.group], rows[part], detector, patterns)
                    yield self._placed(batch, int(low + part[0]))

    def _placed(self, batch: Batch, first: int) -> Batch:
        choice, own = self._choice, slice(first, first + len(batch))
        return replace(
            batch,
            first=first,
            rotations=batch.rotations if choice.quaternions is None else matrices_of(choice.quaternions[own]),
            scales=None if choice.scales is None else choice.scales[own],
        )

    def _detector(self, number: int) -> tuple[Detector, Array]:
        """With its patterns of stray light."""
        run = self._runs[number]
        with run.source.opened() as file:
            names = ("vectors", "response", "picture", "background", "patterns")
            vectors, response, picture, background, patterns = (whole(file[run.group][k]) for k in names)
            if {len(each) for each in (response, picture, background, patterns.T)} != {len(vectors)}:
                raise ValueError("the lists of a detector differ in length")
        mean = background if len(patterns) else None
        return Detector(vectors, response, response > 0, picture, mean, run.wavelength), patterns


def _batch(group: h5py.Group, rows: Array, detector: Detector, patterns: Array) -> Batch:
    span, pixels = slice(int(rows[0]), int(rows[-1]) + 1), len(detector.good)
    offsets = group["offsets"][span.start : span.stop + 1]
    listed = SparseFrames(
        offsets - offsets[0], *(group[k][offsets[0] : offsets[-1]] for k in ("pixels", "counts"))
    )
    if (np.diff(offsets) < 0).any() or not listed.offsets[-1] == len(listed.pixels) == len(listed.counts):
        raise ValueError("its lists of photons differ in length")
    rows = rows - rows[0]
    if len(rows) < span.stop - span.start:
        listed = chosen_frames(listed, rows)
    if listed.pixels.size and not 0 <= listed.pixels.min() <= listed.pixels.max() < pixels:
        raise ValueError("it lists a pixel that its detector lacks")
    frames: Array | SparseFrames = listed
    if len(listed.pixels) > DENSE_FROM * len(rows) * pixels or np.isnan(listed.counts).any():
        from speden_hpc.diffraction.label_sums import summed_by_label  # only now, since Numba is slow to load

        frames = summed_by_label(listed, 0, len(rows), np.arange(pixels, dtype=np.int32), pixels)
    backgrounds = group["levels"][span][rows] @ patterns if len(patterns) else None
    return Batch(
        first=0,
        detector=detector,
        frames=frames,
        rotations=np.tile(np.eye(3), (len(rows), 1, 1)),
        backgrounds=None if backgrounds is None else np.maximum(backgrounds, 0, out=backgrounds),
        stretches=group["stretches"][span][rows] if "stretches" in group else None,
    )
