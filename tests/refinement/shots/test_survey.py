import numpy as np
import pytest

from speden_hpc.refinement.shots import junk
from speden_hpc.refinement.shots.survey import _has_junk
from speden_hpc.settings.run import Settings


@pytest.mark.parametrize(("lead", "is_junk"), [(100, True), (5, False)])
def test_most_shots_are_junk_only_if_the_rest_certainly_show_the_reference(lead, is_junk):
    """Otherwise it is the reference that is poor."""
    by_kind = np.full((50, 4), -1000.0)
    by_kind[:, junk.OTHER] = 0
    by_kind[:20, junk.SINGLE] = lead
    assert _has_junk(by_kind, junk.fitted_shares(by_kind), 20, Settings()) == is_junk
