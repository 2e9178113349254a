import numpy as np
import pytest

import speden_hpc
from speden_hpc.commands.compare import compare
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.phasing.batches import BATCH
from tests.support.direct import all_rows

SIDE = 40
SETTINGS = {
    "search.prior": "crystal",
    "search.starts": 4,
    "search.iterations": 300,
    "refine.iterations": 10,
    "refine.coherence_width": 0,
    "refine.regularisation": 1,
    "data.layout": "volume",
    "data.centre": (SIDE // 2,) * 3,
}


def crystal():
    """A faceted body with a screw dislocation and a smooth strain, on a grid of half pixels."""
    x, y, z = (np.indices((2 * SIDE,) * 3) - SIDE) / 2
    inside = (abs(x) < 6) & (abs(y + 0.3 * z) < 6) & (abs(z) < 5) & (x + y + z < 7) & (x - y < 8)
    return inside * np.exp(1j * (np.arctan2(y - 0.75, x + 1.25) + 0.03 * (x * z - y * y)))


def frames():
    intensity = np.abs(np.fft.fftshift(np.fft.ifftn(crystal()))) ** 2
    middle = intensity[(slice(SIDE // 2, SIDE + SIDE // 2),) * 3]
    return speden_hpc.Frames(np.random.default_rng(0).poisson(middle.T * 3e6 / middle.sum()))


@pytest.mark.mpi
def test_a_crystal_with_a_dislocation_is_found(team):
    result = speden_hpc.solve(
        frames(), size=20, resolution=2.4, density="complex", settings=SETTINGS, quiet=True, comm=team.comm
    )
    found = DensityMap(all_rows(team, result.density), result.voxel, np.zeros(3))
    truth = DensityMap(crystal(), np.full(3, 0.5), np.zeros(3))
    assert result.reliable
    assert compare(found, truth, resolution=2.4, rotate=False).mean_fsc > 0.97


def test_a_crystal_needs_a_complex_density():
    with pytest.raises(speden_hpc.InputError, match="--density complex"):
        speden_hpc.solve(frames(), size=20, settings=SETTINGS, quiet=True)


def test_data_that_reach_far_beyond_the_middle_of_the_peak_get_more_than_the_first_batch(monkeypatch):
    monkeypatch.setattr("speden_hpc.phasing.crystal.FEWEST_FRINGES", 3.0)
    monkeypatch.setattr("speden_hpc.phasing.crystal._agree", lambda phases: True)

    def starts(resolution):
        settings = SETTINGS | {"search.starts": 8, "search.iterations": 20, "refine.iterations": 1}
        result = speden_hpc.solve(
            frames(), size=20, resolution=resolution, density="complex", settings=settings, quiet=True
        )
        return result.summary["starts"]

    assert starts(4) == BATCH < starts(1.2)
