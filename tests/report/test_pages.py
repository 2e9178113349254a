import base64
import os
import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from speden_hpc.base.view import View
from speden_hpc.report.figures import BLUE
from speden_hpc.report.inspect_report import render_inspection
from speden_hpc.report.run_report import render_report
from speden_hpc.report.slices import EMPTY, MISSING
from speden_hpc.report.wording import number
from speden_hpc.validation.evidence import (
    Check,
    Cycle,
    OrientationEvidence,
    Shells,
    ShotEvidence,
    ShotFit,
    Spread,
    Start,
    Trial,
)
from tests.support.findings import full_findings, plain_findings, wedge

pytestmark = pytest.mark.filterwarnings("error")

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = "</title></pre><script>document.title='x'</script> & \"quoted\" {{ 1 + 1 }} $x^$"


def report(findings, text="run"):
    return render_report(
        findings, title=text, facts={text: text}, stages=[(text, 1.5, 3 << 20)], settings_toml=text
    )


@pytest.fixture(scope="module")
def full_page():
    return report(full_findings())


def tree(page):
    return ElementTree.fromstring(page)


def text_of(page):
    return " ".join(tree(page).find("body").itertext())


def charts_of(page):
    return [base64.b64decode(code).decode() for code in re.findall(r'svg\+xml;base64,([^"]*)', page)]


def figure_titled(page, word):
    return next(figure for figure in tree(page).iter("figure") if word in figure.find("h3").text)


def test_the_verdict_comes_first_with_failures_and_their_advice(full_page):
    verdict = tree(full_page).find("body/main/section")
    text = " ".join(verdict.itertext()).strip()
    assert text.startswith("This map is unreliable")
    assert text.index("R is 0.41") < text.index("correlate at 0.97") < text.index("Add shots.")
    assert "Add starts." not in text


def test_every_figure_has_a_sentence_and_nothing_comes_from_outside(full_page):
    figures = list(tree(full_page).iter("figure"))
    assert len(figures) == 23
    assert all(figure.find("figcaption").text.endswith(".") for figure in figures)
    sources = set(re.findall(r'(?:href|src)="([^,"]*)', full_page))
    assert sources == {"data:image/png;base64", "data:image/svg+xml;base64"}
    assert "url(" not in full_page


def test_the_half_set_note_is_beside_its_curve_and_the_readers_notes_are_listed(full_page):
    findings = full_findings()
    fsc = figure_titled(full_page, "FSC")
    assert fsc.find("p").text == findings.half_set_note
    assert fsc.find(".//img").get("alt").startswith("FSC against")
    assert tuple(item.text for item in figure_titled(full_page, "assumed").iter("li")) == findings.notes


def test_a_half_set_fsc_of_zeros_is_drawn():
    findings = plain_findings()
    zeros = replace(findings.shells, fsc=np.zeros_like(findings.shells.s))
    assert BLUE in charts_of(report(replace(findings, shells=zeros)))[0]


def test_a_run_with_nothing_optional_says_what_was_not_measured():
    blank = np.full(4, np.nan)
    findings = replace(
        plain_findings(),
        verdict="reliable",
        checks=(),
        unit="pixel",
        r_free=None,
        free_likelihood=None,
        shells=Shells(np.arange(4.0), blank, blank, blank, None, None, None),
        starts=(),
        trials=(),
        convergence=(),
        scales=None,
        sections=(),
        projections=(),
        coverage=(),
        shot_fits=(),
        warnings=(),
    )
    page = render_report(findings, title="t", facts={}, stages=(), settings_toml="")
    headings = [heading.text for heading in tree(page).iter("h2")]
    assert headings == ["This map is reliable", "Is the map reproducible?"]
    text = text_of(page)
    assert text.count("Not measured") == 2
    assert "resolution of 5 px" in text
    assert "No data were set aside" in text


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, -1.0, 1e30])
def test_degenerate_numbers_never_reach_the_page(value):
    curve = np.full(1, value)
    image = np.full((3, 1), value)
    views = (View("flat", image, 1.0, ("x", "y")),)
    findings = replace(
        plain_findings(),
        resolution=value,
        r_work=value,
        r_free=value,
        free_likelihood=value,
        shells=Shells(np.ones(1), *[curve] * 6),
        starts=(Start(value, value, True),),
        trials=(Trial(value, value, (value,), (), True),),
        convergence=(value,) * 3,
        scales=np.full(500, value),
        sections=views,
        projections=views,
        coverage=views,
        shot_fits=(ShotFit(0, image, image),),
        shots=ShotEvidence(
            spreads=(Spread("weight", "", curve),),
            background=image,
            background_share=value,
            cycles=(Cycle("", value, True), Cycle("sizes", value, False)),
        ),
        orientation=OrientationEvidence(np.full((2, 3), value), value, (value,)),
    )
    page = report(findings)
    assert tree(page).tag == "html"
    for text in (re.sub(r'base64,[^"]*', "", page), *charts_of(page)):
        assert not re.search(r"(?<![a-z])(nan|inf)(?![a-z])", text)


