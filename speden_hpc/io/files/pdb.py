"""Atomic models in PDB and mmCIF, gzipped or not."""

import gzip
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.particle.atoms import Atoms

__all__ = ["Atoms", "is_structure", "read_structure"]

MOST_ATOMS = 50_000_000
MOST_BYTES = 4 << 30
CIF_START = re.compile(rb"(?:\s|#[^\n]*\n)*+data_", re.IGNORECASE)
PDB_RECORD = re.compile(rb"^(?:HEADER|ATOM  |HETATM|CRYST1|REMARK|MODEL )", re.MULTILINE)
ATOM_RECORD = re.compile(r"\s*(?:ATOM[\s\d]|HETATM)", re.IGNORECASE)
NUMBER = re.compile(r" *[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)? *")


def _content(path: Path, limit: int) -> bytes:
    """Up to about `limit` bytes of text, inflated, and in UTF-8 with plain line ends and no mark."""
    content = bytearray()
    try:
        with path.open("rb") as plain:
            compressed = plain.read(2) == b"\x1f\x8b"
        with gzip.open(path) if compressed else path.open("rb") as file:
            while len(content) < limit and (piece := file.read(min(limit, 1 << 24))):
                content += piece
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is cut short or damaged: {error}.\nCopy or download it again.") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.\nCheck the path.") from error
    if len(content) >= MOST_BYTES:
        raise InputError(f"{path} holds over {MOST_BYTES >> 30} GiB of text.\nGive a map of it instead.")
    is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = content.decode("utf-16", "replace").encode() if is_utf16 else bytes(content)
    return text.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def is_structure(path: str | Path) -> bool:
    """Whether the content is that of a PDB or mmCIF file."""
    head = _content(Path(path), 1 << 16)
    return b"\0" not in head and bool(CIF_START.match(head) or PDB_RECORD.search(head))


def read_structure(path: str | Path, assembly: str | None = None) -> Atoms:
    """The first model without its waters; or the biological assembly of that name, usually "1"."""
    path = Path(path)
    structure = _parse(path)
    structure.remove_waters()
    model = structure[0] if len(structure) else []
    sites = [(chain.name, residue.subchain, atom) for chain in model for residue in chain for atom in residue]
    sites = [site for site in sites if site[2].occ > 0]
    if not sites:
        raise InputError(
            f"{path} holds no atoms other than water.\nGive a PDB or mmCIF file with coordinates."
        )
    atoms = _tabulated(path, [atom for *_, atom in sites])
    if assembly is None:
        return atoms
    chains, subchains = np.array([site[:2] for site in sites]).T
    return _assembled(path, atoms, chains, subchains, _assembly(path, structure, assembly))


def _parse(path: Path) -> Any:
    import gemmi

    if not is_structure(path):
        raise InputError(f"{path} is neither PDB nor mmCIF.\nGive an atomic model in one of those formats.")
    content = _content(path, MOST_BYTES)
    text = content.decode("ascii", "replace").replace("\ufffd", "?")
    try:
        if CIF_START.match(content):
            return gemmi.make_structure_from_block(gemmi.cif.read_string(text)[0])
        _check_columns(text)
        return gemmi.read_pdb_string(text)
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"{path} is damaged: {error}\nCorrect it, or download it again.") from error


def _check_columns(text: str) -> None:
    """gemmi reads what it can of a number, and skips a record that is indented: both lose atoms silently."""
    for number, line in enumerate(text.split("\n"), 1):
        if ATOM_RECORD.match(line):
            coordinates, others = (line[30:38], line[38:46], line[46:54]), (line[54:60], line[60:66])
            fields = [*coordinates, *(field for field in others if field.strip())]
            if line[0].isspace() or not all(NUMBER.fullmatch(field) for field in fields):
                raise ValueError(
                    f"line {number} must have x, y, z, occupancy and B as numbers in columns 31–66, "
                    f"but has {line[30:66]!r}."
                )


def _tabulated(path: Path, atoms: list[Any]) -> Atoms:
    """Give each atom the form factor of International Tables C, scaled to hold exactly Z electrons."""
    import gemmi

    symbols, kinds = np.unique([atom.element.name for atom in atoms], return_inverse=True)
    heights, widths = np.zeros((2, len(symbols), 5))
    for kind, symbol in enumerate(symbols):
        element = gemmi.Element(str(symbol))
        table = element.it92
        if element.atomic_number == 0 or table is None:
            name = atoms[int(np.argmax(kinds == kind))].name
            raise InputError(
                f"{path} has an atom, {name!r}, of an unknown element.\nName its element, or remove it."
            )
        heights[kind], widths[kind, :4] = [*table.a, table.c], table.b
        heights[kind] *= element.atomic_number / heights[kind].sum()
    numbers = np.array([[*atom.pos.tolist(), atom.b_iso, atom.occ] for atom in atoms])
    if not np.isfinite(numbers).all():
        raise InputError(
            f"{path} has a coordinate or B factor that is not a number.\nCorrect or remove that atom."
        )
    positions, b_factors = numbers[:, :3].copy(), np.maximum(numbers[:, 3], 0)
    return Atoms(positions, kinds, heights, widths, b_factors, numbers[:, 4].copy(), tuple(symbols.tolist()))


def _assembly(path: Path, structure: Any, name: str) -> Any:
    for assembly in structure.assemblies:
        if assembly.name == name:
            return assembly
    names = ", ".join(assembly.name for assembly in structure.assemblies)
    way_out = f"Choose one of: {names}." if names else "It describes none: use its atoms as they are."
    raise InputError(f"{path} has no assembly named {name!r}.\n{way_out}")


def _assembled(path: Path, atoms: Atoms, chains: Array, subchains: Array, assembly: Any) -> Atoms:
    copies = []
    for generator in assembly.generators:
        members = np.flatnonzero(np.isin(chains, generator.chains) | np.isin(subchains, generator.subchains))
        copies += [(members, operator.transform) for operator in generator.operators]
    count = sum(len(members) for members, _ in copies)
    if not 0 < count <= MOST_ATOMS:
        raise InputError(
            f"assembly {assembly.name} of {path} has {count} atoms; it must have 1 to {MOST_ATOMS}.\n"
            "Choose another assembly, or none."
        )
    whole = atoms.subset(np.concatenate([members for members, _ in copies]))
    whole.positions[:] = np.concatenate(
        [
            atoms.positions[members] @ np.array(move.mat.tolist()).T + move.vec.tolist()
            for members, move in copies
        ]
    )
    return whole
