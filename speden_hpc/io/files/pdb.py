"""Atomic models in PDB and mmCIF, gzipped or not."""

import re
from array import array
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import reading
from speden_hpc.io.containers.text import read_text, text_head
from speden_hpc.particle.atoms import Atoms

MOST_ATOMS = 50_000_000
HEAD_BYTES = 1 << 16
"""The first record may follow a long comment."""
CIF_START = re.compile(r"(?:\s|#[^\r\n]*[\r\n])*+data_", re.IGNORECASE)
PDB_RECORD = re.compile(r"(?:^|\r)(?:HEADER|ATOM  |HETATM|CRYST1|REMARK|MODEL )", re.MULTILINE)
ATOM_RECORD = re.compile(r"\s*(?:ATOM[\s\d]|HETATM)", re.IGNORECASE)
NUMBER = re.compile(r" *[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)? *")


def is_structure(path: str | Path) -> bool:
    """Whether the content is that of a PDB or mmCIF file."""
    head = text_head(str(path), HEAD_BYTES)
    return head is not None and bool(CIF_START.match(head) or PDB_RECORD.search(head))


def read_structure(path: str | Path, assembly: str | None = None) -> Atoms:
    """The first model without its waters; or the biological assembly of that name, usually "1"."""
    path = Path(path)
    structure = _parse(path)
    model = structure[0] if len(structure) else None
    if model is not None and assembly is not None:
        model = _assembled(path, structure, assembly)
    if model is not None:
        model.remove_waters()  # only now, because an assembly names their chains too
    if model is None or not model.count_occupancies() > 0:
        raise InputError(
            f"{path} holds no atoms other than water.\nGive a PDB or mmCIF file with coordinates."
        )
    return _tabulated(path, model)


def _parse(path: Path) -> Any:
    import gemmi

    if not is_structure(path):
        raise InputError(f"{path} is neither PDB nor mmCIF.\nGive an atomic model in one of those formats.")
    text = read_text(path).encode("ascii", "replace").decode()
    try:
        if CIF_START.match(text):
            return gemmi.make_structure_from_block(gemmi.cif.read_string(text)[0])
        _check_columns(text)
        return gemmi.read_pdb_string(text)
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"{path} is damaged: {error}\nCorrect it, or download it again.") from error


def _check_columns(text: str) -> None:
    """gemmi reads what it can of a number, and skips a record that is indented: both lose atoms silently."""
    for number, line in enumerate(text.split("\n"), 1):
        if ATOM_RECORD.match(line):
            coordinates = (line[30:38], line[38:46], line[46:54])
            others = (line[54:60], line[60:66])
            fields = [*coordinates, *(field for field in others if field.strip())]
            if line[0].isspace() or not all(NUMBER.fullmatch(field) for field in fields):
                raise ValueError(
                    f"line {number} must have x, y, z, occupancy and B as numbers in columns 31–66, "
                    f"but has {line[30:66]!r}."
                )


def _form_factor(symbol: str) -> tuple[Array, Array]:
    """The heights and widths of International Tables C, scaled to hold exactly Z electrons."""
    import gemmi

    element = gemmi.Element(symbol)
    heights = np.array([*element.it92.a, element.it92.c])
    return heights * (element.atomic_number / heights.sum()), np.array([*element.it92.b, 0])


def _tabulated(path: Path, model: Any) -> Atoms:
    numbers = array("d")
    elements = []
    for atom in (atom for chain in model for residue in chain for atom in residue if atom.occ > 0):
        element = atom.element
        if element.atomic_number == 0 or element.it92 is None:
            raise InputError(
                f"{path} has an atom, {atom.name!r}, of an unknown element.\nName its element, or remove it."
            )
        numbers.extend((*atom.pos.tolist(), atom.b_iso, atom.occ))
        elements.append(element.name)
    table = np.array(numbers).reshape(-1, 5)
    if not elements or not np.isfinite(table).all():
        raise InputError(
            f"{path} has a coordinate, occupancy or B factor that is not a number.\nCorrect that atom."
        )
    symbols, kinds = np.unique(elements, return_inverse=True)
    heights, widths = np.array([_form_factor(symbol) for symbol in symbols.tolist()]).swapaxes(0, 1).copy()
    b_factors = np.maximum(table[:, 3], 0)
    return Atoms(table[:, :3].copy(), kinds, heights, widths, b_factors, table[:, 4].copy())


def _count_atoms(model: Any, assembly: Any) -> int:
    """How many an assembly has, found without building it."""
    sizes: Counter[tuple[str, str]] = Counter()
    for chain in model:
        for residue in chain:
            sizes[chain.name, residue.subchain] += len(residue)
    return sum(
        size * len(generator.operators)
        for generator in assembly.generators
        for (chain, subchain), size in sizes.items()
        if chain in generator.chains or subchain in generator.subchains
    )


def _assembled(path: Path, structure: Any, name: str) -> Any:
    import gemmi

    assemblies = {assembly.name: assembly for assembly in structure.assemblies}
    if name not in assemblies:
        way_out = (
            f"Choose one of: {', '.join(assemblies)}." if assemblies else "It describes none: leave it out."
        )
        raise InputError(f"{path} has no assembly named {name!r}.\n{way_out}")
    count = _count_atoms(structure[0], assemblies[name])
    if not 0 < count <= MOST_ATOMS:
        raise InputError(
            f"assembly {name} of {path} has {count} atoms; it must have 1 to {MOST_ATOMS}.\n"
            "Choose another assembly, or none."
        )
    with reading(str(path), RuntimeError):
        return gemmi.make_assembly(assemblies[name], structure[0], gemmi.HowToNameCopiedChain.Dup)
