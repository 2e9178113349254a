import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

from speden_hpc.report.figures import BLUE, Axis, Chart, Series
from speden_hpc.report.plotter import plotting

pytestmark = pytest.mark.filterwarnings("error")

LINE = Chart(Axis("x"), Axis("y", (0,)), [Series("", np.arange(3.0), np.arange(3.0))])
FALL = Chart(Axis("x"), Axis("y", kind="log"), [Series("", np.arange(3.0), np.array([1e3, 10, 1]))])


def drawn(*charts):
    """The last of some charts that one plotter drew."""
    with plotting() as plotter:
        return [plotter.svg(chart) for chart in charts][-1]


def points(path):
    return np.array(re.findall(r"[ML] (\S+) (\S+)", path.get("d")), float)


def ticks(svg, axis):
    """The place of each label's grid line."""
    groups = [g for g in svg.iterfind(".//{*}g[@id]") if g.get("id").startswith(f"{axis}tick")]
    return {g.find(".//{*}text").text: points(g.find(".//{*}path"))[0, "xy".index(axis)] for g in groups}


def curve(svg):
    return next(path for path in svg.iterfind(".//{*}path") if BLUE in path.get("style", ""))


def test_a_curve_meets_its_ticks_and_breaks_where_nothing_was_measured():
    series = Series("", np.array([0, 0.1, 0.2, 0.25]), np.array([0, np.nan, 0.4, 1]))
    svg = ElementTree.fromstring(drawn(Chart(Axis("x", kind="inverse"), Axis("y"), [series])))
    assert re.findall("[ML]", curve(svg).get("d")) == ["M", "M", "L"]
    assert points(curve(svg))[1] == pytest.approx((ticks(svg, "x")["5"], ticks(svg, "y")["0.4"]))
    (dot,) = svg.iterfind(".//{*}use")
    assert float(dot.get("y")) == pytest.approx(ticks(svg, "y")["0"])


def test_a_log_axis_spaces_the_powers_of_ten_evenly():
    svg = ElementTree.fromstring(drawn(FALL))
    heights = ticks(svg, "y")
    assert list(heights) == ["1", "10", "100", "1,000"]
    assert np.ptp(np.diff(list(heights.values()))) < 1e-3
    assert points(curve(svg))[:, 1] == pytest.approx([heights[label] for label in ("1,000", "10", "1")])


def test_a_resolution_axis_ends_at_the_plain_length_just_beyond_its_data():
    chart = Chart(Axis("x", (0, 1 / 5.003), "inverse"), Axis("y"), [])
    assert list(ticks(ElementTree.fromstring(drawn(chart)), "x"))[-1] == "5"


def test_close_ticks_have_different_labels():
    chart = Chart(Axis("x"), Axis("y"), [Series("", np.arange(2.0), np.array([123456.1, 123456.5]))])
    assert {"123,456.1", "123,456.5"} <= set(ticks(ElementTree.fromstring(drawn(chart)), "y"))


@pytest.mark.parametrize(("first", "second"), [(LINE, FALL), (FALL, LINE)])
def test_a_chart_keeps_nothing_of_the_one_before(first, second):
    assert drawn(first, second) == drawn(second)


def test_a_label_is_neither_mathematics_nor_markup():
    label = r"$\nosuch_1$ <b> & $5"
    svg = ElementTree.fromstring(drawn(Chart(Axis(label), Axis("y"), LINE.series)))
    assert label in [text.text for text in svg.iterfind(".//{*}text")]


def test_a_users_matplotlib_settings_are_neither_used_nor_changed():
    expected = drawn(LINE)
    with matplotlib.rc_context({"text.usetex": True, "xtick.labelsize": 30, "svg.fonttype": "path"}):
        assert drawn(LINE) == expected
        assert matplotlib.rcParams["text.usetex"]
        assert matplotlib.rcParams["svg.fonttype"] == "path"


def test_libraries_load_late_and_quietly_with_no_home_and_an_unknown_backend(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "matplotlibrc").write_text("no.such.key: 1\n")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "MPL"))}
    environment |= {
        "HOME": str(tmp_path / "file" / "home"),  # not even root can make this folder
        "MATPLOTLIBRC": str(tmp_path),
        "MPLBACKEND": "not_installed",
    }
    script = """
import sys
import speden_hpc.report.inspect_report, speden_hpc.report.run_report
assert not {"matplotlib", "jinja2", "PIL", "scipy", "numba", "h5py", "pydantic"} & set(sys.modules)
from speden_hpc.report.figures import Axis, Chart
from speden_hpc.report.plotter import plotting
with plotting() as plotter:
    assert b"nothing to show" in plotter.svg(Chart(Axis("x"), Axis("y"), []))
assert "matplotlib.pyplot" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
