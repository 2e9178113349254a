import re
from pathlib import Path

import numpy as np
import pytest

import speden_hpc
from speden_hpc.commands.compare import compare
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import DensityMap

MANUAL = Path(__file__).parents[1] / "docs/python.md"


@pytest.mark.mpi
def test_the_manuals_example_finds_its_atoms(team):
    names = {}
    exec(re.search(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1], names)
    result = names["result"]
    whole = np.concatenate(team.gather_all(result.density))
    found = DensityMap(whole, result.voxel, team.broadcast(result.origin))
    assert result.reliable
    assert compare(found, Atoms.points(names["atoms"], 1, 100), resolution=4).mean_fsc > 0.97


def test_the_public_names_are_the_promised_ones():
    promised = {
        "Frames",
        "InputError",
        "Result",
        "Run",
        "SpedenError",
        "StoppedError",
        "__version__",
        "solve",
    }
    assert all(hasattr(speden_hpc, name) for name in promised)
    assert promised == set(speden_hpc.__all__)


def test_a_bare_array_is_refused_with_the_way_out():
    with pytest.raises(speden_hpc.InputError, match="Frames"):
        speden_hpc.solve(np.ones((8, 8)), size=3)
