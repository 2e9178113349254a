"""Dragonfly's config.ini, which names the photons, the detector, the wavelength and the output."""

import configparser
import os
import re
from dataclasses import dataclass
from pathlib import Path

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import hdf5
from speden_hpc.io.containers.lazy_array import reading
from speden_hpc.io.containers.text import read_text
from speden_hpc.io.sources.dragonfly.search import POINT_GROUPS, Search
from speden_hpc.settings.data import DataSettings

SECTION = re.compile(r"^\s*\[(parameters|emc|make_\w+)\]", re.MULTILINE | re.IGNORECASE)
MOST_REFERENCES = 8
LOGGED_ITERATION = re.compile(r"^(\d{1,9})(?:[ \t]+\S+){4}[ \t]+(\d{1,9})[ \t]+\S+[ \t]*$", re.MULTILINE)
"""A line of EMC.log: the iteration, four figures, the number of rotations, and beta."""


@dataclass(frozen=True)
class Run:
    photons: list[str]
    detectors: list[str]
    """One for each photon file, as are the next two."""
    backgrounds: list[str | None]
    scale_groups: list[object]
    """Equal for the files that `emc` put on one scale."""
    options: DataSettings
    """The user's, completed with the wavelength and the last iteration's orientations."""
    search: Search
    blacklist: str | None
    notes: tuple[str, ...]


class _Config:
    def __init__(self, path: str) -> None:
        self.path = path
        self.folder = Path(path).parent
        parser = configparser.ConfigParser(
            interpolation=None, strict=False, inline_comment_prefixes=("#", ";")
        )
        lines = [line.strip() for line in read_text(path).split("\n")]
        first = next((number for number, line in enumerate(lines) if line.startswith("[")), 0)
        with reading(path, configparser.Error):  # a title above the first section is skipped
            parser.read_string("\n" * first + "\n".join(lines[first:]), path)
        self.values = {(name.lower(), key): value for name in parser for key, value in parser[name].items()}

    def get(self, key: str, section: str = "emc") -> str | None:
        """A value; `section:::key` refers to another."""
        for _ in range(MOST_REFERENCES):
            value = self.values.get((section.lower(), key.lower()))
            if value is None or ":::" not in value:
                return (value or "").strip("\"'") or None
            section, key = value.split(":::", 1)
        raise InputError(f"the references to {key} in {self.path} go round in a circle.\nName a file there.")

    def whole_number(self, key: str) -> int | None:
        """The first, where there are two, as for a num_div that is refined from a coarser one."""
        text = self.get(key)
        if text is not None and not re.fullmatch(r"[0-9]{1,6}(\s+[0-9]+)?", text):
            raise InputError(f"{key} in {self.path} is {text!r}.\nGive a whole number there.")
        return None if text is None else int(text.split()[0])

    def file(self, key: str) -> str | None:
        name = self.get(key)
        return None if name is None else str(self.folder / name)

    def _entry(self, listed: str, name: str) -> str:
        """The C program looks beside the list, and the Python package beside config.ini."""
        places = [str(Path(listed).parent / name), str(self.folder / name)]
        found = [place for place in places if os.path.isfile(place)]
        if len(found) == 2 and not os.path.samefile(*found):
            raise InputError(
                f"{listed} names {name}, which may be {found[0]} or {found[1]}.\nGive its whole path there."
            )
        return (found or places)[-1 if found else 0]

    def files(self, stem: str, way_out: str, needed: bool = True) -> list[str]:
        """The file under `stem`_file, or those listed in the file under `stem`_list."""
        paths = []
        if (single := self.file(f"{stem}_file")) is not None:
            paths = [single]
        elif (listed := self.file(f"{stem}_list")) is not None:
            paths = [
                self._entry(listed, name.strip()) for name in read_text(listed).split("\n") if name.strip()
            ]
        if needed and not paths:
            raise InputError(f"{self.path} has no {stem}_file under [emc].\nAdd it, or {way_out}.")
        for path in paths:
            if not os.path.isfile(path):
                raise InputError(
                    f"{self.path} names {path} for the {stem.removeprefix('in_')}, which is missing.\n"
                    f"Keep config.ini in the folder of its run, or {way_out}."
                )
        return paths

    def wavelength(self) -> float | None:
        text = self.get("lambda", "parameters")
        if text is None:
            return None
        if not re.fullmatch(r"\+?\d*[.,]?\d+\.?([eE][-+]?\d{1,2})?", text) or not re.search("[1-9]", text):
            raise InputError(
                f"lambda in {self.path} is {text!r}.\nGive a number of Å there, or --wavelength."
            )
        with reading(self.path):
            return float(text.replace(",", "."))


