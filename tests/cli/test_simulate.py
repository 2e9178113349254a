import shlex

import h5py
import numpy as np
import pytest
from scipy.spatial import distance
from scipy.spatial.transform import Rotation

from speden_hpc.base.errors import InputError, SpedenError
from speden_hpc.commands.simulate import simulate, write_simulation
from speden_hpc.io.files.pdb import read_structure
from speden_hpc.io.files.truth import read_truth
from speden_hpc.io.open_shots import open_shots
from speden_hpc.io.sources.cxi.write import CxiWriter
from speden_hpc.io.sources.dragonfly.write import PhotonWriter
from speden_hpc.parallel.team import Team
from speden_hpc.settings.data import DataSettings
from speden_hpc.simulate.shots import dense
from tests.support.atoms import PEPTIDE, direct_factors
from tests.support.commands import in_process, speden


def content(path):
    """An HDF5 file by its datasets, because its headers hold the time."""
    if not h5py.is_hdf5(path):
        return path.read_bytes()
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: file[name][()].tobytes() for name in names if isinstance(file[name], h5py.Dataset)}


def contents(folder):
    return {path.name: content(path) for path in folder.iterdir() if path.name != "solve.args"}


def test_a_cxi_file_read_by_the_specification_matches_a_direct_sum(tmp_path):
    (tmp_path / "model.pdb").write_text(PEPTIDE)
    out = tmp_path / "my shots; é"
    flags = "--assembly 1 --shots 3 --wedge 40 --resolution 0.3nm --beamstop 1 --gap 1 --jitter 0.4"
    done = speden("simulate", tmp_path / "model.pdb", "--out", out, *flags.split())
    assert done.returncode == 0, done.stderr
    line = (out / "solve.args").read_text()
    assert done.stdout.endswith("speden solve " + line)
    name, size, resolution = shlex.split(line)[::2]
    assert (name, resolution) == (str(out / "shots.cxi"), "3")
    with h5py.File(out / "shots.cxi") as file:
        group = file["entry_1/instrument_1/detector_1"]
        frames, good = file["entry_1/data_1/data"][()], group["mask"][()] & 0x69F == 0
        rows, columns = np.nonzero(good)
        steps = (
            (columns + 0.5) * group["x_pixel_size"][()],
            (rows + 0.5) * group["y_pixel_size"][()],
            0 * rows,
        )
        rays = group["corner_position"][()] - np.transpose(steps)
        wavelength = 1.98644586e-15 / file["entry_1/instrument_1/source_1/energy"][()]
        axes = file["entry_1/sample_1/geometry_1/orientation"][()].reshape(-1, 2, 3)
    rays /= np.linalg.norm(rays, axis=1)[:, None]
    atoms, cosine = read_structure(tmp_path / "model.pdb", "1"), rays[:, 2]
    for frame, (x, y), fluence in zip(frames, axes, np.load(out / "truth.npz")["fluence"], strict=True):
        s = (rays - (0, 0, 1)) / wavelength @ np.transpose([x, y, np.cross(x, y)])
        exact = fluence * np.abs(direct_factors(atoms, s)) ** 2 * cosine**3 * (1 + cosine**2) / 2
        np.testing.assert_allclose(frame[good], exact, rtol=1e-4)
    assert 1 < float(size) / distance.pdist(atoms.positions).max() < 1.5
    assert np.degrees(np.arccos(axes[0, 0] @ axes[2, 0])) == pytest.approx(140)