def test_users_text_stays_text():
    view = View(MARKUP, np.ones((2, 2)), 1.0, (MARKUP, MARKUP))
    findings = replace(
        plain_findings(),
        checks=(Check(MARKUP, False, MARKUP, MARKUP),),
        held_out=MARKUP,
        resolution_criterion=MARKUP,
        warnings=(MARKUP,),
        sections=(view,),
        notes=(MARKUP,),
        half_set_note=MARKUP,
        shots=ShotEvidence(fitted=(MARKUP,), cycles=(Cycle(MARKUP, 1, True),) * 2),
    )
    inspection = render_inspection(title=MARKUP, facts={MARKUP: MARKUP}, warnings=[MARKUP], views=[view])
    for page, places in ((report(findings, MARKUP), 18), (inspection, 7)):
        assert "<script" not in page
        assert text_of(page).count(MARKUP) == places


def test_a_file_name_that_is_not_utf8_can_be_written():
    page = render_inspection(title="caf\udce9.cxi", facts={}, warnings=(), views=())
    assert b"<h1>caf?.cxi</h1>" in page.encode()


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


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
@pytest.mark.parametrize("width", [390, 1100])
def test_chromium_shows_the_verdict_the_wedge_and_the_curves_within_the_screen(tmp_path, width):
    findings = replace(plain_findings(), sections=(), projections=(), shot_fits=())
    (tmp_path / "page.html").write_text(report(findings, MARKUP), encoding="utf-8")
    # A window cannot be as narrow as a phone, but a frame can.
    frame = f'<body style="margin:0"><iframe src="page.html" style="border:0;width:{width}px;height:9000px">'
    (tmp_path / "frame.html").write_text(frame)
    flags = "headless disable-gpu disable-background-networking disable-component-update hide-scrollbars"
    flags += " screenshot=screen.png window-size=1100,9000 force-device-scale-factor=0.5"
    flags += " no-sandbox" * (os.geteuid() == 0)
    command = [CHROMIUM, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    command.append((tmp_path / "frame.html").as_uri())
    subprocess.run(command, capture_output=True, timeout=200, check=True, cwd=tmp_path)
    screen = np.asarray(Image.open(tmp_path / "screen.png").convert("RGB"))[:, : width // 2]

    def area(colour, part=screen):
        return (part == colour).all(-1).sum()

    assert area((0xFD, 0xF0, 0xEE), screen[:250]) > 0.2 * screen[:250, :, 0].size
    empty_to_grey = (wedge() == 0).sum() / (3 * np.isnan(wedge()).sum())
    assert area(EMPTY) / area(MISSING) == pytest.approx(empty_to_grey, rel=0.1)
    assert area(tuple(bytes.fromhex(BLUE[1:]))) > 500  # far more than the legends' keys
    assert (screen[:, -2:] == 255).all()


def test_the_report_says_how_far_the_half_sets_shared_their_orientations():
    findings = full_findings()
    findings = replace(findings, orientation=replace(findings.orientation, joint_resolution=12.5))
    assert "Out to 12.5 Å the half sets were oriented against one intensity" in report(findings)
