"""Lists of h, k, l, whole or fractional: EDEN's Fobs and Fcalc text, and plain columns."""

import gzip
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.atomic_write import whole_file
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.tables import Table, read_table
from speden_hpc.io.containers.text import read_text, text_head
from speden_hpc.particle.density_map import RIGHT_ANGLES, unit_edges

NUMBER = r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
RECORD = re.compile(r"\bIND(?:EX|E|X)?(?=[\s=,;]*[-+.\d])", re.IGNORECASE)
REMARK = re.compile(r"^\s*(?:REMA|NREF|ANOM|DECL|CELL|END\b).*|[#!].*", re.IGNORECASE | re.MULTILINE)
CELL = re.compile(r"^[#\s]*(?:REMARKS?\s+)?CELL[ \t=:]+(\d.*)", re.IGNORECASE | re.MULTILINE)
COUNT = re.compile(r"^\s*NREF\w*[\s=]+(\d{1,12})", re.IGNORECASE | re.MULTILINE)
AMPLITUDE_NAMES = ("f", "fobs", "fo", "fp", "fcalc", "fc", "amp", "amplitude")
INTENSITY_NAMES = ("i", "iobs", "intensity")
SIGMA_NAMES = ("sigma", "sig", "σ", "sigf", "sigfp", "sigfobs", "sigmaf", "sigi", "sigiobs", "error")
PHASE_NAMES = ("phase", "phi", "phic", "phicalc")
LARGEST_VALUE = 1e30
"""Well inside single precision."""


@dataclass(frozen=True)
class Reflections:
    indices: Array
    """(N, 3) float64: h, k, l."""
    amplitudes: Array
    """(N,): |F|; or |F|² if `squared`."""
    sigmas: Array | None = None
    phases: Array | None = None
    """(N,), in degrees."""
    cell: tuple[float, ...] | None = None
    """a, b, c in Å, and perhaps α, β, γ in degrees."""
    squared: bool = False

    def vectors(self, cell: tuple[float, ...] | None = None) -> Array:
        """(N, 3): s in 1/Å, with a along x and b in the xy plane."""
        cell = cell or self.cell
        if cell is None:
            raise InputError("the reflections have no cell.\nGive it as --set data.cell=A,B,C in Å.")
        alpha, beta, gamma = cell[3:] or RIGHT_ANGLES
        sound = all(0 < angle < 180 for angle in (alpha, beta, gamma)) and all(
            1e-3 < a < 1e12 for a in cell[:3]
        )
        if not sound or unit_edges((alpha, beta, gamma))[2, 2] < 1e-3:
            raise InputError(f"no cell has the edges and angles {list(cell)}.\nCorrect data.cell.")
        return self.indices @ np.linalg.inv(np.array(cell[:3])[:, None] * unit_edges((alpha, beta, gamma))).T


def paper_sigmas(indices: Array, amplitudes: Array) -> Array:
    """The σ of each amplitude by Eq. 10 of the paper. F(000) gets a tenth of what another would."""
    return np.where(indices.any(1), 0.1, 0.01) * np.sqrt(amplitudes.mean() / 10 + amplitudes)


def _numbers(text: str) -> list[float]:
    return [float(word.lower().replace("d", "e").replace(",", ".")) for word in re.findall(NUMBER, text)]


def _fields(record: str, commas_separate: bool) -> list[tuple[str, list[float]]] | None:
    """Each label with the numbers that follow it; None if something is neither."""
    fields: list[tuple[str, list[float]]] = [("", [])]
    for word in re.split(r"[\s=;,\"]+" if commas_separate else r"[\s=;\"]+", record):
        if re.fullmatch(NUMBER, word):
            fields[-1][1].extend(_numbers(word))
        elif word.isalpha() and word.lower() not in ("nan", "inf"):
            fields.append((word.upper(), []))
        elif word:
            return None
    return fields


