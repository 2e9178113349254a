import numpy as np
import pytest

from speden_hpc.phasing.average_starts import Phases
from speden_hpc.validation.verdict import starts_agree


@pytest.mark.parametrize(("compared", "passes"), [(3, True), (2, False), (0, False)])
def test_a_crystal_is_judged_by_the_starts_that_were_compared_and_not_by_those_averaged(compared, passes):
    nothing, kept = np.zeros(28), np.arange(28) < 2
    curves = np.full(8, 0.99), np.ones(8)
    phases = Phases(nothing, nothing, nothing, kept, *curves, "crystal", (), np.full(8, 0.91), compared)
    check = starts_agree(phases, 1, None)
    assert check.passed == passes
    assert f"The best {compared or 2} of 28" in check.finding
