import pytest

from speden_hpc.parallel.world import world


@pytest.fixture
def team():
    """All ranks of this pytest run. Tests marked `mpi` run on 1, 2, 3 and 5 of them."""
    return world()