def _from_records(path: str, text: str) -> Reflections:
    """A record runs from one INDEX to the next, so it may be wrapped over lines."""
    stated = COUNT.search(text)
    text = REMARK.sub(lambda match: "\n" * match[0].count("\n"), text.replace("−", "-"))
    above, *records = RECORD.split(text)
    commas_separate = "." in "".join(records[:100]) or not re.search(r"\d,\d", text)
    rows = []
    layout = None
    line = above.count("\n") + 1
    if stray := re.search(r"\d\s+(?:FOBS|FCALC)[\s=]+\d", above, re.IGNORECASE):
        line = above[: stray.start()].count("\n") + 1
        raise InputError(f"{path}, line {line}: a reflection does not start with INDEX.\nCorrect that line.")
    for record in records:
        fields = _fields(record, commas_separate) or [("", [])]
        if len(fields) == 1:
            fields = [("", fields[0][1][:3]), ("FOBS", fields[0][1][3:])]
        own = [(label[:3], len(numbers)) for label, numbers in fields]
        layout = layout or own
        if own != layout or own[0][1] != 3 or own[1][1] == 0:
            raise InputError(
                f"{path}, line {line}: {' '.join(record.split())[:70]!r} is not h k l, a label and an "
                "amplitude, laid out as in the first reflection.\nCorrect that line."
            )
        rows.append([number for _, numbers in fields for number in numbers])
        line += record.count("\n")
    if layout is None or (stated and int(stated[1]) != len(rows)):
        raise InputError(
            f"{path} has {len(rows)} reflections where its header claims {stated[1] if stated else 'some'}.\n"
            "If it is not cut short, correct NREFlection."
        )
    values = np.array(rows)
    starts = np.cumsum([0, *(count for _, count in layout)])

    def labelled(name: str) -> Array | None:
        found = (
            start for (label, count), start in zip(layout, starts, strict=False) if label == name and count
        )
        return next((values[:, start] for start in found), None)

    phases = values[:, 4] if layout[1][1] > 1 else labelled("PHA")
    return Reflections(values[:, :3], values[:, 3], labelled("SIG"), phases, squared=layout[1][0] == "IOB")


def _from_columns(table: Table, phased: bool) -> Reflections:
    def column(index: int | None) -> Array | None:
        return None if index is None or index >= table.width else table.columns([index])[:, 0]

    named = table.find_all("hkl")
    value = table.find(*AMPLITUDE_NAMES, *INTENSITY_NAMES)
    if named is not None and value is not None:
        return Reflections(
            table.columns(named),
            table.columns([value])[:, 0],
            column(table.find(*SIGMA_NAMES)),
            column(table.find(*PHASE_NAMES)),
            squared=table.names[value] in INTENSITY_NAMES,
        )
    if table.width not in (4, 5) or named not in (None, [0, 1, 2]):
        raise InputError(
            f"{table.name} has {table.width} columns, which are not h k l F or h k l F sigma.\n"
            "Name the columns in a first line: h, k, l, F or I, and perhaps sigma and phase."
        )
    sigmas, phases = (None, column(4)) if phased else (column(4), None)
    return Reflections(table.columns(range(3)), table.columns([3])[:, 0], sigmas, phases)


def read_reflections(path: str | Path, phased: bool = False) -> Reflections:
    """A fifth column with no name holds σ; or phases, if the caller needs a `phased` list."""
    path = str(path)
    head = text_head(path)
    if head is None:
        raise InputError(f"{path} is not text.\nGive a list of h k l F, or one in EDEN's form.")
    if RECORD.search(REMARK.sub("", head)) or COUNT.search(head):
        found = _from_records(path, read_text(path))
    else:
        found = _from_columns(read_table(path), phased)
    if phased and found.phases is None:
        raise InputError(f"{path} has no phases.\nGive lines such as 'INDEX h k l FCALC amplitude phase'.")
    columns = [each for each in (found.amplitudes, found.sigmas, found.phases) if each is not None]
    if not (sound := (np.abs(np.column_stack([found.indices, *columns])) < LARGEST_VALUE).all(1)).all():
        raise InputError(
            f"{path}: reflection {np.argmin(sound) + 1} holds NaN or a number out of all range.\nRemove it."
        )
    cell = _numbers(stated[1].replace(", ", " ")) if (stated := CELL.search(head)) else []
    return replace(found, cell=tuple(cell) if len(cell) in (3, 6) else None)


def write_reflections(path: str | Path, reflections: Reflections) -> None:
    """In EDEN's form: Fcalc if there are phases and no σ, else Fobs. Gzipped if the name ends in .gz."""
    sigmas, phases = reflections.sigmas, reflections.phases
    label = "IOBS" if reflections.squared else "FCALC" if phases is not None and sigmas is None else "FOBS"
    declare = "DECLare NAME={} DOMAin=RECIprocal TYPE={} END"
    header = [f"NREFlection= {len(reflections.indices)}", "ANOMalous=FALSE"]
    header.append(declare.format(label, "REAL" if phases is None else "COMP"))
    header += [declare.format("SIGMA", "REAL")] * (sigmas is not None)
    if reflections.cell is not None:
        header.insert(0, "REMARK CELL " + " ".join(f"{part:.9g}" for part in reflections.cell))
    form = (
        f"INDEX %.9g %.9g %.9g {label} %.8g"
        + " %.5f" * (phases is not None)
        + " SIGMA %.6g" * (sigmas is not None)
    )
    columns = [each for each in (reflections.amplitudes, phases, sigmas) if each is not None]
    opener = gzip.open if str(path).endswith(".gz") else open
    with whole_file(Path(path)) as draft, opener(draft, "wt") as file:
        rows = np.column_stack([reflections.indices + 0.0, *columns])
        np.savetxt(file, rows, form, header="\n".join(header), comments="")
