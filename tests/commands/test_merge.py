import h5py
import numpy as np
import pytest

from speden_hpc.base.errors import InputError, StoppedError
from speden_hpc.commands import merge_export
from speden_hpc.commands.merge import merge
from speden_hpc.commands.simulate import write_simulation
from speden_hpc.io.files.merged_h5 import read_merged
from speden_hpc.io.open_shots import open_shots
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.read import read
from speden_hpc.runtime.store import Store
from speden_hpc.settings.data import DataSettings
from speden_hpc.simulate.shots import dense
from tests.support.commands import in_process
from tests.support.flawed import flawed
from tests.support.problems import settings_for, simulation

SOUND = {"shots": 60, "photons": 1e6, "resolution": 6, "beamstop": 0.8, "fluence_spread": 0.3}


def written(folder, made, format):
    return write_simulation(Team(), made, folder / "shots", format)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("merge"), simulation(**SOUND)
    words = written(folder, made, "emc")
    in_process("merge", *words, "--set=data.shots=2:60", "--out", folder / "merged.h5", "--export", folder)
    return folder, made, words


def all_rotations(shots):
    return np.concatenate([batch.rotations for batch in shots.batches(0, shots.count)])


def measured_voxels(shots):
    vectors, values = [], []
    for batch in shots.batches(0, shots.count):
        good = batch.detector.good & np.isfinite(batch.frames[0])
        vectors.append(batch.detector.vectors[good])
        values.append(batch.frames[0][good])
    return np.concatenate(vectors), np.concatenate(values)


@pytest.mark.parametrize("name", ["dragonfly.h5", "pynx.cxi"])
def test_an_exported_cube_reads_back_as_the_intensity_of_the_atoms(exported, name):
    folder, made, _ = exported
    camera = {"detector": str(folder / "shots/detector.h5"), "wavelength": made.setup.wavelength}
    options = DataSettings(**camera) if name == "dragonfly.h5" else DataSettings()
    vectors, values = measured_voxels(open_shots([str(folder / name)], options))
    radii = np.linalg.norm(vectors, axis=1)
    assert 0.7 / made.setup.size < radii.min() < 1.3 / made.setup.size
    assert radii.max() == pytest.approx(1 / 6, rel=0.05)
    # Within a thin shell the form factors are all but constant, and only the speckle is compared.
    shell = np.abs(radii - 0.13) < 0.005
    direct = np.abs(np.exp(2j * np.pi * vectors[shell] @ made.atoms.positions.T).sum(1)) ** 2
    assert np.corrcoef(values[shell], direct)[0, 1] > 0.97


@pytest.mark.parametrize("name", ["dragonfly.h5", "shots.csv"])
def test_exported_orientations_read_back_for_the_chosen_shots(exported, name):
    folder, made, words = exported
    options = DataSettings(detector=words[2], wavelength=3, orientations=str(folder / name))
    shots = open_shots(words[:1], options)
    assert shots.numbers.tolist() == list(range(2, 60))
    assert all_rotations(shots) == pytest.approx(all_rotations(made.shots())[2:], abs=1e-5)
    assert np.loadtxt(folder / "blacklist.txt").tolist() == [1, 1] + [0] * 58


def test_the_dragonfly_file_predicts_the_photons_by_dragonflys_own_formula(exported):
    folder, made, _ = exported
    with h5py.File(folder / "shots/detector.h5") as file:
        q = np.column_stack([file[name] for name in ("qx", "qy", "qz")])
        good, response = file["mask"][:] == 0, file["corr"][:]
    with h5py.File(folder / "dragonfly.h5") as file:
        (intensity,), scales = file["intens"][:], file["scale"][:]
    side = 2 * int(np.ceil(np.linalg.norm(q, axis=1).max())) + 3
    assert intensity.shape == (side,) * 3
    ratios = scales[2:] / made.truth().fluence[2:]
    assert ratios.std() < 0.05 * ratios.mean()
    batch = next(made.shots().batches(5, 6))
    voxels = np.rint(q[good] @ batch.rotations[0]).astype(int) + side // 2
    expected = scales[5] * response[good] / response[good].mean() * intensity[tuple(voxels.T)]
    assert expected.all()  # even at the edges of the beamstop and of the data
    ratios = dense(batch)[0][good] / expected
    assert np.median(ratios) == pytest.approx(1, abs=0.1)