def test_dragonfly_files_read_by_their_layout_match_a_direct_sum(tmp_path):
    write_simulation(Team(), simulate("paper:2", shots=3, photons=1e7, beamstop=1), tmp_path, "emc")
    words = np.fromfile(tmp_path / "photons.emc", "<i4")
    shots, pixels, kind = words[:3]
    ones, multi = words[256:262].reshape(2, 3)
    singles, places, counts = np.split(words[262:], np.cumsum([ones.sum(), multi.sum()]))
    frames = np.zeros((shots, pixels))
    frames[np.repeat(range(3), ones), singles] = 1
    frames[np.repeat(range(3), multi), places] = counts
    with h5py.File(tmp_path / "detector.h5") as file:
        s = np.transpose([file[name] for name in ("qx", "qy", "qz")]) / (2 * file["ewald_rad"][()])
        good, response = file["mask"][()] < 2, file["corr"][()]
    rotations = Rotation.from_quat(np.loadtxt(tmp_path / "orientations.txt"), scalar_first=True).as_matrix()
    means = (np.abs(direct_factors(read_truth(tmp_path / "truth.npz"), s @ rotations)) ** 2 * response)[
        :, good
    ]
    means *= 3e7 / means.sum()
    assert kind == 0
    assert not frames[:, ~good].any()
    assert np.mean((frames[:, good] - means) ** 2 / means) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("format", "experiment"),
    [
        ("cxi", {"shots": 700, "photons": 20}),
        ("cxi", {"shots": 3}),
        ("cxi", {"orientations": "pattern"}),
        ("emc", {"shots": 700, "photons": 20}),
        ("emc", {"shots": 2, "photons": 1e-3}),
    ],
)
def test_the_readers_give_back_the_shots_that_were_simulated(tmp_path, format, experiment):
    simulation = simulate("paper:0", beamstop=1, gap=1, **experiment)
    name, *flags = write_simulation(Team(), simulation, tmp_path, format)[:-4]
    options = DataSettings(**{flag[2:]: value for flag, value in zip(flags[::2], flags[1::2], strict=True)})
    made, read = simulation.shots(), open_shots([name], options)
    assert (read.count, read.layout, read.quantity) == (made.count, made.layout, made.quantity)
    good = made.detector.good
    np.testing.assert_array_equal(read.detector.good, good)
    np.testing.assert_allclose(read.detector.vectors[good], made.detector.vectors[good], atol=2e-5)
    ratio = (read.detector.response / made.detector.response)[good]
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-3)
    for part in (lambda batch: dense(batch)[:, good], lambda batch: batch.rotations):
        ours, theirs = (np.vstack([part(b) for b in shots.batches(0, shots.count)]) for shots in (made, read))
        np.testing.assert_allclose(theirs, ours, atol=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("format", "photons", "flaws"),
    [
        ("cxi", 0, {}),
        ("cxi", 20, {}),
        ("emc", 20, {}),
        ("emc", 2000, {"junk": 0.2, "background": 0.3, "angle_error": 2}),
    ],
)
def test_the_files_are_the_same_on_any_number_of_ranks(team, shared_path, format, photons, flaws):
    def made():
        return simulate("paper:0", shots=1900, photons=photons, fluence_spread=0.3, seed=5, **flaws)

    write_simulation(team, made(), shared_path / "many", format)
    if team.is_root:
        write_simulation(Team(), made(), shared_path / "one", format)
        assert contents(shared_path / "many") == contents(shared_path / "one")


@pytest.mark.mpi
@pytest.mark.parametrize(("format", "writer"), [("cxi", CxiWriter), ("emc", PhotonWriter)])
def test_a_full_disk_stops_every_rank_and_leaves_no_file(team, shared_path, monkeypatch, format, writer):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(writer, "add", fail)
    with pytest.raises(SpedenError, match="No space left"):
        write_simulation(team, simulate("paper:0", shots=1900, photons=20), shared_path, format)
    team.barrier()
    assert not contents(shared_path)


def test_an_earlier_simulation_is_replaced_only_when_asked_and_then_wholly(tmp_path):
    simulation = simulate("paper:0", shots=2, photons=100)
    (tmp_path / "notes.txt").write_text("mine")
    write_simulation(Team(), simulation, tmp_path, "emc")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        write_simulation(Team(), simulation, tmp_path)
    assert contents(tmp_path) == before
    write_simulation(Team(), simulation, tmp_path, overwrite=True)
    assert set(contents(tmp_path)) == {"notes.txt", "shots.cxi", "truth.npz"}


def test_a_bad_request_on_two_ranks_gives_one_message_and_no_folder(tmp_path):
    done = speden("simulate", "paper:0", "--out", tmp_path / "out", "--format", "emc", ranks=2)
    assert (done.returncode, done.stderr.count("--photons")) == (2, 1)
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("words", "message"), [(["--resolution", "4 ells"], "60nm"), (["--assembly", 1], "no assemblies")]
)
def test_a_bad_flag_is_refused_before_a_folder_is_made(tmp_path, words, message):
    with pytest.raises(InputError, match=message):
        in_process("simulate", "paper:0", "--out", tmp_path / "out", *words)
    assert not (tmp_path / "out").exists()


def test_each_flaws_flag_reaches_the_files(tmp_path):
    flaws = {"background": 0.4, "angle_error": 3, "misoriented": 0.3, "junk": 0.3, "size_spread": 0.05}
    flaws |= {"centre_wander": 0.7, "fluence_spread": 0.5, "symmetry": "C2", "shots": 12, "resolution": 12}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in flaws.items()]
    in_process("simulate", "paper:0", "--out", tmp_path / "flags", *flags)
    write_simulation(Team(), simulate("paper:0", **flaws), tmp_path / "python")
    assert contents(tmp_path / "flags") == contents(tmp_path / "python")
