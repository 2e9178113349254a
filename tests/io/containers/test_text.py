"""Text as people save it, and every form of orientation."""

import gzip

import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.tables import read_table
from speden_hpc.io.containers.text import read_text, read_toml
from tests.support import experiment as x
from tests.support.experiment import assert_is_the_experiment, opened, refusal, saved

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1", "cp1252"]


def lines(rows, separator=" "):
    return "".join(separator.join(f"{value:.12f}" for value in row) + "\n" for row in rows)


CLEAN, CSV = lines(x.QUATERNIONS), lines(x.QUATERNIONS, ",")
SAVED = {
    "tabs": lines(x.QUATERNIONS, "\t"),
    "commas and spaces": lines(x.QUATERNIONS, ", "),
    "semicolons and decimal commas": lines(x.QUATERNIONS, ";").replace(".", ","),
    "tabs and decimal commas": lines(x.QUATERNIONS, "\t").replace(".", ","),
    "quoted decimal commas": '"' + lines(x.QUATERNIONS, '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "trailing separators and empty rows": CSV.replace("\n", ",\n,,,,\n"),
    "comments": "# run 12\n% 7 shots\n" + CLEAN.replace("\n", " # fine\n\n"),
    "a title": "Orientations of run 12, 2026-01-02\n\n" + CLEAN,
    "a title that starts with a number": "7 shots of lysozyme\n" + CLEAN,
    "a count": "7\n" + CLEAN,
    "a header in any order": "Title\nQ_Z;q_w;QY;qx\n" + lines(x.QUATERNIONS[:, [3, 0, 2, 1]], ";"),
    "a header in a comment": "# x y z w\n" + lines(x.TURNS.as_quat()),
    "an unnamed index": ",w,x,y,z\n" + lines(np.c_[np.arange(7), x.QUATERNIONS], ","),
    "an index and no header": lines(np.c_[np.arange(7), x.QUATERNIONS]),
    "sorted otherwise": "shot w x y z\n" + lines(np.c_[np.arange(7), x.QUATERNIONS][::-1]),
    "a column of words": "w,x,y,z,file\n" + CSV.replace("\n", ",a b.tif\n"),
    "an empty column of remarks": "x,y,z,w,remark\n" + lines(x.TURNS.as_quat(), ",").replace("\n", ",\n"),
    "a remark in one row": "x\ty\tz\tw\tremark\n"
    + lines(x.TURNS.as_quat(), "\t").replace("\n", "\tvery dim\n", 1),
    "names with a stem": "Rot.X,Rot.Y,Rot.Z,Rot.W\n" + lines(x.TURNS.as_quat(), ","),
    "a code fence": f"```\n{CLEAN}```\n",
    "typeset minus signs": CLEAN.replace("-", "−").replace(" ", "\u00a0"),
    "Fortran exponents": CLEAN.replace(" ", "D+00 "),
    "matrices": lines(x.TURNS.as_matrix().reshape(7, 9)),
    "direction cosines": lines(x.TURNS.as_matrix().transpose(0, 2, 1)[:, :2].reshape(7, 6)),
}


@pytest.fixture
def frames(tmp_path):
    return x.write_cxi(tmp_path / "a.cxi", {x.ORIENTATION: None})


def written(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_ending_gives_the_same_text_and_table(tmp_path, encoding, ending):
    text = "# 2 Å, côté\n" + CLEAN
    path = written(tmp_path / "é è.txt", text.replace("\n", ending), encoding)
    (tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes()))
    for name in (path, tmp_path / "packed"):
        assert read_text(name) == text
        np.testing.assert_allclose(read_table(str(name)).values, x.QUATERNIONS, atol=1e-12)


def test_binary_or_absent_text_is_refused(tmp_path):
    for path in (saved(tmp_path / "a.npy", np.arange(9)), tmp_path / "absent"):
        with pytest.raises(InputError, match=path.name):
            read_text(path)


@pytest.mark.parametrize("form", SAVED)
def test_orientations_as_people_save_them_equal_clean_ones(frames, tmp_path, form):
    assert_is_the_experiment(opened(frames, orientations=written(tmp_path / "turns", SAVED[form])))


@pytest.mark.parametrize(
    ("array", "settings"),
    [
        (x.TURNS.as_quat(), {"quaternion_order": "xyzw"}),
        (x.TURNS.inv().as_quat(), {"quaternion_order": "xyzw", "invert_rotations": True}),
        (x.TURNS.as_matrix(), {}),
        (x.TURNS.inv().as_matrix(), {"invert_rotations": True}),
        (x.TURNS.as_euler("ZYZ", degrees=True), {"euler": "ZYZ"}),
        (x.TURNS.as_euler("xyz"), {"euler": "xyz", "angle_unit": "radians"}),
    ],
)
def test_every_convention_has_its_setting(frames, tmp_path, array, settings):
    assert_is_the_experiment(opened(frames, orientations=saved(tmp_path / "t.npy", array), **settings))
    dataset = f"{x.write_hdf5(tmp_path / 't.h5', {'run/turns': array, 'other': np.eye(5)})}:/run/turns"
    assert_is_the_experiment(opened(frames, orientations=dataset, **settings))


def test_a_header_gives_the_order_and_unit_of_euler_angles(frames, tmp_path):
    text = "Psi (rad),Phi (rad),Theta (rad)\n" + lines(x.TURNS.as_euler("ZXZ")[:, [2, 0, 1]], ",")
    assert_is_the_experiment(opened(frames, orientations=written(tmp_path / "t", text), euler="ZXZ"))


def test_a_long_file_is_read_past_the_lines_that_decide_its_form(tmp_path):
    rows = np.random.default_rng(0).normal(size=(2500, 4))
    for text in (lines(rows), "a;b;c;d\n" + lines(rows, ";").replace(".", ",")):
        np.testing.assert_allclose(read_table(str(written(tmp_path / "t", text))).values, rows, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        (CLEAN + "1 0 0\n", {}, "line 8"),
        ("1 0 0\n" + CLEAN, {}, "line 1"),
        ("1 0 0 O\n" + CLEAN, {}, "line 1: 'O' is not a number"),
        ("#N/A,0,0,1\n" + CSV, {}, "line 1: '#N/A' is not a number"),
        (SAVED["semicolons and decimal commas"] + "1.000;0;0;0\n", {}, "'1.000' is not a number"),
        ("8\n" + CLEAN, {}, "number of rows, which is 7"),
        (lines(x.QUATERNIONS[:6]) + "nan 0 0 1\n", {}, "shot 6"),
        (lines(x.QUATERNIONS[:6]) + "0 0 0 0\n", {}, "shot 6 (counting from 0) is not a rotation"),
        (lines(-x.TURNS.as_matrix().reshape(7, 9)), {}, "shot 0"),
        (lines(x.TURNS.as_euler("ZYZ")), {}, "data.euler"),
        (lines(x.TURNS.as_euler("ZYZ")), {"euler": "ZYZ"}, "data.angle_unit"),
        ("# quaternion x y z w\n" + CLEAN, {}, "names x, y, z, w"),
        ("w x y\n" + lines(x.QUATERNIONS[:, :3]), {}, "names w, x, y"),
        ("10\n" * 7, {}, "data.angles"),
        ("no numbers here\n", {}, "no lines of numbers"),
    ],
)
def test_faulty_or_ambiguous_orientations_are_refused_with_the_cause(frames, tmp_path, text, settings, words):
    assert words in refusal(frames, orientations=written(tmp_path / "t", text), **settings)


