"""What a beamline's files leave unsaid: the axes of its circles, and how its detector is mounted."""

import re
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, ValidationError

from speden_hpc.base.errors import InputError
from speden_hpc.base.schema import ANGSTROMS, Length, Section
from speden_hpc.io.containers.text import read_toml
from speden_hpc.io.scan.motors import Motors
from speden_hpc.settings.data import DataSettings
from speden_hpc.settings.scan import BEAMLINES, Circles, Direction, ScanSettings, Seams

TABLES = Path(__file__).with_name("beamlines")


class Beamline(Section):
    """docs/beamlines.md describes the keys."""

    title: str
    sample: Circles
    detector: Circles
    rows: Direction = "-y"
    columns: Direction = "-x"
    row_seams: Seams = ()
    column_seams: Seams = ()
    pixel_size: Length | None = None
    energy: str | None = None
    distance: str | None = None
    distance_unit: Literal["m", "cm", "mm"] = "m"
    pixel: str | None = None
    centre: tuple[str, str] | None = None
    frames: tuple[str, ...] = ()
    motors: dict[str, tuple[str, ...]] = Field(default_factory=dict)


def read_beamline(name: str) -> Beamline:
    path = str(TABLES / f"{name}.toml") if name in BEAMLINES else name
    try:
        return Beamline.model_validate(read_toml(path))
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(
            f"{'.'.join(map(str, fault['loc']))} in {path} cannot be used: {fault['msg'].lower()}.\n"
            f"Compare it with the tables in {TABLES}."
        ) from None


def with_beamline(
    beamline: Beamline | None, motors: Motors | None, options: DataSettings, scan: ScanSettings
) -> tuple[DataSettings, ScanSettings, list[str]]:
    """Fill in the settings that are left out. A SPEC file of 34-ID-C names its beamline itself."""
    if beamline is None and motors and re.search(r"^#UIMDET +34idcTIM", motors.header, re.MULTILINE):
        beamline = read_beamline("34idc")
    if beamline is None:
        return options, scan, []
    if motors is None:
        raise InputError(
            f"scan.beamline is {beamline.title}, but no input holds its motors.\n"
            "Give the scan's SPEC or .fio file too, or frames in the HDF5 file that has the motors."
        )

    def first(motor: str, setting: str, unit: float = 1.0) -> float:
        return float(motors.column(motor, setting)[0]) * unit

    data: dict[str, Any] = {"pixel_size": beamline.pixel_size}
    if beamline.pixel and options.pixel_size is None:
        data["pixel_size"] = first(beamline.pixel, "data.pixel_size", ANGSTROMS["m"])
    if beamline.distance and options.distance is None:
        data["distance"] = first(beamline.distance, "data.distance", ANGSTROMS[beamline.distance_unit])
    if beamline.centre and all(map(motors.has, beamline.centre)):
        data["centre"] = tuple(first(motor, "data.centre") for motor in beamline.centre)
    names = ("detector", "rows", "columns", "row_seams", "column_seams")
    mounting: dict[str, Any] = {name: getattr(beamline, name) for name in names}
    notes = [f"The circles and the detector are taken to be those of {beamline.title} (scan.beamline)."]
    if scan.step is None and options.angles is None and scan.sample is None:
        missing = [each for each in beamline.sample if not motors.has(each.rpartition(":")[0])]
        mounting["sample"] = tuple(each for each in beamline.sample if each not in missing) or beamline.sample
        notes += [
            f"{motors.name} lacks the sample's circle {each}, which is taken as zero." for each in missing
        ]
    if options.wavelength is None:
        mounting["energy"] = beamline.energy
    if region := re.search(r"^#UIMR5 +(\d{1,5}) +\d+ +(\d{1,5}) ", motors.header, re.MULTILINE):
        mounting["region"] = (int(region[2]), int(region[1]))
    options = options.model_copy(update={k: v for k, v in data.items() if getattr(options, k) is None})
    return (
        options,
        scan.model_copy(update={k: v for k, v in mounting.items() if getattr(scan, k) is None}),
        notes,
    )
