import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from tests.support.recorded import GOOD, MIDDLE, SIDE, opened, vectors, write_run

COUNTS = np.random.default_rng(0).poisson(1.0, (6, SIDE, SIDE))


@pytest.fixture
def runs(tmp_path):
    return [
        write_run(tmp_path / f"run{k}.cxi", COUNTS, [f"{900 + 10 * k + n}" for n in range(6)]) for k in (0, 1)
    ]


@pytest.mark.parametrize(
    "text",
    [
        "1\n4\n8\n",
        "\ufeff# chosen\r\n8\r\n\r\n1 # the best\r\n4\r\n4",
        "1, 4, 8",
        "8 1\t4",
        "1.000000000000000000e+00\n4.0\n+8\n",
        "901\n904\n912\n",
        "run0.cxi //1\nrun0.cxi //4\nrun1.cxi //2\n",
        "weight,Shot\n0.5,1\n1,4\n1,8\n",
        '"event";"delay"\n"901";0,5\n"904";1\n"912";2\n',
    ],
)
def test_shots_are_chosen_by_a_file(runs, tmp_path, text):
    (tmp_path / "list").write_bytes(text.encode())
    shots = opened(*runs, **{"data.shots": tmp_path / "list"})[0]
    assert shots.numbers.tolist() == [1, 4, 8]
    assert str(tmp_path / "list") in shots.files


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "lists no shot"),
        ("1\n12\n", "line 2: '12'"),
        ("901\n4\n", "line 2: '4'"),
        ("1.5\n", "line 1"),
        ("run0.cxi //6", "line 1"),
    ],
)
def test_a_faulty_list_names_its_line(runs, tmp_path, text, cause):
    (tmp_path / "list").write_text(text)
    with pytest.raises(InputError, match=cause):
        opened(*runs, **{"data.shots": tmp_path / "list"})


def test_one_file_has_its_own_centre_mask_and_background(runs, tmp_path):
    mask = np.zeros((SIDE, SIDE), bool)
    mask[3] = True
    np.save(tmp_path / "mask.npy", mask)
    own = {"name": "run1*", "centre": [21, 18], "mask": str(tmp_path / "mask.npy"), "background": 0.25}
    first, second = (batch.detector for batch in opened(*runs, **{"data.by_file": [own]})[0].batches(0, 12))
    assert first.vectors == pytest.approx(vectors())
    assert second.vectors == pytest.approx(vectors((21, 18)))
    assert (first.good.tolist(), second.good.tolist()) == (
        GOOD.ravel().tolist(),
        (GOOD & ~mask).ravel().tolist(),
    )
    assert first.background is None
    assert set(second.background[second.good]) == {0.25}
    with pytest.raises(InputError, match=r"run7\.cxi, which is none"):
        opened(*runs, **{"data.by_file": [{"name": "run7.cxi", "gain": 2}]})


def test_the_centre_moves_all_panels_of_a_geometry_file(runs, tmp_path):
    lines = [
        "wavelength = 1e-10",
        "clen = 0.01",
        "res = 10000",
        "data = /entry_1/data_1/data",
        "dim0 = %",
        "dim1 = ss",
        "dim2 = fs",
    ]
    for k in (0, 1):
        panel = {
            "min_fs": 0,
            "max_fs": SIDE - 1,
            "min_ss": 20 * k,
            "max_ss": 20 * k + 19,
            "fs": "-x",
            "ss": "-y",
        }
        panel |= {"corner_x": MIDDLE + 0.5, "corner_y": MIDDLE + 0.5 - 20 * k}
        lines += [f"p{k}/{key} = {value}" for key, value in panel.items()]
    (tmp_path / "two.geom").write_text("\n".join(lines))
    shots = opened(runs[0], **{"data.detector": tmp_path / "two.geom", "data.centre": [2, -1]})[0]
    assert shots.detector.vectors == pytest.approx(vectors((MIDDLE + 1, MIDDLE - 2)))