def test_a_comma_that_may_be_decimal_or_a_separator_needs_a_header(frames, tmp_path):
    text = "".join(f"{10 * shot},5\n" for shot in range(7))
    assert "two numbers, or one" in refusal(frames, angles=written(tmp_path / "t", text))
    for header, angles in [("angle\n", np.arange(7) * 10 + 0.5), ("angle,exposure\n", np.arange(7) * 10)]:
        batch = next(opened(frames, angles=written(tmp_path / "t", header + text)).batches(0, 7))
        np.testing.assert_allclose(batch.rotations[:, 0, 2], np.sin(np.radians(angles)), atol=1e-12)


def shot_table(rows):
    lines = [
        ",".join(map(str, [shot, *x.QUATERNIONS[shot], shot + 1, weight, 0.5, "A"])) for shot, weight in rows
    ]
    return "\n".join(["shot,w,x,y,z,scale,weight,background,half", *lines]) + "\n"


def test_a_runs_table_of_shots_is_read_back_with_its_scales_less_the_shots_it_rejected(frames, tmp_path):
    text = shot_table([(5, 1), (0, 0.7), (2, 1), (3, 0)]) + "1,,,,,,0,,\n"
    shots = opened(frames, orientations=written(tmp_path / "shots.csv", text))
    assert_is_the_experiment(shots, [0, 2, 5])
    np.testing.assert_allclose(next(shots.batches(0, 3)).scales, np.array([1, 3, 6]) * 0.3)
    assert "Left out 4 shots" in " ".join(shots.notes)
    for row, words in [("7,1,0,0,0,1,1,0,A", "row for shot 7"), ("5,1,0,0,0,1,1,0,A", "a repeat")]:
        assert words in refusal(frames, orientations=written(tmp_path / "shots.csv", text + row))


