import csv
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import speden_hpc
from speden_hpc.base.errors import InputError, SpedenError, StoppedError
from speden_hpc.commands.compare import compare
from speden_hpc.commands.hits import hits
from speden_hpc.commands.inspect import inspect
from speden_hpc.diffraction.shots import Reason
from speden_hpc.hits.blocks import Blocks
from speden_hpc.parallel.team import Team
from speden_hpc.particle.atoms import Atoms
from speden_hpc.run.hits_stage import HitsJob
from speden_hpc.run.runfile import load_settings
from tests.support import recorded
from tests.support.commands import in_process
from tests.support.recorded import ATOMS, GAS, GOOD, MIDDLE, SIZE, STRAY, blob, opened, pictures, write_run

SAMPLES = Path(__file__).parents[1] / "samples"
CENTRES = [(MIDDLE + 1.4, MIDDLE - 0.8), (MIDDLE - 0.6, MIDDLE + 1.5)]
LIGHTS = [3 * STRAY, 2 * GAS + blob(30, 12, 3, 1200)]
RUNS = [recorded.recorded(260, 5000, 0.4, [LIGHTS[k]], CENTRES[k], seed=k) for k in range(2)]
FLUENCE = np.concatenate([run.fluence for run in RUNS])


def write_runs(folder):
    rng = np.random.default_rng(2)
    return [
        write_run(
            folder / f"run {k + 1},#.cxi",
            np.rint((60 + 20 * k) * run.counts + rng.normal(0, 6, run.counts.shape)).astype("i4"),
            [f"=train{k}:{n}" for n in range(260)],
        )
        for k, run in enumerate(RUNS)
    ]


def find(team, paths, out, overwrite=False, **changes):
    hits(team, load_settings(list(map(str, paths)), changes), out, overwrite)
    return opened(out)[0]


def rows_of(folder):
    with open(folder / "shots.csv", newline="") as file:
        return list(csv.DictReader(file))


def mean_fsc(folder):
    return compare(folder / "density.mrc", Atoms.points(ATOMS, 1, 100), resolution=6, rotate=True).mean_fsc


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hits")
    in_process("hits", *write_runs(folder), "--out", folder / "hits.h5")
    return folder


def test_the_file_holds_each_hits_photons_and_stray_light_about_its_own_centre(folder):
    shots = opened(folder / "hits.h5")[0]
    assert set(np.flatnonzero(FLUENCE)) <= set(shots.numbers)
    assert shots.count < 1.04 * np.count_nonzero(FLUENCE)
    counts, stray = (
        np.concatenate([getattr(run, name) for run in RUNS])[shots.numbers] for name in ("counts", "stray")
    )
    assert np.mean((pictures(shots) != counts)[counts < 20]) < 1e-3
    assert np.abs(pictures(shots, "backgrounds") - stray).sum() < 0.2 * stray.sum()
    for centre, shot in zip(CENTRES, (0, shots.count - 1), strict=True):
        detector = next(shots.batches(shot, shot + 1)).detector
        assert (
            np.abs(detector.vectors - recorded.vectors(centre)[GOOD.ravel()]).max() < 0.15 / recorded.DISTANCE
        )


def test_the_page_has_its_pictures_and_names_the_runs(folder):
    page = (folder / "hits.html").read_text()
    for words in (
        "run 2,#.cxi",
        "How often was",
        "photon read as",
        "How large",
        "stray light?",
        "patterns recur",
    ):
        assert words in page


@pytest.mark.mpi
def test_any_number_of_ranks_find_the_same_hits(team, shared_path):
    paths = team.on_root(lambda: write_runs(shared_path))
    together = find(team, paths, shared_path / "together.h5", size=SIZE)
    team.on_root(lambda: find(Team(), paths, shared_path / "alone.h5", size=SIZE) and None)
    alone = opened(shared_path / "alone.h5")[0]
    assert np.array_equal(together.numbers, alone.numbers)
    for name in ("frames", "backgrounds"):
        assert np.array_equal(pictures(together, name), pictures(alone, name))


