import gemmi
import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.io.files.hkl import Reflections, read_reflections, write_reflections
from speden_hpc.io.sources import reflection_data
from tests.support.experiment import opened, readings, refusal

INDICES = np.array([[0, 0, 0], [1.5, -2, 0.25], [-3, 1, 2]])
AMPLITUDES, SIGMAS = np.array([90, 12.5, 7]), np.array([0.5, 1, 2])
ROWS = np.c_[INDICES, AMPLITUDES, SIGMAS].tolist()


def listed(form):
    return "".join(form.format(*row) + "\n" for row in ROWS)


FORMS = {
    "EDEN": listed("INDEX {} {} {} FOBS {} SIGMA {}"),
    "small letters, no spaces": listed("Index {} {} {} Fobs={} Sigma={}"),
    "wrapped, with a header": "NREFlection= 3\nANOMalous=FALSE\nDECLare NAME=FOBS TYPE=REAL END\n"
    + listed(" INDE {} {} {} FOBS= {} 0.000\n      SIGMA= {} TEST= 0"),
    "a title with 'ind' in it": "A kind of index to find\n" + listed("INDX {} {} {} FOBS {} SIG {}"),
    "EDEN through a spreadsheet": listed("INDEX;{};{};{};FOBS;{};SIGMA;{}").replace(".", ","),
    "columns": listed("{} {} {} {} {}"),
    "named columns": "SigF,L,K,H,F\n" + listed("{4},{2},{1},{0},{3}"),
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "list").write_text(FORMS["EDEN"])
    return tmp_path / "list"


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_list_gives_the_same_reflections(path, form):
    path.write_text(FORMS[form])
    found = read_reflections(path)
    np.testing.assert_array_equal(np.c_[found.indices, found.amplitudes, found.sigmas], ROWS)


@pytest.mark.parametrize("name", ["a.fc", "a.fc.gz"])
@pytest.mark.parametrize(
    ("sigmas", "phases"), [(None, None), (SIGMAS, None), (None, SIGMAS), (SIGMAS, -SIGMAS)]
)
def test_what_is_written_is_read_back(tmp_path, name, sigmas, phases):
    given = Reflections(INDICES, AMPLITUDES, sigmas, phases, (40.5, 18, 22, 90, 90.75, 90))
    write_reflections(tmp_path / name, given)
    np.testing.assert_equal(vars(read_reflections(tmp_path / name)), vars(given))


def test_an_fcalc_line_is_as_eden_writes_it(path):
    write_reflections(path, Reflections(INDICES, AMPLITUDES, phases=np.array([0, 90, 180])))
    assert path.read_text().splitlines()[-1] == "INDEX -3 1 2 FCALC 7 180.00000"


def test_a_list_that_must_have_phases_takes_its_fifth_column_for_them(path):
    with pytest.raises(InputError, match="no phases"):
        read_reflections(path, phased=True)
    path.write_text(FORMS["columns"])
    np.testing.assert_array_equal(read_reflections(path, phased=True).phases, SIGMAS)


def test_vectors_in_a_triclinic_cell_match_gemmi():
    cell = (40, 18, 22, 80, 101, 95)
    expected = INDICES @ np.array(gemmi.UnitCell(*cell).frac.mat.tolist())
    np.testing.assert_allclose(Reflections(INDICES, AMPLITUDES).vectors(cell), expected, atol=1e-14)


def test_a_list_opens_in_parts_with_f000_as_an_observation(path, monkeypatch):
    monkeypatch.setattr(reflection_data, "PART", 1)
    shots = opened(path, cell=[10, 20, 40])
    vectors, values, _ = readings(shots)
    assert (shots.layout, shots.quantity, shots.count) == ("list", "amplitude", 3)
    np.testing.assert_allclose(vectors[:, 0], INDICES / [10, 20, 40])
    np.testing.assert_array_equal(values[:, 0], AMPLITUDES)
    np.testing.assert_array_equal([batch.sigmas[0, 0] for batch in shots.batches(0, 3)], SIGMAS)


def test_sigma_follows_equation_10_when_asked(path):
    sigmas = next(opened(path, cell=10, sigma="paper").batches(0, 1)).sigmas[0]
    np.testing.assert_allclose(sigmas, [0.01 * 93.65**0.5, 0.1 * 16.15**0.5, 0.1 * 10.65**0.5], rtol=1e-6)
    assert not opened(path, cell=10, sigma="none").has_sigmas


def test_a_list_accepts_the_setting_that_overrules_the_check_of_its_size(path):
    np.testing.assert_array_equal(readings(opened(path, cell=10, check_size=False))[1][0], AMPLITUDES)


def test_a_column_named_i_holds_intensities_and_a_list_with_no_l_is_flat(path):
    path.write_text("# cell 10 10 10\nh k l I\n1 0 0 4\n0 1 0 -1\n")
    shots = opened(path)
    assert (shots.quantity, shots.layout, readings(shots)[1].tolist()) == ("intensity", "pattern", [[4, -1]])


@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        (FORMS["EDEN"], {}, "data.cell="),
        (FORMS["EDEN"], {"cell": [9, 9, 9, 10, 10, 100]}, "no cell has"),
        (FORMS["EDEN"], {"cell": 9, "binning": 2}, "data.binning does not apply"),
        (FORMS["EDEN"] + "INDEX 1 1 1 FOBS 3\n", {"cell": 9}, "line 4"),
        (FORMS["EDEN"] + "INDEX 1 1 1 FOBS nan SIGMA 1\n", {"cell": 9}, "line 4"),
        ("INDEZ 1 1 1 FOBS 3 SIGMA 1\n" + FORMS["EDEN"], {"cell": 9}, "line 1"),
        ("NREFlection= 4\n" + FORMS["EDEN"], {"cell": 9}, "claims 4"),
        (FORMS["columns"] + "1 1 1 nan 1\n", {"cell": 9}, "reflection 4"),
        ("1 2 3 4 5 6\n", {"cell": 9}, "Name the columns"),
        ("1 0 0 5 0\n2 0 0 5 0\n", {"cell": 9}, "data.sigma=paper"),
    ],
)
def test_a_faulty_list_is_refused_with_the_cause(path, text, settings, words):
    path.write_text(text)
    assert words in refusal(path, **settings)
