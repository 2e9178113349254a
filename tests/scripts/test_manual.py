"""The manual's commands do what its pages say."""

import re

import pytest

from scripts import commands_page, tutorials
from tests.support.commands import speden


def mean_fsc(text):
    return float(re.search(r"mean FSC +([\d.]+)", text)[1])


@pytest.mark.parametrize("page", tutorials.PAGES, ids=lambda page: page.stem)
def test_a_tutorials_commands_give_the_verdict_and_the_score_that_it_shows(page, tmp_path):
    printed = ""
    for words in tutorials.commands(page):
        done = speden(*words, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        printed += done.stdout
    shown = "".join(tutorials.blocks(page, "text"))
    assert re.search(r"(The map|class-1) is RELIABLE.*", shown)[0] in printed
    assert mean_fsc(printed) == pytest.approx(mean_fsc(shown), abs=0.02)


def test_the_list_of_commands_is_up_to_date():
    assert commands_page.PAGE.read_text(encoding="utf-8") == commands_page.page(), "run `make settings-page`"
