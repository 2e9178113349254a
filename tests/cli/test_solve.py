"""`speden solve`, `merge` and `inspect`, run as a user would."""

import json
import shlex
import shutil
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest

from speden_hpc.io.files.result_cxi import read_lattice
from speden_hpc.model.real_space import regridded
from speden_hpc.parallel.team import Team
from tests.support.commands import SHARED, in_process, needs_shared, speden
from tests.support.experiment import ORIENTATION

FILES = {
    "density.mrc",
    "result.cxi",
    "report.html",
    "summary.json",
    "checkpoint.h5",
    "run.toml",
    "speden.log",
}
SAMPLES = Path(__file__).parents[1] / "samples"
QUICK = ("--set", "refine.iterations=6", "--set", "search.starts=2", "--set", "search.iterations=50")

pytestmark = pytest.mark.whole_jobs


def succeed(*words, **options):
    result = speden(*words, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def refuse(*words, **options):
    result = speden(*words, **options)
    assert (result.returncode, result.stderr.count("error:")) == (2, 1), result.stderr
    assert "Traceback" not in result.stderr
    return result.stderr


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def shots(tmp_path_factory):
    folder = tmp_path_factory.mktemp("données <b>1")
    in_process("simulate", "chain:80:1", "--shots", 10, "--photons", 1e6, "--out", folder)
    return shlex.split((folder / "solve.args").read_text())


@pytest.fixture(scope="module")
def finished(shots, tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    assert (
        succeed("solve", *shots, "--out", folder, ranks=2).splitlines()[-1].startswith("The map is RELIABLE")
    )
    return folder


def test_a_run_leaves_its_files_and_a_true_map(shots, finished):
    assert {path.name for path in finished.iterdir()} >= FILES
    assert summary_in(finished).keys() >= json.loads((SAMPLES / "summary-1.json").read_text()).keys()
    assert summary_in(finished)["ranks"] == 2
    truth = Path(shots[0]).with_name("truth.npz")
    assert json.loads(in_process("compare", finished / "density.mrc", truth, "--json"))["mean_fsc"] > 0.98


def test_the_cxi_result_holds_the_same_map_as_the_mrc(finished):
    with h5py.File(finished / "result.cxi") as cxi, mrcfile.open(finished / "density.mrc") as mrc:
        image = cxi["entry_1/image_1"]
        np.testing.assert_allclose(cxi["entry_1/data_1/data"], mrc.data, atol=1e-5 * mrc.data.max())
        np.testing.assert_allclose(image["image_size"][...] * 1e10, mrc.header.cella.tolist(), rtol=1e-6)
        inside, share = image["mask"][...] == 0x10000, mrc.data / mrc.data.max()
        assert share[inside].min() == pytest.approx(0.05, abs=1e-3)
        assert share[~inside].max() == pytest.approx(0.05, abs=1e-3)
        assert image["data_type"][()] == b"electron density"


def test_result_format_1_still_opens():
    lattice, weights = read_lattice(Team(), SAMPLES / "result-1.cxi")
    with h5py.File(SAMPLES / "result-1.cxi") as file:
        stored = file["entry_1/image_1/data"][...].T
    np.testing.assert_allclose(
        regridded(Team(), lattice, weights, 1, keeps_ripple=True), stored, atol=1e-5 * stored.max()
    )


def test_the_resolved_run_file_repeats_the_run(finished, tmp_path):
    succeed("solve", finished / "run.toml", "--out", tmp_path, ranks=2)
    np.testing.assert_array_equal(
        mrcfile.read(tmp_path / "density.mrc"), mrcfile.read(finished / "density.mrc")
    )


def test_a_finished_run_is_neither_overwritten_nor_redone(shots, finished):
    before = {name: (finished / name).read_bytes() for name in FILES}
    assert "holds a finished run" in refuse("solve", *shots, "--out", finished)
    assert "seed = 0, but it is now 1" in refuse("solve", *shots, "--out", finished, "--resume", "--seed", 1)
    assert "finished already" in succeed("solve", finished / "run.toml", "--resume")
    assert {name: (finished / name).read_bytes() for name in FILES} == before


def test_refused_input_does_not_cost_an_earlier_result(shots, finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    refuse("solve", *shots, "--out", tmp_path, "--overwrite", "--resolution", 500)
    assert (tmp_path / "density.mrc").read_bytes() == (finished / "density.mrc").read_bytes()


def test_a_bad_model_is_refused_before_orienting_replaces_an_earlier_result(shots, finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    (model := tmp_path / "model.pdb").write_text("no atoms")
    words = ("--out", tmp_path, "--overwrite", "--orientations", "find", "--start", model)
    assert "model.pdb" in refuse("solve", *shots, *words)
    assert (tmp_path / "density.mrc").read_bytes() == (finished / "density.mrc").read_bytes()


def test_a_finished_run_is_not_passed_off_for_one_from_an_edited_model(shots, finished, tmp_path):
    model = shutil.copy(finished / "density.mrc", tmp_path / "model.mrc")
    words = ("solve", *shots, "--out", tmp_path / "run", "--resume", "--start", model)
    succeed(*words)
    with mrcfile.open(model, "r+") as file:
        file.data[:] *= 2
    assert "model.mrc has changed" in refuse(*words)


def test_a_finished_run_without_its_checkpoint_says_that_nothing_was_compared(shots, finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("checkpoint*"))
    done = speden("solve", *shots, "--out", tmp_path, "--resume", "--seed", 1)
    assert "cannot be compared" in done.stdout + done.stderr


def test_a_resumed_run_takes_more_iterations_but_not_changed_data(shots, tmp_path):
    shutil.copy(shots[0], tmp_path / "shots.cxi")
    words = ("solve", tmp_path / "shots.cxi", *shots[1:], *QUICK, "--out", tmp_path / "out", "--resume")
    succeed(*words)
    whole, halves = succeed(*words, "--set", "refine.iterations=12").split("Solving each half")
    assert "Search" not in whole and "Refinement: 12/12" in halves
    assert 6 < summary_in(tmp_path / "out")["iterations"] <= 12
    with h5py.File(tmp_path / "shots.cxi", "r+") as file:
        file["entry_1/data_1/data"][3, 5, 5] += 1
    assert "shots.cxi has changed" in refuse(*words, "--set", "refine.iterations=12")


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("fault", ["missing", "truncated", "NaN orientation"])
def test_bad_input_gives_one_message_and_status_2(shots, tmp_path, fault, ranks):
    path = tmp_path / "shots.cxi"
    if fault != "missing":
        path.write_bytes(Path(shots[0]).read_bytes()[: 9000 if fault == "truncated" else None])
    if fault == "NaN orientation":
        with h5py.File(path, "r+") as file:
            file[ORIENTATION][8, 2] = np.nan
    assert str(path) in refuse("solve", path, *shots[1:], "--out", tmp_path / "out", ranks=ranks, timeout=60)


def test_an_unreliable_run_writes_its_map_and_ends_by_saying_so(shots, tmp_path):
    said = succeed("solve", *shots, "--set", "data.invert_rotations=true", *QUICK, "--out", tmp_path)
    assert said.splitlines()[-1].startswith("The map is UNRELIABLE")
    assert "data.invert_rotations=false" in summary_in(tmp_path)["warnings"][0]
    assert mrcfile.read(tmp_path / "density.mrc").max() > 0


def test_shots_merged_on_two_ranks_solve_on_three(shots, tmp_path):
    succeed("merge", *shots, "--out", tmp_path / "merged.h5", ranks=2)
    assert "--overwrite" in refuse("merge", *shots, "--out", tmp_path / "merged.h5")
    succeed("solve", tmp_path / "merged.h5", "--out", tmp_path / "out", ranks=3)
    truth = Path(shots[0]).with_name("truth.npz")
    assert json.loads(in_process("compare", tmp_path / "out/density.mrc", truth, "--json"))["mean_fsc"] > 0.98


def test_inspect_counts_the_shots_and_photons_and_replaces_only_its_own_page(shots, tmp_path):
    for _ in range(2):
        facts = json.loads(succeed("inspect", shots[0], "--json", cwd=tmp_path))["facts"]
    assert facts["Shots"] == "10"
    assert float(facts["Photons"].split()[0]) == pytest.approx(1e6, rel=0.1)
    assert "<b>1" not in (tmp_path / "inspect.html").read_text()
    assert "not an earlier inspection" in refuse("inspect", shots[0], "--out", shots[0])


@needs_shared
def test_the_measured_gold_rod_has_its_known_radii(tmp_path):
    succeed(
        "solve", SHARED / "data/measured/au-rod/sample_au_rod.mat", "--size", 36, "--out", tmp_path, ranks=2
    )
    with mrcfile.open(tmp_path / "density.mrc") as file:
        image, voxel = file.data.squeeze(), float(file.voxel_size.x)
    weights = np.where(image > 0.15 * image.max(), image, 0).ravel()
    spread = np.cov(np.indices(image.shape).reshape(2, -1) * voxel, aweights=weights)
    np.testing.assert_allclose(np.sqrt(np.linalg.eigvalsh(spread)), [2.24, 7.07], rtol=0.1)
