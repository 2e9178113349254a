import h5py
import numpy as np
import pytest

import speden_hpc
from speden_hpc.io.containers.mrc import read_map
from speden_hpc.io.files.merged_h5 import write_merged
from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.read import read
from speden_hpc.reduction.reduce import reduce
from speden_hpc.run.runfile import load_settings
from tests.support import lobes
from tests.support.direct import all_rows, relative_error

QUICK = {"search.starts": 4, "search.iterations": 200, "refine.iterations": 10, "validation.halves": False}


def solve(team, data, density, settings=QUICK, **more):
    sizes = {"size": lobes.SIZE, "resolution": lobes.RESOLUTION}
    return speden_hpc.solve(
        data, density=density, settings=settings, quiet=True, comm=team.comm, **sizes, **more
    )


def settings_and_shots(density, **more):
    settings = load_settings([], {"size": lobes.SIZE, "density": density} | more)
    frames = lobes.frames(90, photons=1e4)
    return settings, shots_from_arrays(
        frames.values, vectors=frames.vectors, orientations=frames.orientations, options=settings.data
    )


@pytest.mark.mpi
@pytest.mark.parametrize(("density", "degrees"), [("complex", 90), ("real", 180)])
@pytest.mark.usefixtures("up_to_three_ranks")
def test_atoms_with_another_phase_are_found(team, density, degrees):
    result = solve(team, lobes.frames(degrees), density)
    assert np.iscomplexobj(result.density) == (density == "complex")
    assert result.reliable
    assert lobes.correlation(all_rows(team, result.density), result.voxel[0], degrees) > 0.97


def test_the_files_hold_the_complex_map_and_a_run_can_resume_and_start_from_them(tmp_path):
    out, team = tmp_path / "run", Team()
    first = solve(team, lobes.frames(90), "complex", out=out)
    modulus, phase = (read_map(out / name).values for name in ("density.mrc", "phase.mrc"))
    assert relative_error(modulus * np.exp(1j * phase), first.density) < 1e-6
    with h5py.File(out / "result.cxi") as file:
        assert relative_error(file["entry_1/image_1/data"][...].T, first.density) < 1e-5
    longer = solve(team, lobes.frames(90), "complex", QUICK | {"refine.iterations": 12}, out=out, resume=True)
    assert lobes.correlation(longer.density, longer.voxel[0], 90) > 0.97
    started = QUICK | {"start": str(out / "result.cxi")}
    again = solve(team, lobes.frames(90), "complex", started)
    assert lobes.correlation(again.density, again.voxel[0], 90) > 0.97
    with pytest.raises(speden_hpc.InputError, match="--density complex"):
        solve(team, lobes.frames(90), "positive", started)


@pytest.mark.mpi
def test_merging_keeps_friedel_mates_apart(team):
    settings, shots = settings_and_shots("complex", **{"read.merge": True})
    merged = read(team, shots, settings).observations
    vectors, intensity = all_rows(team, merged.vectors), all_rows(team, merged.intensity)
    own, mates = (1e4 * np.abs(lobes.factors(90, sign * vectors)) ** 2 for sign in (1, -1))
    assert relative_error(intensity, own) < 0.03 < 0.3 < relative_error(intensity, mates)
    assert np.mean(vectors[:, 1] < 0) == pytest.approx(0.5, abs=0.02)


def test_a_folded_file_is_refused_only_for_a_complex_density(tmp_path):
    for kind in ("positive", "complex"):
        settings, shots = settings_and_shots(kind, **{"read.merge": True})
        raw = read(Team(), shots, settings)
        write_merged(Team(), tmp_path / f"{kind}.h5", raw.observations, raw.about, None)

    def opened(name, density):
        return reduce(Team(), None, load_settings([str(tmp_path / name)], {"density": density}))[0]

    assert not opened("complex.h5", "complex").about.friedel
    folded, late = (opened(name, "real").pooled() for name in ("positive.h5", "complex.h5"))
    assert len(late) == pytest.approx(len(folded), rel=0.01)
    with pytest.raises(speden_hpc.InputError, match="Merge the shots again with --density complex"):
        opened("positive.h5", "complex")


def test_bounds_are_refused_for_a_complex_density():
    with pytest.raises(speden_hpc.InputError, match="--density real"):
        solve(Team(), lobes.frames(90), "complex", {"prior.upper": 1.0})
