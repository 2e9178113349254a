from unittest.mock import Mock

import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.parallel.team import Team

pytestmark = pytest.mark.mpi


def test_a_large_sum_goes_through_buffers_no_larger_than_a_piece(team, monkeypatch):
    monkeypatch.setattr("speden_hpc.parallel.team.PIECE_BYTES", 40)
    watched = team if team.size == 1 else Team(Mock(wraps=team.comm))
    values = np.arange(33, dtype=np.float32).reshape(3, 11)
    total = watched.sum_array(values * (team.rank + 1))
    np.testing.assert_array_equal(total, values * team.size * (team.size + 1) / 2)
    if team.size > 1:
        assert [call.args[0].nbytes for call in watched.comm.Allreduce.call_args_list] == 6 * [40] + [24]


def test_an_error_on_the_last_rank_is_raised_on_all(team):
    with pytest.raises(InputError, match="frame 7"), team.together():
        if team.rank == team.size - 1:
            raise InputError("frame 7 is corrupt.")
