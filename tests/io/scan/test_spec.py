import numpy as np
import pytest
import tifffile

from speden_hpc import InputError
from speden_hpc.io.scan.motors import read_fio
from speden_hpc.io.scan.spec import is_spec, read_spec
from tests.support import scans as x

HEAD = "#F a\n#E 1\n#D today\n#O0 Chi  Delta  Two Theta\n"


def scan(number, positions="1 2 3", names="", labels="Theta  Ion chamber"):
    return f"\n#S {number}  ascan\n{names}#P0 {positions}\n#L {labels}\n4 7\n5 8\n"


def read(tmp_path, text, number=7, repeat=None, encoding="utf-8"):
    (tmp_path / "a").write_bytes(text.encode(encoding))
    return read_spec(str(tmp_path / "a"), number, repeat, [], 2)


def test_a_number_that_recurs_must_be_told_apart(tmp_path):
    text = HEAD + scan(7) + "\n#E 2\n#O0 Delta  Chi\n" + scan(7, "30 40")
    with pytest.raises(InputError, match="2 scans with the number 7"):
        read(tmp_path, text)
    assert [read(tmp_path, text, repeat=k).column("Delta", "")[0] for k in (1, 2)] == [2, 30]


def test_a_scans_own_names_of_the_motors_hold(tmp_path):
    text = "#F a\n#E 1\n" + scan(6, "1 2", "#O0 Chi  Delta\n") + scan(7, "5 6 9", "#O0 Mu  Chi  Delta\n")
    assert [read(tmp_path, text, k).column("Delta", "")[0] for k in (6, 7)] == [2, 9]


def test_positions_that_do_not_match_their_names_are_not_used(tmp_path):
    with pytest.raises(InputError, match="no numbers for a motor or counter 'Delta'"):
        read(tmp_path, HEAD + scan(7, "2 3")).column("Delta", "")


def test_labels_may_be_parted_by_single_spaces_and_the_first_of_two_alike_is_the_motor(tmp_path):
    assert read(tmp_path, HEAD + scan(7, labels="th mon")).column("mon", "").tolist() == [7, 8]
    assert read(tmp_path, HEAD + scan(7, labels="th  th")).column("th", "").tolist() == [4, 5]


@pytest.mark.parametrize(("old", "new"), [("\n", "\r"), ("\n", "\r\n"), (" ", "\u00a0"), ("  ", "\t")])
def test_other_line_ends_and_spaces_change_nothing(tmp_path, old, new):
    text = (HEAD + scan(7)).replace(old, new)
    motors = read(tmp_path, text)
    assert is_spec(text)
    assert [motors.column(name, "").tolist() for name in ("Two Theta", "Ion chamber")] == [[3, 3], [7, 8]]


def test_a_fio_file_that_was_cut_in_a_line_has_one_point_fewer(tmp_path):
    (tmp_path / "a").write_text("%p\nom = 1\n%d\n Col 1 om DOUBLE\n Col 2 ion chamber DOUBLE\n 4 7\n 5 8\n 6")
    assert read_fio(str(tmp_path / "a"), 2).column("ion chamber", "").tolist() == [7, 8]
    with pytest.raises(InputError, match="has 2 points, but there are 3 frames"):
        read_fio(str(tmp_path / "a"), 3)


def test_frames_whose_numbers_skip_are_not_taken_at_even_steps(tmp_path):
    for number, frame in enumerate(x.counts()):
        tifffile.imwrite(tmp_path / f"frame_{number:03}.tif", frame)
    (tmp_path / "frame_012.tif").unlink()
    paths = sorted(tmp_path.glob("*.tif"))
    with pytest.raises(InputError, match=r"skip from .*frame_011.tif to .*frame_013.tif"):
        x.opened(*paths, scan__step=0.014, **x.GEOMETRY)
    shots = x.opened(*paths, data__angles=np.delete(x.ANGLES, 12).tolist(), **x.GEOMETRY)
    np.testing.assert_allclose(
        x.gathered(shots)[1] + shots.bragg_vector, np.delete(x.vectors(), 12, 0), atol=1e-8
    )