def test_a_stopped_pass_carries_on_and_counts_no_frame_twice(folder, tmp_path, monkeypatch):
    shots, settings = opened(*sorted(folder.glob("run*.cxi")))
    counted, count = [], Blocks._counted
    monkeypatch.setattr(Blocks, "_counted", lambda self, block: counted.append(block) or count(self, block))
    monkeypatch.setattr("speden_hpc.hits.blocks.HELD_ENTRIES", 0)

    def poll():
        if len(counted) == 5:
            raise StoppedError("stopped")

    job = (Team(), shots, settings, tmp_path / "hits.h5", [["run", 1, 2]], False)
    with pytest.raises(StoppedError):
        HitsJob(*job, poll).run()
    assert not (tmp_path / "hits.h5").exists()
    cut = min(tmp_path.rglob("*.npz"))
    cut.write_bytes(cut.read_bytes()[:1000])
    resumed = HitsJob(*job).run()
    assert len(counted) == len(set(counted)) + 1
    assert np.array_equal(pictures(resumed), pictures(opened(folder / "hits.h5")[0]))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["hits.h5", "hits.html"]


def test_a_solve_that_overwrites_finds_its_hits_anew_and_one_that_resumes_does_not(
    folder, tmp_path, monkeypatch
):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("speden_hpc.run.job.sort", stop)
    files = []
    for flag in ("resume", "resume", "overwrite"):
        with pytest.raises(KeyboardInterrupt):
            speden_hpc.solve(min(folder.glob("run*.cxi")), size=30, out=tmp_path, quiet=True, **{flag: True})
        files.append((tmp_path / "hits.h5").stat().st_mtime_ns)
    assert files[0] == files[1] != files[2]


def test_recorded_runs_are_solved_with_nothing_given_and_every_frame_can_be_traced(folder, tmp_path):
    paths = sorted(folder.glob("run*.cxi"))
    result = speden_hpc.solve(
        paths, resolution=6, out=tmp_path, quiet=True, settings={"validation.halves": False}
    )
    assert mean_fsc(tmp_path) > 0.95
    assert result.summary["background_share"] == pytest.approx(0.25, abs=0.08)
    rows = rows_of(tmp_path)
    assert [row["class"] for row in rows if row["reason"] != "used"] == ["0"] * sum(
        row["class"] == "0" for row in rows
    )
    assert (
        np.mean([(row["reason"] == "used") == (lit > 0) for row, lit in zip(rows, FLUENCE, strict=True)])
        > 0.97
    )
    assert (rows[263]["index"], rows[263]["event"]) == ("3", "%3Dtrain1:3")
    assert rows[263]["file"].endswith("run 2%2C%23.cxi")
    again = opened(folder / "hits.h5", **{"data.orientations": tmp_path / "shots.csv"})[0]
    assert again.numbers.tolist() == [int(row["shot"]) for row in rows if row["class"] == "1"]


@pytest.mark.parametrize("oriented", [True, False])
def test_a_frame_times_1000_and_copies_are_named_and_left_out(tmp_path, oriented):
    made = recorded.recorded(100)
    made.counts[7] *= 1000
    made.counts[[20, 50]] = made.counts[3]
    np.savetxt(tmp_path / "turns.txt", made.quaternions)
    changes = {"data.orientations": tmp_path / "turns.txt"} if oriented else {}
    shots = find(Team(), [write_run(tmp_path / "run.cxi", made.counts)], tmp_path / "hits.h5", **changes)
    assert shots.has_orientations == oriented
    assert {k: shots.reasons[k] for k in np.flatnonzero(shots.reasons)} == {
        7: Reason.MISCOUNTED,
        20: Reason.REPEATED,
        50: Reason.REPEATED,
    }
    assert shots.notes[-2].endswith("shot 7.")
    assert shots.notes[-1].endswith("shots 20, 50.")


def test_a_wavelength_that_jitters_and_then_jumps_places_every_frame_rightly(tmp_path):
    wavelengths = np.random.default_rng(0).uniform(0.99, 1.01, 160) * np.repeat([1, 1.15], 80)
    made = recorded.recorded(160, wavelengths=wavelengths)
    shots = find(
        Team(), [write_run(tmp_path / "run.cxi", made.counts, None, wavelengths)], tmp_path / "hits.h5"
    )
    for shot in (0, 41, 80, 159):
        batch = next(shots.batches(shot, shot + 1))
        true = recorded.vectors(wavelength=wavelengths[shot])[GOOD.ravel()]
        assert batch.detector.vectors * batch.stretches[0] == pytest.approx(true, abs=1e-7)


def test_fine_pixels_are_added_up_and_a_far_larger_size_is_then_refused(tmp_path):
    made, out = recorded.recorded(40), tmp_path / "hits.h5"
    changes = {"size": 7.5, "data.check_size": False}
    shots = find(Team(), [write_run(tmp_path / "run.cxi", made.counts)], out, **changes)
    assert len(shots.detector.good) < 0.3 * GOOD.sum()
    assert pictures(shots).sum((1, 2)).tolist() == made.counts.sum((1, 2)).tolist()
    with pytest.raises(InputError, match=r"binned for a size of 7\.5"):
        speden_hpc.solve(out, size=SIZE, quiet=True, settings={"data.check_size": False})


