import base64
import re
import shutil
import struct
import subprocess
import sys
import zlib
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from speden_hpc.base.view import View
from speden_hpc.report.charts import Axis, Series, chart
from speden_hpc.report.inspect_report import render_inspection
from speden_hpc.report.markup import number
from speden_hpc.report.run_report import render_report
from speden_hpc.report.slices import EMPTY, MISSING, coverage_pictures, density_pictures, reduced
from speden_hpc.validation.evidence import Check, Shells, ShotFit, Start, Trial
from tests.support.findings import full_findings, wedge

pytestmark = pytest.mark.filterwarnings("error")

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = "</title></pre><script>document.title='x'</script> & \"quoted\""


def report(findings, text="run"):
    return render_report(
        findings, title=text, facts={text: text}, stages=[(text, 1.5, 3 << 20)], settings_toml=text
    )


def tree(page):
    return ElementTree.fromstring(re.sub(r"<meta [^>]*>|<!DOCTYPE html>\n", "", page))


def text_of(page):
    return " ".join(tree(page).find("body").itertext())


def decoded(content):
    """The colours of an 8-bit PNG, indexed or not, with any row filters."""
    parts, at = {}, 8
    while at < len(content):
        length, name = struct.unpack_from(">I4s", content, at)
        parts[name] = parts.get(name, b"") + content[at + 8 : at + 8 + length]
        at += 12 + length
    width, height, _, kind = struct.unpack_from(">IIBB", parts[b"IHDR"])
    step = {2: 3, 3: 1, 6: 4}[kind]
    stored = np.frombuffer(zlib.decompress(parts[b"IDAT"]), np.uint8).reshape(height, -1).tolist()
    rows = [[0] * (step * (width + 1))]
    for method, *values in stored:
        above, row = rows[-1], [0] * step
        for i, value in enumerate(values):
            a, b, c = row[i], above[i + step], above[i]
            paeth = min(a, b, c, key=lambda v: abs(a + b - c - v)) if method == 4 else 0
            row.append((value + (0, a, b, (a + b) // 2, paeth)[method]) % 256)
        rows.append(row)
    pixels = np.array(rows)[1:, step:].reshape(height, width, step)
    return (
        np.frombuffer(parts[b"PLTE"], np.uint8).reshape(-1, 3)[pixels[..., 0]]
        if kind == 3
        else pixels[..., :3]
    )


def first_image(svg):
    return decoded(base64.b64decode(next(tree(svg).iter("image")).get("href").partition(",")[2]))


def chromium(folder, page, *flags):
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    (folder / "page.html").write_text(page, encoding="utf-8")
    command = [
        CHROMIUM, "--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking",
        "--hide-scrollbars", f"--user-data-dir={folder / 'profile'}", *flags, (folder / "page.html").as_uri(),
    ]  # fmt: skip
    return subprocess.run(command, capture_output=True, text=True, timeout=200, check=True, cwd=folder).stdout


def test_the_verdict_comes_first_with_failures_and_their_advice():
    verdict = tree(report(full_findings())).find("body/main/section")
    text = " ".join(verdict.itertext())
    assert text.startswith("This map is unreliable")
    assert text.index("R is 0.41") < text.index("correlate at 0.97") < text.index("Add shots.")
    assert "Add starts." not in text


def test_every_figure_has_a_sentence_and_nothing_comes_from_outside():
    page = report(full_findings())
    figures = list(tree(page).iter("figure"))
    assert len(figures) == 15
    assert all(figure.find("figcaption").text.endswith(".") for figure in figures)
    assert set(re.findall(r'(?:href|src)="([^,"]*)', page)) == {"data:image/png;base64"}
    assert "url(" not in page


def test_a_run_with_nothing_optional_says_what_was_not_measured():
    blank = np.full(4, np.nan)
    findings = replace(
        full_findings(), verdict="reliable", checks=(), unit="pixel", r_free=None, free_likelihood=None,
        shells=Shells(np.arange(4.0), blank, blank, blank, None, None, None), starts=(), trials=(),
        convergence=(), scales=None, sections=(), projections=(), coverage=(), shot_fits=(), warnings=(),
    )  # fmt: skip
    text = text_of(render_report(findings, title="t", facts={}, stages=(), settings_toml=""))
    assert text.count("Not measured") == 2
    assert "details of 5 px" in text
    assert "No data were held out" in text


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, -1.0, 1e30])
def test_degenerate_numbers_never_reach_the_page(value):
    curve, image = np.full(1, value), np.full((3, 1), value)
    views = (View("flat", image, 1.0, ("x", "y")),)
    findings = replace(
        full_findings(), resolution=value, r_work=value, r_free=value, free_likelihood=value,
        shells=Shells(np.ones(1), *[curve] * 6), starts=(Start(value, value, True),),
        trials=(Trial(value, value, (value,), (), True),), convergence=(value,) * 3,
        scales=np.full(500, value),
        sections=views, projections=views, coverage=views, shot_fits=(ShotFit(0, image, image),),
    )  # fmt: skip
    page = re.sub(r'base64,[^"]*', "", report(findings))
    assert tree(page).tag == "html"
    assert not re.search(r"(?<![a-z])(nan|inf)(?![a-z])", page)


def test_users_text_stays_text():
    view = View(MARKUP, np.ones((2, 2)), 1.0, (MARKUP, MARKUP))
    findings = replace(
        full_findings(), checks=(Check(MARKUP, False, MARKUP, MARKUP),), held_out=MARKUP,
        resolution_criterion=MARKUP, warnings=(MARKUP,), sections=(view,),
    )  # fmt: skip
    inspection = render_inspection(title=MARKUP, facts={MARKUP: MARKUP}, warnings=[MARKUP], views=[view])
    for page, places in ((report(findings, MARKUP), 14), (inspection, 7)):
        assert "<script" not in page
        assert text_of(page).count(MARKUP) == places


def test_a_file_name_that_is_not_utf8_can_be_written():
    assert b"<h1>caf?.cxi</h1>" in report(full_findings(), "caf\udce9.cxi").encode()


def test_a_missing_wedge_is_red_and_what_lies_beyond_the_data_is_grey():
    counts = wedge()
    colours = first_image(coverage_pictures([View("", counts, 1.0, ("sx", "sz"))], "Å")[0])[::-1]
    np.testing.assert_array_equal((colours == EMPTY).all(-1), counts == 0)
    np.testing.assert_array_equal((colours == MISSING).all(-1), np.isnan(counts))


def test_row_zero_is_at_the_bottom_and_the_scale_bar_is_true():
    image = np.zeros((10, 30))
    image[0, 29] = 1
    svg = density_pictures([View("", image, 2.5, ("x", "y"))], "Å")[0]
    assert first_image(svg).sum(-1).argmax() == 9 * 30 + 29
    drawn, bar = (float(next(tree(svg).iter(name)).get("width")) for name in ("image", "rect"))
    assert ">20 Å<" in svg
    assert bar / drawn == pytest.approx(20 / 75, abs=1e-3)


def test_a_large_frame_is_averaged_over_its_known_pixels():
    image = np.random.default_rng(0).random((1000, 6))
    image[0, 0] = np.nan
    small = reduced(View("", image, 1.5, ("", "")))
    np.testing.assert_allclose(small.image, np.nanmean(image.reshape(500, 2, 3, 2), (1, 3)))
    assert small.pixel == 3


def test_a_curve_meets_its_ticks_and_breaks_where_nothing_was_measured():
    series = Series("", np.array([0, 0.1, 0.2, 0.25]), np.array([0, np.nan, 0.4, 1]))
    svg = tree(chart(Axis("x", kind="inverse"), Axis("y"), [series]))
    labels = {text.text: (float(text.get("x")), float(text.get("y"))) for text in svg.iter("text")}
    path = svg.findall("path")[-1].get("d")
    assert re.findall("[ML]", path) == ["M", "M", "L"]
    x, y = map(float, re.findall(r"[ML]([\d.]+) ([\d.]+)", path)[1])
    assert (x, y + 4) == pytest.approx((labels["5"][0], labels["0.4"][1]), abs=0.1)


def test_numbers_are_short():
    shown = [number(value) for value in (0.12345, -2.5e-7, 12345.6, 1e6, -0.0, None, np.nan)]
    assert shown == ["0.123", "−2.5e−7", "12,300", "1e6", "0", "–", "–"]


def test_inspection_explains_each_kind_of_view():
    views = [
        View("Mean frame", np.arange(12.0).reshape(3, 4), 1.0, ("column", "row")),
        View("Mask", np.eye(3, dtype=bool), 1.0, ("column", "row")),
        View("sy = 0", wedge(), 0.01, ("sx", "sz")),
    ]
    page = render_inspection(title="t", facts={"Shots": "7"}, warnings=(), views=views)
    titles = [heading.text for heading in tree(page).iter("h3")]
    assert titles == ["What did the detector see?", "Which pixels are used?", "Where the data lie"]
    assert "Warnings" not in text_of(page)


def test_the_pages_load_nothing_heavy():
    script = "import sys, speden_hpc.report.run_report, speden_hpc.report.inspect_report; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert not {"scipy", "matplotlib", "numba", "h5py", "pydantic"} & set(loaded.stdout.split())


def test_chromium_keeps_users_text_as_text(tmp_path):
    dom = chromium(tmp_path, report(full_findings(), MARKUP), "--dump-dom")
    assert "<script" not in dom
    assert dom.count("<figure") == 15
    assert "<title>&lt;/title&gt;" in dom


def test_chromium_shows_the_verdict_at_the_top_and_draws_the_wedge(tmp_path):
    findings = replace(full_findings(), sections=(), projections=(), shot_fits=())
    chromium(
        tmp_path,
        report(findings),
        "--screenshot=page.png",
        "--window-size=1100,2400",
        "--force-device-scale-factor=0.5",
    )
    screen = decoded((tmp_path / "page.png").read_bytes())
    assert (screen[:150] == (0xFD, 0xF0, 0xEE)).all(-1).mean() > 0.3
    red, grey = ((screen == colour).all(-1).sum() for colour in (EMPTY, MISSING))
    assert red / grey == pytest.approx((wedge() == 0).sum() / (3 * np.isnan(wedge()).sum()), rel=0.1)