RUN_FILE = 'size = "60nm"\n[data]\naxis = [0, -1, 0]\nmask = "Mask.npy"\n'


@pytest.mark.parametrize(
    "text",
    [
        "Lysozyme, second try\n\n" + RUN_FILE,
        f"```toml\n{RUN_FILE}```\n",
        RUN_FILE.replace("size", "Size").replace("data", "DATA"),
        RUN_FILE.replace(' "', "\u00a0“").replace('"', "”").replace("-", "−"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_run_file_as_editors_save_it_equals_the_clean_one(tmp_path, text, encoding):
    tree = read_toml(str(written(tmp_path / "run.toml", text, encoding)))
    assert tree == {"size": "60nm", "data": {"axis": [0, -1, 0], "mask": "Mask.npy"}}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("seed: 3", "'seed: 3'"),
        ("seed 3", "'seed 3'"),
        ("seed = 1,5", "'seed = 1,5'"),
        ("SIZE = 3", "size twice"),
    ],
)
def test_a_faulty_line_of_a_run_file_is_quoted(tmp_path, line, words):
    with pytest.raises(InputError, match=words):
        read_toml(str(written(tmp_path / "run.toml", f"{line}\n{RUN_FILE}")))


@pytest.mark.parametrize("form", ["matrices", "direction cosines", "Euler angles", "CXI", "a series"])
def test_the_order_of_quaternions_leaves_other_forms_of_rotation_alone(tmp_path, form):
    settings = {}
    if form == "a series":
        settings = {"angles": list(range(10, 80, 10))}
    elif form == "Euler angles":
        angles = x.TURNS.as_euler("ZYZ", degrees=True)
        settings = {"orientations": saved(tmp_path / "t.npy", angles), "euler": "ZYZ"}
    elif form != "CXI":
        settings = {"orientations": written(tmp_path / "t", SAVED[form])}
    path = x.write_cxi(tmp_path / "a.cxi")
    shots = opened(path, quaternion_order="xyzw", **settings)
    np.testing.assert_array_equal(x.readings(shots)[0], x.readings(opened(path, **settings))[0])
    assert "data.quaternion_order is not used" in " ".join(shots.notes)


def test_the_order_of_quaternions_holds_for_those_in_a_data_file(tmp_path):
    path = x.write_skopi(tmp_path / "a.h5", {"orientations": x.TURNS.as_quat()})
    shots = opened(path, quaternion_order="xyzw")
    np.testing.assert_allclose(x.readings(shots)[0], x.SAMPLED, atol=1e-9)
    assert "quaternion_order" not in " ".join(shots.notes)


@pytest.mark.parametrize(
    "table", [lines(x.TURNS.as_quat()), SAVED["matrices"], SAVED["a header in a comment"]]
)
def test_the_order_of_quaternions_holds_for_a_table_of_rotations_only_if_it_is_open(frames, tmp_path, table):
    indices = written(tmp_path / "indices", "".join(f"{shot}\n" for shot in range(7)))
    settings = {"orientations": indices, "rotation_table": written(tmp_path / "table", table)}
    assert_is_the_experiment(opened(frames, quaternion_order="xyzw", **settings))


def numbered(path, numbers, shots):
    return written(path, "shot w x y z\n" + lines(np.c_[numbers, x.QUATERNIONS[shots]]))


@pytest.mark.parametrize("listed", [[0, 2, 3, 6], [3, 4, 5]])
def test_rows_whose_shot_numbers_have_gaps_go_to_those_shots(frames, tmp_path, listed):
    table = numbered(tmp_path / "t", listed, listed)
    assert_is_the_experiment(opened(frames, orientations=table), listed)
    assert_is_the_experiment(opened(frames, orientations=table, shots="0:4"), [n for n in listed if n < 4])


def test_angles_whose_frame_numbers_have_gaps_go_to_those_frames(frames, tmp_path):
    shots = opened(frames, angles=written(tmp_path / "t", "frame angle\n0 10\n2 30\n5 60\n"))
    assert shots.numbers.tolist() == [0, 2, 5]
    np.testing.assert_allclose(next(shots.batches(0, 3)).rotations[:, 0, 2], np.sin(np.radians([10, 30, 60])))


def test_shot_numbers_beyond_the_inputs_are_labels_and_need_a_row_for_each_shot(frames, tmp_path):
    events = 100 + 3 * np.arange(7)
    assert_is_the_experiment(opened(frames, orientations=numbered(tmp_path / "t", events, slice(7))))
    message = refusal(frames, orientations=numbered(tmp_path / "t", events[:5], slice(5)))
    assert "100 to 112" in message
    assert "data.shots" not in message
