import numpy as np
import pytest

from speden_hpc import Frames, solve
from speden_hpc.base.errors import InputError
from speden_hpc.reduction.geometry_check import check_geometry
from speden_hpc.settings.run import Settings
from tests.support import bright
from tests.support.bright import opened

SIZE = 25.0
MEANS = bright.expected(16, 1e5, SIZE)
FLUENCES = np.random.default_rng(2).lognormal(0, 1, (16, 1, 1))
STREAK = 300 * np.exp(-((bright.ROWS - bright.CENTRE[0]) ** 2)) + 0.02 / (0.01 + bright.RADII) ** 3
PAIRS = MEANS * (1 + np.cos(2 * np.pi * bright.VECTORS @ [SIZE * 0.8, 0, 0]))
JUNK = np.concatenate([MEANS[:8], PAIRS[8:11], bright.sphere(3, 1e7, 30), 0 * MEANS[:2]])
SOUND = {
    "bright": MEANS,
    "sparse": bright.expected(64, 30, SIZE),
    "stray light": MEANS * FLUENCES + STREAK,
    "only stray light": 0 * MEANS + STREAK,
    "junk": JUNK * FLUENCES + STREAK / 10,
    "spheres": bright.sphere(8, 1e8, SIZE),
    "noise": 0 * MEANS + 5,
    "two shots": MEANS[:2] + STREAK / 10,
    "one pattern": MEANS[0],
}


@pytest.mark.parametrize("kind", SOUND)
def test_sound_data_pass_with_a_size_that_is_out_by_two(kind):
    shots = opened(bright.counted(SOUND[kind]), mask=bright.GAP | bright.BEAMSTOP)
    assert [check_geometry(shots, SIZE * factor) for factor in (0.5, 1, 1.3, 2)] == [[]] * 4


@pytest.mark.parametrize(("truth", "typed"), [(40, 4), (15, 150)])
def test_a_size_far_from_the_speckles_is_refused_with_the_size_that_they_show(truth, typed):
    frames = bright.counted(bright.expected(16, 1e5, truth, b_factor=30))
    with pytest.raises(InputError, match="check_size=false") as caught:
        check_geometry(opened(frames), typed)
    assert float(str(caught.value).split("roughly ")[1].split()[0]) == pytest.approx(truth, rel=0.4)
    assert "speckles" in check_geometry(opened(frames), typed, refuse=False)[0]
    assert "speckles" in check_geometry(opened(frames[:2]), typed)[0]


@pytest.mark.parametrize(
    ("cell", "words"), [(1e5, "shows nothing so small"), (0.1, "field of view is 0.1 Å")]
)
def test_a_distance_in_the_wrong_unit_is_named_before_any_phasing(cell, words):
    with pytest.raises(InputError, match=words):
        solve(Frames(MEANS[0]), size=SIZE, settings={"data.cell": cell}, quiet=True)


def test_a_size_with_a_unit_needs_a_scale_and_one_in_pixels_needs_none():
    in_pixels = opened(MEANS[0], cell=None)
    with pytest.raises(InputError, match=r"data\.cell=LENGTH"):
        check_geometry(in_pixels, Settings(size="1.3nm").size)
    with pytest.raises(InputError, match="is in pixels"):
        check_geometry(opened(MEANS), Settings(size="25px").size)
    assert [check_geometry(in_pixels, Settings(size=size).size) for size in (13, "13", "13px")] == [[]] * 3
