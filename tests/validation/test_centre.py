import pytest

from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.parallel.team import Team
from speden_hpc.run.job import solve
from speden_hpc.run.runfile import load_settings
from speden_hpc.settings.data import DataSettings
from speden_hpc.validation.causes.centre import centre_checks
from tests.support import patterns
from tests.support.problems import BRIEF

MIDDLE = (patterns.SIDE - 1) / 2
SHANNON_PIXEL = patterns.SIDE / patterns.SIZE


def about(rows, columns):
    pattern = patterns.counted(patterns.intensity())
    return shots_from_arrays(pattern, options=DataSettings(centre=(MIDDLE + rows, MIDDLE + columns)))


def test_the_true_centre_is_not_questioned():
    shots = about(0, 0)
    assert not centre_checks(shots, patterns.SIZE)
    assert not any("Friedel" in note for note in shots.notes)


@pytest.mark.parametrize(("rows", "columns", "pixels", "passed"), [(3, -4, 5, False), (0, 1, 1, True)])
def test_a_wrong_centre_is_measured_in_shannon_pixels(rows, columns, pixels, passed):
    shots = about(rows, columns)
    (check,) = centre_checks(shots, patterns.SIZE)
    assert check.value == pytest.approx(pixels / SHANNON_PIXEL)
    assert check.passed == passed
    assert "data.centre was used, but Friedel symmetry gives (63.5, 63.5)." in shots.notes


def test_a_run_about_a_wrong_centre_names_it_first():
    settings = load_settings([], {"size": patterns.SIZE, "resolution": 2.5, "search.prior": "atoms"} | BRIEF)
    summary = solve(Team(), settings, about(3, -4), quiet=True).summary
    assert summary["verdict"] == "unreliable"
    assert summary["warnings"][0].startswith("The beam's centre is wrong")
