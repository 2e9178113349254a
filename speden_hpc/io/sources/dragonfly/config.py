"""Dragonfly's config.ini, which names the photons, the detector, the wavelength and the output."""

import configparser
import re
from dataclasses import dataclass
from pathlib import Path

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import reading
from speden_hpc.io.containers.text import read_text
from speden_hpc.settings.data import DataSettings

SECTION = re.compile(r"^\s*\[(parameters|emc|make_\w+)\]", re.MULTILINE | re.IGNORECASE)
MOST_REFERENCES = 8


@dataclass(frozen=True)
class Run:
    photons: list[str]
    detectors: list[str]
    """One for each photon file."""
    options: DataSettings
    """The user's, completed with the wavelength and the last iteration's orientations."""
    blacklist: str | None
    notes: tuple[str, ...]


class _Config:
    def __init__(self, path: str) -> None:
        self.path, self.folder = path, Path(path).parent
        parser = configparser.ConfigParser(
            interpolation=None, strict=False, inline_comment_prefixes=("#", ";")
        )
        with reading(path, configparser.Error):
            parser.read_string("\n".join(line.strip() for line in read_text(path).split("\n")), path)
        self.values = {(name.lower(), key): value for name in parser for key, value in parser[name].items()}

    def get(self, section: str, key: str) -> str | None:
        """A value; `section:::key` refers to another."""
        for _ in range(MOST_REFERENCES):
            value = self.values.get((section.lower(), key.lower()))
            if value is None or ":::" not in value:
                return (value or "").strip("\"'") or None
            section, key = value.split(":::", 1)
        raise InputError(f"the references to {key} in {self.path} go round in a circle.\nName a file there.")

    def files(self, kind: str, way_out: str) -> list[str]:
        single, listed = self.get("emc", f"in_{kind}_file"), self.get("emc", f"in_{kind}_list")
        names = [single] if single else read_text(self.folder / listed).split("\n") if listed else []
        paths = [self.folder / name.strip() for name in names if name.strip()]
        if not paths:
            raise InputError(f"{self.path} has no in_{kind}_file under [emc].\nAdd it, or {way_out}.")
        for path in paths:
            with reading(str(path)):
                if not path.is_file():
                    raise InputError(
                        f"{self.path} names {path} for the {kind}, but there is no such file.\n"
                        f"Keep config.ini in the folder of its run, or {way_out}."
                    )
        return [str(path) for path in paths]

    def wavelength(self) -> float | None:
        text = self.get("parameters", "lambda")
        if text is None:
            return None
        if not re.fullmatch(r"\+?\d*[.,]?\d+\.?([eE][-+]?\d{1,2})?", text) or not re.search("[1-9]", text):
            raise InputError(
                f"lambda in {self.path} is {text!r}.\nGive a number of Å there, or --wavelength."
            )
        with reading(self.path):
            return float(text.replace(",", "."))

    def last_output(self) -> str | None:
        folder = self.folder / (self.get("emc", "output_folder") or "data")
        with reading(str(folder)):
            found = [
                (re.fullmatch(r"output_(\d+)\.h5", path.name), path) for path in folder.glob("output_*.h5")
            ]
        number, path = max(((int(match[1]), path) for match, path in found if match), default=(0, None))
        return str(path) if number else None


def read_config(path: str, photons: list[str], options: DataSettings) -> Run:
    """Photon files that the user names beside it replace its own, as the settings do."""
    config, notes = _Config(path), []
    photons = photons or config.files("photons", "name the photon file after it")
    detectors = [options.detector] if options.detector else config.files("detector", "give --detector")
    if len(detectors) not in (1, len(photons)):
        raise InputError(
            f"{path} lists {len(photons)} photon files but {len(detectors)} detectors.\n"
            "List one detector, or one for each."
        )
    update: dict[str, object] = {"wavelength": options.wavelength or config.wavelength()}
    if options.orientations is None and options.angles is None and (output := config.last_output()):
        update["orientations"] = output
        notes.append(f"The orientations are those of the last iteration, {output} (--orientations).")
    blacklist = config.get("emc", "blacklist_file")
    return Run(
        photons,
        detectors * (len(photons) // len(detectors)),
        options.model_copy(update=update),
        str(config.folder / blacklist) if blacklist else None,
        tuple(notes),
    )
