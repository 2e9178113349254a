import numpy as np
import pytest

from speden_hpc.hits.account import run_facts
from tests.support.recorded import GAS, GOOD, MIDDLE, SIZE, STRAY, blob, found_in, recorded, write_run


def surveyed(tmp_path, made, **changes):
    return found_in(write_run(tmp_path / "run.cxi", made.counts), **changes)


def fitted_stray_light(found, count):
    survey = found.surveys[0]
    is_hit, fit = survey.sorter.sorted(found.blocks.chosen(0, np.arange(count)))
    return is_hit, fit.levels @ survey.patterns


def test_clean_shots_get_no_background_no_blanks_and_no_other_centre(tmp_path):
    for seed, photons in enumerate((150, 3000, 1e6)):
        assert surveyed(tmp_path, recorded(200, photons, seed=seed)).changes_nothing


def test_dim_shots_of_one_fluence_are_neither_blanks_nor_off_centre(tmp_path):
    for seed in range(6):
        assert surveyed(tmp_path, recorded(1500, 15, seed=seed, spread=0.0)).changes_nothing


def test_the_centre_is_found_under_lopsided_stray_light(tmp_path):
    centre = (MIDDLE + 1.3, MIDDLE - 2.1)
    found = surveyed(tmp_path, recorded(150, stray=[10 * STRAY], centre=centre))
    assert run_facts(found)[0]["centre"] == pytest.approx(centre, abs=0.15)


def test_a_typed_centre_is_kept(tmp_path):
    made = recorded(100, centre=(MIDDLE + 1.3, MIDDLE))
    assert surveyed(tmp_path, made, **{"data.centre": [MIDDLE, MIDDLE]}).surveys[0].beam is None


@pytest.mark.parametrize("blanks", [0.3, 0.95])
def test_blanks_are_told_from_hits_and_measure_the_stray_light(tmp_path, blanks):
    made = recorded(600, blanks=blanks, stray=[STRAY])
    found = surveyed(tmp_path, made)
    is_hit, stray = fitted_stray_light(found, 600)
    assert is_hit[made.fluence > 0].all()
    assert is_hit[made.fluence == 0].mean() < 0.03
    assert len(found.surveys[0].patterns) == 1
    errors, true = np.abs(stray - made.stray[:, GOOD]).sum(1), made.stray.sum((1, 2))
    assert errors[~is_hit].sum() < 0.13 * true[~is_hit].sum()
    # Under a bright hit the level is barely seen. One level for all would be a fifth off.
    assert errors[is_hit].sum() < 0.2 * true[is_hit].sum()


def test_stray_light_that_varies_in_three_ways_gets_three_patterns(tmp_path):
    made = recorded(500, blanks=0.7, stray=[4 * GAS, blob(11, 25, 2.5, 2000), blob(31, 8, 2, 1500)])
    found = surveyed(tmp_path, made)
    is_hit, stray = fitted_stray_light(found, 500)
    assert len(found.surveys[0].patterns) == 3
    assert is_hit[made.fluence > 0].all()
    assert is_hit[made.fluence == 0].mean() < 0.06
    assert np.abs(stray - made.stray[:, GOOD]).sum() < 0.12 * made.stray.sum()


def test_without_blanks_the_speckle_tells_how_much_of_the_round_light_is_stray(tmp_path):
    made = recorded(400, stray=[5 * STRAY])
    is_hit, stray = fitted_stray_light(surveyed(tmp_path, made), 400)
    assert is_hit.all()
    assert np.abs(stray.mean(0) - made.stray.mean(0)[GOOD]).sum() < 0.2 * made.stray.mean(0).sum()


def test_dim_hits_under_as_much_stray_light_are_not_taken_for_blanks(tmp_path):
    found = surveyed(tmp_path, recorded(1200, photons=120, stray=[STRAY / 4]))
    assert fitted_stray_light(found, 1200)[0].all()


def test_the_size_is_that_of_the_singles_among_blanks(tmp_path):
    found = surveyed(tmp_path, recorded(300, blanks=0.6, stray=[STRAY]))
    assert found.size == pytest.approx(SIZE, rel=0.15)
