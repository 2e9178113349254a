import io

import numpy as np
import pytest
from PIL import Image

from speden_hpc.base.view import View
from speden_hpc.report.slices import EMPTY, MISSING, density_pictures, multiplicity_figure, reduced
from tests.support.findings import wedge


def colours_of(picture):
    return np.asarray(Image.open(io.BytesIO(picture.png)).convert("RGB"))


def test_a_missing_wedge_is_red_and_what_lies_beyond_the_data_is_grey():
    counts = wedge()
    (picture,) = multiplicity_figure([View("", counts, 1.0, ("sx", "sz"))], "Å").pictures
    colours = colours_of(picture)[::-1]
    np.testing.assert_array_equal((colours == EMPTY).all(-1), counts == 0)
    np.testing.assert_array_equal((colours == MISSING).all(-1), np.isnan(counts))


def test_row_zero_is_at_the_bottom_and_the_scale_bar_is_true():
    image = np.zeros((10, 30))
    image[0, 29] = 1
    views = [View("", image, 2.5, ("x", "y")), View("", np.zeros((40, 10)), 2.5, ("x", "z"))]
    wide, tall = density_pictures(views, "Å")
    assert colours_of(wide).sum(-1).argmax() == 9 * 30 + 29
    assert wide.scale_bar.label == "20 Å"
    assert wide.scale_bar.width / wide.width == pytest.approx(20 / 75)
    assert wide.width == pytest.approx(3 * tall.width)


def test_a_large_frame_is_averaged_over_its_known_pixels():
    image = np.random.default_rng(0).random((1000, 6))
    image[0, 0] = np.nan
    small = reduced(View("", image, 1.5, ("", "")))
    np.testing.assert_allclose(small.image, np.nanmean(image.reshape(500, 2, 3, 2), (1, 3)))
    assert small.pixel == 3
