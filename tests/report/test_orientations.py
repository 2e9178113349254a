import numpy as np

from speden_hpc.report.orientations import hemisphere_maps


def test_even_views_fill_both_discs_evenly():
    steps = np.arange(200_000)
    z = (2 * steps + 1) / len(steps) - 1
    spiral = np.sqrt(1 - z**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * steps)
    counts = np.array([view.image for view in hemisphere_maps(np.stack([spiral.real, spiral.imag, z], 1))])
    assert np.nanmax(counts) < 1.05 * np.nanmin(counts)


def test_a_view_lies_where_lamberts_projection_puts_it():
    view = np.array([0.48, -0.64, -0.6])
    toward, away = (one.image for one in hemisphere_maps(np.tile(view, (20_000, 1))))
    assert np.nanmax(toward) == 0
    row, column = np.argwhere(away == 20_000).mean(0) * 2 / len(away) - 1
    radius = np.sqrt(2) * np.sin(np.arccos(0.6) / 2)
    np.testing.assert_allclose((column, row), radius * view[:2] / 0.8, atol=0.06)
