"""The files that a paper and a deposit need, against the truth and against the frames."""

import csv
import json

import h5py
import mrcfile
import numpy as np
import pytest
from scipy import ndimage

from speden_hpc.commands.compare import compare
from speden_hpc.commands.simulate import write_simulation
from speden_hpc.parallel.team import Team
from speden_hpc.particle.structure_factors import structure_factors
from speden_hpc.run.job import solve
from speden_hpc.run.runfile import load_settings
from tests.support.problems import BRIEF, simulation

SHOTS = {"shots": 80, "photons": 2e4}


def run(team, folder, made, **changes):
    inputs = [word for word in write_simulation(team, made, folder / "shots") if word.endswith(".cxi")]
    settings = {"size": made.setup.size, "resolution": 4, "out": str(folder / "result")} | changes
    solve(team, load_settings(inputs, settings), quiet=True)
    return folder / "result"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return run(Team(), tmp_path_factory.mktemp("paper"), simulation(**SHOTS))


def test_the_table_of_curves_and_the_paragraph_have_the_numbers_of_the_summary(result):
    summary = json.loads((result / "summary.json").read_text())
    rows = list(csv.DictReader((result / "curves.csv").read_text().splitlines()))
    assert len(rows) >= 10
    for name in ("s", "fsc_corrected", "cc_half", "r_split", "completeness"):
        found = [float(row[name] or "nan") for row in rows]
        assert found == pytest.approx(np.array(summary["shells"][name], float), rel=1e-5, nan_ok=True)
    words = (result / "methods.txt").read_text(encoding="utf-8")
    for part in ("80 shots to 4 Å", f"R-free {summary['r_free']:.3f}", f"CC½ = {summary['cc_half']:.3f}"):
        assert part in words
    assert "FAILED" not in words and words.split(", which")[0] in (result / "report.html").read_text("utf-8")


def test_the_uncertainty_is_as_large_as_the_scatter_between_repeated_experiments(result, tmp_path):
    other = run(Team(), tmp_path, simulation(**SHOTS, seed=1))
    one, two, errors = (
        mrcfile.read(path)
        for path in (result / "density.mrc", other / "density.mrc", result / "uncertainty.mrc")
    )
    found = compare(result / "density.mrc", other / "density.mrc", resolution=4)
    assert np.linalg.norm(errors) / np.linalg.norm(one) == pytest.approx(found.rms, rel=0.6)
    inside = ndimage.binary_dilation(one > 0.2 * one.max())
    assert errors.shape == two.shape and errors[inside].mean() > 3 * errors[~inside].mean()


@pytest.mark.mpi
def test_the_deposit_has_the_true_intensity_the_geometry_and_the_events_that_were_used(team, shared_path):
    made = simulation(shots=60, photons=1e6, runs=2)
    result = run(team, shared_path, made, **BRIEF | {"data.shots": "5:50", "shots.cycles": 0})
    with h5py.File(result / "result.cxi", "r", locking=False) as file:
        image, events, source = (file[f"entry_1/{k}"] for k in ("image_2", "events", "instrument_1"))
        assert (image["data_space"][()], image["data_type"][()]) == (b"diffraction", b"intensity")
        measured, step = image["mask"][...] == 0, image["image_size"][0] / len(image["data"]) * 1e-10
        s = (np.argwhere(measured)[:, ::-1] + 0.5 - image["image_center"]) * step
        truth = np.abs(structure_factors(made.atoms, s))
        assert np.corrcoef(np.sqrt(image["data"][...][measured]), truth)[0, 1] > 0.98
        assert 1.98644586e-15 / source["source_1/energy"][()] == pytest.approx(made.setup.wavelength)
        pixels = np.ravel_multi_index(source["detector_1/row_and_column"][...].T, made.setup.shape)
        vectors = source["detector_1/scattering_vectors"][...] * 1e-10
        assert vectors == pytest.approx(made.detector.vectors[pixels], abs=1e-6)
        names = [events["files"][k].decode()[-9:] for k in events["file"]]
        assert names == ["run-1.cxi"] * 25 + ["run-2.cxi"] * 20
        assert events["index"][...].tolist() == [*range(5, 30), *range(20)]
        assert events["experiment_identifier"][...][[0, -1]].tolist() == [b"1:5", b"2:19"]
