from dataclasses import replace

import numpy as np
import pytest

from speden_hpc.report.shots import shot_figures
from speden_hpc.validation.evidence import ShotEvidence, Spread
from tests.support.findings import full_findings, plain_findings


def figures_of(findings):
    return {figure.title: figure for figure in shot_figures(findings) if figure}


def test_a_cycle_gains_over_the_last_one_that_was_kept():
    kept, discarded = figures_of(full_findings())["What did each cycle gain?"].chart.series
    assert (kept.x.tolist(), discarded.x.tolist()) == ([1, 3], [2])
    assert [*kept.y, *discarded.y] == pytest.approx([1.5 - 1.2, 1.2 - 1.1, 1.2 - 1.25])


def test_a_histogram_shows_the_bulk_of_the_shots_despite_an_outlier():
    values = np.append(np.linspace(0, 10, 10_001), [1e9, np.nan])
    shots = ShotEvidence(spreads=(Spread("beam shift", "pixels", values),))
    figure = figures_of(replace(plain_findings(), shots=shots))["The beam shift of each shot"]
    (bars,) = figure.chart.series
    np.testing.assert_allclose(bars.y, 100 * bars.bar_width / 10, rtol=0.01)
    assert "median is 5 pixels, and nine shots in ten lie between 0.5 and 9.5 pixels" in figure.caption
    assert "most extreme 40 of 10,002" in figure.caption


def test_the_scales_are_shown_once_whichever_field_holds_them():
    for findings in (plain_findings(), full_findings()):
        titles = [figure.title for figure in shot_figures(findings) if figure]
        assert titles.count("The scale of each shot") == 1


def test_what_has_no_picture_is_still_told():
    shots = ShotEvidence(fitted=("scales", "sizes"), background_share=0.25, rejected_count=3)
    text = " ".join(figure.caption for figure in figures_of(replace(plain_findings(), shots=shots)).values())
    assert all(phrase in text for phrase in ("fitted scales and sizes.", "25% of", "3 shots were rejected"))
