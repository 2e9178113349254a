import json

import mrcfile
import numpy as np
import pytest

import speden_hpc
from benchmarks.strain import strain_error
from speden_hpc.io.files.merged_h5 import read_provenance
from speden_hpc.run.runfile import load_settings
from tests.support import scans
from tests.support.commands import in_process

BRIEF = {"search.starts": 1, "search.iterations": 20, "refine.iterations": 2, "refine.regularisation": 0}
BRIEF |= {"refine.coherence_width": 0, "model.apodisation": 0, "bragg": True}


def test_a_simulated_scan_gives_its_strain_with_the_right_sign(tmp_path):
    in_process(
        "simulate", "crystal:1", "--bragg", "--photons", "1e7", "--resolution", "300", "--out", tmp_path
    )
    run = tmp_path / "run"
    in_process("solve", *(tmp_path / "solve.args").read_text().split(), "--out", run)
    error, held = strain_error(run, tmp_path / "truth.npz")
    assert error < 0.15 and held > 0.9
    assert json.loads((run / "summary.json").read_text())["verdict"] == "reliable"
    page = (run / "report.html").read_text()
    assert all(text in page for text in ("Strain along the Bragg vector", "exp(+2πi s·r)", "its twin"))


@pytest.mark.mpi
def test_arrays_give_the_crystals_maps_on_any_ranks(team, shared_path):
    settings = BRIEF | scans.GEOMETRY | {"data.angles": scans.ANGLES.tolist()}
    frames = speden_hpc.Frames(scans.counts())
    result = speden_hpc.solve(
        frames, size=4600, resolution=1000, out=shared_path, settings=settings, quiet=True
    )
    assert np.abs((result.summary["bragg_vector"] - scans.BRAGG) * scans.EDGES).max() < 0.03
    modulus = np.abs(np.concatenate(team.gather_all(result.density)))
    support = mrcfile.read(shared_path / "crystal_support.mrc").T > 0
    assert support.flat[modulus.argmax()] and modulus[support].min() > 2 * np.median(modulus[~support])
    assert result.summary["crystal"]["volume"] == pytest.approx(support.sum() * result.voxel.prod())


def test_a_scan_with_no_geometry_gives_a_phase_and_no_strain(tmp_path):
    result = speden_hpc.solve(
        speden_hpc.Frames(scans.counts()), size=24, resolution=5, out=tmp_path, settings=BRIEF
    )
    assert (result.summary["unit"], result.summary["bragg_vector"]) == ("pixel", None)
    assert (tmp_path / "unwrapped_phase.mrc").exists() and not (tmp_path / "strain.mrc").exists()


def test_a_merged_scan_keeps_its_bragg_vector(tmp_path):
    flags = [f"--set={key}={value}" for key, value in (scans.GEOMETRY | {"scan.step": 0.014}).items()]
    frames = scans.saved(tmp_path / "a.npy", scans.counts())
    merged = str(tmp_path / "merged.h5")
    in_process("merge", frames, "--bragg", "--size", "4600", "--resolution", "1000", *flags, "--out", merged)
    vector = read_provenance(merged)[0].bragg_vector
    assert np.linalg.norm(vector) == pytest.approx(np.linalg.norm(scans.BRAGG), rel=1e-4)
    assert speden_hpc.solve(merged, settings=BRIEF).summary["bragg_vector"] == vector
    with pytest.raises(speden_hpc.InputError, match="Add --bragg"):
        speden_hpc.solve(merged)


def test_bragg_implies_a_complex_density_and_the_scan_settings_need_it(tmp_path):
    settings = load_settings([], {"bragg": True})
    assert settings.density == "complex" and settings.is_crystal
    with pytest.raises(speden_hpc.InputError, match="Add --bragg"):
        speden_hpc.solve(scans.saved(tmp_path / "a.npy", scans.counts()), size=9, settings={"scan.step": 1})