def test_pynx_finds_a_size_it_can_transform_and_the_voxel_from_the_camera(exported):
    folder, made, _ = exported
    with h5py.File(folder / "pynx.cxi") as file:
        detector = file["entry_1/instrument_1/detector_1"]
        data, mask = detector["data"][:], detector["mask"][:]
        wavelength = 12.398 / (file["entry_1/instrument_1/source_1/energy"][()] / 1.60218e-16)
        cell = wavelength * detector["distance"][()] / detector["x_pixel_size"][()]
    assert len(data) in (28, 32, 36, 40, 48) and data.min() == 0
    assert mask[(len(data) // 2,) * 3] == 1 and not data[mask == 1].any()
    assert cell == pytest.approx(4 * made.setup.size, rel=1e-3)


def test_no_exported_file_is_replaced_unasked(exported, tmp_path):
    (tmp_path / "pynx.cxi").write_text("mine")
    words = ("merge", *exported[2], "--export", tmp_path, "--out")
    with pytest.raises(InputError, match=r"pynx\.cxi exists"):
        in_process(*words, tmp_path / "merged.h5")
    with pytest.raises(InputError, match="Choose another --out"):
        in_process(*words, tmp_path / "dragonfly.h5", "--overwrite")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_an_export_that_cannot_fit_is_refused(exported, tmp_path, monkeypatch):
    monkeypatch.setattr(merge_export, "node_bytes", lambda: 1e5)
    with pytest.raises(InputError, match="leave out --export"):
        in_process("merge", *exported[2], "--export", tmp_path, "--out", tmp_path / "merged.h5")


def merged_from_cxi(team, folder, made, spoil=None, export=None):
    path = folder / "shots/shots.cxi"
    team.on_root(lambda: written(folder, made, "cxi") and spoil and spoil(path))
    settings = settings_for(made, **{"inputs": [str(path)], "read.merge": True})
    merge(team, settings, folder / "merged.h5", export)
    return read_merged(Team(), str(folder / "merged.h5"))[0], settings


def test_sound_shots_merge_with_nothing_but_their_scales(tmp_path):
    found, settings = merged_from_cxi(Team(), tmp_path, simulation(**SOUND))
    scales = read_merged(Team(), str(tmp_path / "merged.h5"))[2]
    plain = read(
        Team(), open_shots(settings.inputs, settings.data), settings, table=ShotTable(scales)
    ).observations
    for name in ("vectors", "intensity", "weight", "subset"):
        assert np.array_equal(getattr(found, name), getattr(plain, name))


def test_a_spike_does_not_reach_the_merged_file(tmp_path):
    def spoil(path):
        with h5py.File(path, "r+") as file:
            frames = file["entry_1/data_1/data"]
            frames[7, frames.shape[1] // 4, frames.shape[2] // 2] = 10**9

    found, _ = merged_from_cxi(Team(), tmp_path, simulation(**SOUND), spoil)
    assert (found.weight * found.intensity).sum() < 2 * 60 * 1e6


def test_stray_light_is_fitted_into_the_merged_file(tmp_path):
    found, _ = merged_from_cxi(Team(), tmp_path, flawed(background=0.5))
    share = (found.weight @ found.background) / (found.weight @ found.intensity)
    assert share == pytest.approx(0.5 / 1.5, rel=0.15)


@pytest.mark.mpi
def test_junk_is_blacklisted_and_the_cube_holds_every_ranks_observations(team, shared_path):
    made = flawed(junk=0.15)
    found, _ = merged_from_cxi(team, shared_path, made, export=shared_path)
    is_junk = made.truth().kinds != 0
    assert (np.loadtxt(shared_path / "blacklist.txt") == is_junk).mean() > 0.95
    with h5py.File(shared_path / "dragonfly.h5") as file:
        assert file["inter_weight"][:].sum() == pytest.approx(2 * found.weight.sum(), rel=0.05)


def test_a_merge_that_is_stopped_while_it_orients_carries_on_to_the_same_file(tmp_path, monkeypatch):
    made = flawed(shots=100, resolution=7, photons=5e4, unoriented=True)
    words = ("merge", *written(tmp_path, made, "cxi"), "--out")
    in_process(*words, tmp_path / "whole.h5")
    marks, real_mark = [], Store.mark

    def mark(store):
        marks.append(store.scope)
        store.saver.stop.requested = len(marks) == 5
        real_mark(store)

    monkeypatch.setattr(Store, "mark", mark)
    with pytest.raises(StoppedError, match=r"pieced\.h5\.checkpoints"):
        in_process(*words, tmp_path / "pieced.h5")
    assert marks[-1].startswith("orient/")
    with pytest.raises(InputError, match="was started with seed = 0"):
        in_process(*words, tmp_path / "pieced.h5", "--resume", "--seed", 1)
    assert "Resuming" in in_process(*words, tmp_path / "pieced.h5", "--resume")
    whole, pieced = (read_merged(Team(), str(tmp_path / name))[0] for name in ("whole.h5", "pieced.h5"))
    np.testing.assert_array_equal(pieced.intensity, whole.intensity)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["pieced.h5", "shots", "whole.h5"]