def _logged(config: _Config) -> dict[int, int]:
    """The number of rotations in each iteration, with the latest iteration last."""
    log = config.file("log_file") or str(config.folder / "EMC.log")
    iterations: dict[int, int] = {}
    for iteration, rotations in LOGGED_ITERATION.findall(read_text(log)) if os.path.isfile(log) else []:
        iterations.pop(int(iteration), None)
        iterations[int(iteration)] = int(rotations)
    return iterations


def _iteration_of(path: str) -> int | None:
    match = re.fullmatch(r"output_([0-9]+)\.h5", Path(path).name)
    return int(match[1]) if match else None


def _last_output(config: _Config, logged: dict[int, int]) -> str | None:
    """The log's last iteration, if its file is there. Higher numbers are from an earlier, longer run."""
    folder = config.folder / (config.get("output_folder") or "data")
    with reading(str(folder)):
        outputs = {
            number: str(path) for path in folder.glob("output_*.h5") if (number := _iteration_of(path.name))
        }
    last = next(reversed(logged), 0)
    return outputs.get(last if last in outputs else max(outputs, default=0))


def _search(config: _Config, logged: dict[int, int], output: str) -> Search:
    group = config.get("point_group") or "1"
    if group not in ("1", *POINT_GROUPS):
        raise InputError(f"point_group in {config.path} is {group!r}.\nDragonfly knows only A5 and S4.")
    still = config.whole_number("num_nonrot_modes")
    return Search(
        modes=config.whole_number("num_modes") or (None if still is None else 1),
        still_modes=still,
        rotations=logged.get(_iteration_of(output) or 0),
        symmetry=POINT_GROUPS.get(group),
    )


def _is_from_python(output: str | None) -> bool:
    """The Python package stores its parameters and its table of rotations, and the C program neither."""
    if output is None or not os.path.isfile(output) or not hdf5.is_hdf5(output):
        return False
    with hdf5.open_hdf5(output) as file:
        return "quaternions" in file


def _backgrounds(config: _Config, detectors: list[str]) -> list[str | None]:
    """One for all detectors, or one for each distinct detector."""
    backgrounds = config.files("background", "give data.background", needed=False)
    distinct = list(dict.fromkeys(detectors))
    if len(backgrounds) <= 1:
        return [backgrounds[0] if backgrounds else None] * len(detectors)
    if len(backgrounds) != len(distinct):
        raise InputError(
            f"{config.path} lists {len(backgrounds)} backgrounds for {len(distinct)} detectors.\n"
            "List one for each distinct detector."
        )
    return [backgrounds[distinct.index(detector)] for detector in detectors]


def read_config(path: str, photons: list[str], options: DataSettings) -> Run:
    """Photon files that the user names beside it replace its own, as the settings do."""
    config = _Config(path)
    photons = photons or config.files("in_photons", "name the photon file after it")
    listed = [options.detector] if options.detector else config.files("in_detector", "give --detector")
    if len(listed) not in (1, len(photons)):
        raise InputError(
            f"{path} lists {len(photons)} photon files but {len(listed)} detectors.\n"
            "List one detector, or one for each."
        )
    detectors = listed * (len(photons) // len(listed))
    update: dict[str, object] = {"wavelength": options.wavelength or config.wavelength()}
    notes = []
    logged = _logged(config)
    output = None if options.orientations == "find" else options.orientations
    if options.orientations is None and options.angles is None:
        if (kind := (config.get("recon_type") or "3d").lower()) != "3d":
            notes.append(f"The run's recon_type is {kind}, which gives no orientations.")
        elif (output := _last_output(config, logged)) is not None:
            update["orientations"] = output
            notes.append(f"The orientations are those of the last iteration, {output} (--orientations).")
    from_python = _is_from_python(output)
    table = config.file("in_quat_file") or config.file("out_quat_file")
    is_output = output is not None and _iteration_of(output) is not None
    if is_output and not from_python and options.rotation_table is None and table and os.path.isfile(table):
        update["rotation_table"] = table
    return Run(
        photons=photons,
        detectors=detectors,
        backgrounds=_backgrounds(config, detectors) if options.background is None else [None] * len(photons),
        # The Python package takes each line of the list as a detector of its own.
        scale_groups=[*range(len(photons))] if from_python and len(listed) > 1 else [*detectors],
        options=options.model_copy(update=update),
        search=Search() if output is None else _search(config, logged, output),
        blacklist=config.file("blacklist_file"),
        notes=tuple(notes),
    )
