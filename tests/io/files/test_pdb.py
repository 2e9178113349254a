import gzip
from contextlib import suppress

import gemmi
import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.io.files.pdb import read_structure
from speden_hpc.particle.structure_factors import structure_factors
from tests.support.atoms import PEPTIDE
from tests.support.commands import SHARED, needs_shared

POSITIONS = [[1, 2, 3], [2.4, 2.3, 3.5], [3.1, 4.9, 2], [-4, 0.5, 6]]


def as_cif(text):
    structure = gemmi.read_pdb_string(text)
    structure.setup_entities()
    return structure.make_mmcif_document().as_string()


def read(tmp_path, content, assembly=None):
    (tmp_path / "model").write_bytes(content)
    return read_structure(tmp_path / "model", assembly)


@pytest.mark.parametrize("text", [PEPTIDE, as_cif(PEPTIDE)], ids=["pdb", "cif"])
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: ("\n# r\u00e9vis\u00e9\n" + text).encode("cp1252"),
    ],
)
def test_a_model_is_read_however_it_was_saved(tmp_path, text, save):
    atoms = read(tmp_path, save(text))
    np.testing.assert_allclose(atoms.positions, POSITIONS)
    np.testing.assert_allclose([atoms.electrons, atoms.b_factors], [[7, 6, 8, 26], [10, 12, 30, 15]])


@pytest.mark.parametrize("text", [PEPTIDE, as_cif(PEPTIDE)], ids=["pdb", "cif"])
def test_an_assembly_copies_its_own_chains(tmp_path, text):
    chain = POSITIONS[:3]
    copy = [[10 - y, x, z] for x, y, z in chain]
    np.testing.assert_allclose(read(tmp_path, text.encode(), "1").positions, chain + copy)
    with pytest.raises(InputError, match="Choose one of: 1"):
        read(tmp_path, text.encode(), "2")


@needs_shared
@pytest.mark.parametrize("name", ["1crn.pdb", "1aki.cif", "2cex.pdb"])
def test_structure_factors_match_gemmis(name):
    path = SHARED / "data/structures" / name
    structure = gemmi.read_structure(str(path))
    structure.remove_waters()
    for site in structure[0].all():
        site.atom.aniso, site.atom.charge = gemmi.SMat33f(0, 0, 0, 0, 0, 0), 0
    cell = gemmi.UnitCell(100, 100, 100, 90, 90, 90)
    calculator = gemmi.StructureFactorCalculatorX(cell)
    indices = np.random.default_rng(0).integers(-20, 20, (30, 3))
    theirs = np.array([calculator.calculate_sf_from_model(structure[0], hkl) for hkl in indices.tolist()])
    ours = structure_factors(read_structure(path), indices / 100)
    assert np.linalg.norm(ours - theirs) < 1e-3 * np.linalg.norm(theirs)


@needs_shared
@pytest.mark.parametrize(("name", "copies"), [("2POR.pdb", 3), ("1STP.cif", 4), ("4Y08.pdb", 24)])
def test_a_deposited_assembly_has_each_atom_at_one_radius_in_all_its_copies(name, copies):
    path = SHARED / "data/structures" / name
    single = read_structure(path).positions
    whole = read_structure(path, "1").positions
    centre = whole.mean(0)
    radii = [np.sort(np.linalg.norm(positions - centre, axis=1)) for positions in (single, whole)]
    np.testing.assert_allclose(radii[1], np.repeat(radii[0], copies), atol=1e-3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "neither PDB nor mmCIF"),
        (b"HEADER    nothing\n", "no atoms"),
        (b"data_x\nloop_\n_a.b\n_a.c\n1\n", "damaged"),
        (gzip.compress(PEPTIDE.encode())[:-9], "cut short"),
        (PEPTIDE.replace("   2.400", "     nan").encode(), "line 10"),
        (as_cif(PEPTIDE).replace("2.4 ", "? ").encode(), "not a number"),
        (PEPTIDE.replace("   2.400", "********").encode(), "line 10"),
        (PEPTIDE.replace("   2.400", "   2,400").encode(), "line 10"),
        (PEPTIDE.replace("          FE", "          QQ").encode(), "unknown element"),
    ],
)
def test_a_broken_model_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("text", [PEPTIDE, as_cif(PEPTIDE)], ids=["pdb", "cif"])
def test_a_cut_or_corrupt_model_gives_atoms_or_a_message(tmp_path, text):
    rng, whole = np.random.default_rng(0), text.encode()
    for trial in range(400):
        at = rng.integers(len(whole))
        content = whole[:at] + (rng.bytes(2) + whole[at + 2 :] if trial % 2 else b"")
        with suppress(InputError):
            atoms = read(tmp_path, content, "1" if trial % 3 else None)
            assert np.isfinite(atoms.positions).all()
            assert (atoms.electrons > 0).all()