def test_frames_that_cannot_be_oriented_stop_with_their_pictures(tmp_path):
    radii = np.linalg.norm(recorded.vectors(), axis=1)
    counts = (
        np.random.default_rng(0).poisson(8 * np.exp(-20 * radii), (60, len(radii))).reshape(60, *GOOD.shape)
    )
    path, out = write_run(tmp_path / "run.cxi", counts), tmp_path / "out"
    with pytest.raises(SpedenError, match=r"(?s)not found.*60 of 60 frames are hits.*hits\.html"):
        speden_hpc.solve(path, size=SIZE, resolution=9, out=out, quiet=True)
    assert (out / "hits.html").exists()
    assert not (out / "density.mrc").exists()


def test_several_files_of_hits_join_and_their_shots_are_chosen_by_event(folder, tmp_path):
    for k, path in enumerate(sorted(folder.glob("run*.cxi"))):
        find(Team(), [path], tmp_path / f"hits{k}.h5", size=SIZE)
    lit = np.flatnonzero(FLUENCE)[[0, 5, -1]]
    (tmp_path / "list.txt").write_text("".join(f"=train{n // 260}:{n % 260}\n" for n in lit))
    shots = opened(tmp_path / "hits0.h5", tmp_path / "hits1.h5", **{"data.shots": tmp_path / "list.txt"})[0]
    assert shots.numbers.tolist() == lit.tolist()
    assert np.array_equal(pictures(shots)[-1], pictures(opened(folder / "hits.h5")[0])[-1])


def test_inspect_finds_the_gain_the_centre_and_the_size(folder):
    found = inspect(load_settings([str(min(folder.glob("run*.cxi")))], {}))
    assert float(found.facts["Size from the hits"].split()[1]) == pytest.approx(SIZE, rel=0.15)
    gain = float(found.notes[-1].split("reads as ")[1].split(",")[0])
    assert gain == pytest.approx(60, rel=0.02)
    assert "at row 21.1 and column 18.9" in found.notes[-1]


def test_what_cannot_be_done_is_refused_and_nothing_is_replaced(folder, tmp_path):
    run, before = min(folder.glob("run*.cxi")), (folder / "hits.h5").read_bytes()
    with pytest.raises(InputError, match=r"hits\.h5 exists"):
        find(Team(), [run], folder / "hits.h5")
    with pytest.raises(InputError, match="no solve has made it"):
        speden_hpc.solve(run, out=folder, quiet=True)
    with pytest.raises(InputError, match=r"data\.gain cannot be used"):
        opened(folder / "hits.h5", **{"data.gain": 3})
    with pytest.raises(InputError, match="cannot join"):
        opened(folder / "hits.h5", run)
    smooth = write_run(tmp_path / "smooth.cxi", np.random.default_rng(0).lognormal(0, 2, (20, *GOOD.shape)))
    with pytest.raises(InputError, match="no peak of single photons"):
        find(Team(), [smooth], tmp_path / "hits.h5")
    assert (folder / "hits.h5").read_bytes() == before
    assert [path.name for path in tmp_path.iterdir()] == ["smooth.cxi"]


def test_a_damaged_or_newer_file_is_refused(folder, tmp_path):
    path = Path(shutil.copy(folder / "hits.h5", tmp_path))
    with h5py.File(path) as file:
        place = file["runs/0/counts"].id.get_chunk_info(0).byte_offset
    with path.open("r+b") as file:
        file.seek(place + 2)
        file.write(b"\x55")
    with pytest.raises(InputError, match="is damaged"):
        pictures(opened(path)[0])
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(InputError, match="hits format 2"):
        opened(path)


def test_a_file_of_version_1_opens():
    shots, made = opened(SAMPLES / "hits-1.h5")[0], np.load(SAMPLES / "hits-1-frames.npz")
    assert (shots.stored_count, shots.origins[0].events(2, 3)) == (48, ["7:2"])
    assert shots.numbers.tolist() == np.flatnonzero(made["fluence"]).tolist()
    assert np.array_equal(pictures(shots), made["counts"])
    assert pictures(shots, "backgrounds").sum((1, 2)).mean() == pytest.approx(STRAY.sum(), rel=0.2)
