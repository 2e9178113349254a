import h5py
import numpy as np
import pytest

from speden_hpc.io.frames import file_batches
from tests.support import experiment as x
from tests.support.experiment import assert_is_the_experiment, opened, readings, refusal, write_hdf5

TABLE = np.c_[x.QUATERNIONS[::-1], np.full(7, 1 / 7)]
INDICES = np.arange(7, dtype="i4")[::-1]
CONFIG = """[parameters]
lambda = 2.0
[make_detector]
out_detector_file = detector.h5
[emc]
in_detector_file = make_detector:::out_detector_file
output_folder = out/
"""


@pytest.fixture
def run(tmp_path):
    return x.write_dragonfly(tmp_path)


def write_lists(path):
    with h5py.File(path, "w") as file:
        file["num_pix"] = [x.PHOTONS.shape[1]]
        for name, pick in [
            ("place_ones", lambda frame: np.flatnonzero(frame == 1)),
            ("place_multi", lambda frame: np.flatnonzero(frame > 1)),
            ("count_multi", lambda frame: frame[frame > 1]),
        ]:
            lists = file.create_dataset(name, (7,), h5py.vlen_dtype("i4"))
            for shot, frame in enumerate(x.PHOTONS):
                lists[shot] = pick(frame)


@pytest.mark.parametrize("form", ["big-endian", "hdf5", "i4", "f8"])
def test_every_form_of_photon_file_is_known_by_its_content(run, form):
    path, settings = run
    if form == "big-endian":
        x.write_photons(path, order=">")
    elif form == "hdf5":
        write_lists(path)
    else:
        header = np.r_[x.PHOTONS.shape, 1 + (form == "f8"), np.full(253, 77)].astype("<i4")
        path.write_bytes(header.tobytes() + x.PHOTONS.astype(form).tobytes())
    shots = opened(path, **settings)
    assert_is_the_experiment(shots)
    assert shots.quantity == "counts"


@pytest.mark.parametrize("first_line", ["154 40.0 25.0", "154"])
def test_a_text_detector_equals_the_hdf5_one(run, tmp_path, first_line):
    rows = np.c_[x.VECTORS * x.WAVELENGTH * 25, x.RESPONSE, np.zeros(154)]
    np.savetxt(tmp_path / "detector.dat", rows, header=first_line, comments="")
    assert_is_the_experiment(opened(run[0], **run[1] | {"detector": tmp_path / "detector.dat"}))


def test_mask_value_one_is_good_and_the_background_is_kept(run):
    background = np.linspace(0, 1, 154)
    x.write_detector(run[1]["detector"], {"mask": np.arange(154) % 3, "background": background})
    detector = opened(run[0], **run[1]).detector
    np.testing.assert_array_equal(detector.good, np.arange(154) % 3 < 2)
    np.testing.assert_array_equal(detector.background[detector.good], background[detector.good])


@pytest.mark.parametrize("batch_values", [1, 700, 1 << 20])
def test_any_share_of_chosen_shots_from_two_files_reads_alike(run, tmp_path, monkeypatch, batch_values):
    monkeypatch.setattr(file_batches, "BATCH_VALUES", batch_values)
    photons = x.PHOTONS * (np.arange(7) != 2)[:, None]  # one shot is empty
    files = [x.write_photons(tmp_path / "a", photons[:4]), x.write_photons(tmp_path / "b", photons[4:])]
    chosen, shots = [0, 2, 3, 4, 6], opened(*files, **run[1], shots="::2,3")
    for start in range(5):
        assert not list(shots.batches(start, start))
        for stop in range(start + 1, 6):
            vectors, values, _ = readings(shots, start, stop)
            np.testing.assert_array_equal(values, photons[chosen[start:stop]])
            np.testing.assert_allclose(vectors, x.SAMPLED[chosen[start:stop]], atol=1e-9)


def test_a_share_reads_none_of_the_photons_of_the_other_shares(run):
    words = np.fromfile(run[0], "<i4")
    words[256 + 14] = 154  # the first single photon of shot 0
    words.tofile(run[0])
    assert "shot 0: 1 photons in pixel 154" in refusal(run[0], **run[1])
    np.testing.assert_array_equal(readings(opened(run[0], **run[1]), 1, 7)[1], x.PHOTONS[1:])


def test_counts_that_differ_between_files_are_refused_with_both_numbers(run):
    path, settings = run
    np.savetxt(settings["orientations"], x.QUATERNIONS[:6])
    message = refusal(path, **settings)
    assert all(part in message for part in ("7 shots", "turns.txt has 6", "data.shots=0:6"))
    assert_is_the_experiment(opened(path, **settings, shots="0:6"), slice(6))
    x.write_photons(path, x.PHOTONS[:6, :100])
    assert "100 pixels a frame but" in refusal(path, **settings)


@pytest.mark.parametrize("flag", ["detector", "wavelength", "orientations"])
def test_the_flag_that_is_missing_is_the_one_named(run, flag):
    message = refusal(run[0], **run[1] | {flag: None})
    assert [name for name in run[1] if f"--{name}" in message] == [flag]


def test_a_header_that_claims_more_than_the_file_holds_is_refused(run):
    words = np.fromfile(run[0], "<i4")
    for place, value in [(0, 150_000_000), (256, 2**31 - 1)]:
        np.r_[words[:place], value, words[place + 1 :]].astype("<i4").tofile(run[0])
        assert "more than it holds" in refusal(run[0], **run[1])


def test_an_output_file_gives_the_shots_of_one_mode_with_their_scales(run, tmp_path):
    indices = 2 * INDICES + [1, 0, 1, 1, 1, 0, 1]
    indices[[3, 6]] = -1, 14  # skipped; in a mode that does not rotate
    contents = {"quaternions": TABLE, "orientations": indices, "scale": np.arange(1.0, 8)}
    output = write_hdf5(tmp_path / "o", contents | {"params/num_modes": 2, "params/nonrot_modes": 1})
    shots = opened(run[0], **run[1] | {"orientations": output})
    assert_is_the_experiment(shots, [0, 2, 4])
    np.testing.assert_allclose(next(shots.batches(0, 3)).scales, np.array([1, 3, 5]) / 3)
    assert_is_the_experiment(opened(run[0], **run[1] | {"orientations": output}, mode=0), [1, 5])
    assert "modes 0 to 1" in refusal(run[0], **run[1] | {"orientations": output}, mode=2)


@pytest.mark.parametrize("form", ["hdf5", "binary", "text"])
def test_indices_with_no_table_need_one(run, tmp_path, form):
    path, table = tmp_path / "indices", tmp_path / "quat.dat"
    np.savetxt(table, TABLE, header="7", comments="")
    if form == "hdf5":
        write_hdf5(path, {"orientations": INDICES})
    else:
        INDICES.tofile(path, sep="\n" * (form == "text"))
    settings = run[1] | {"orientations": path}
    assert "data.rotation_table" in refusal(run[0], **settings)
    assert_is_the_experiment(opened(run[0], **settings, rotation_table=table))
    np.savetxt(table, TABLE[:5])
    assert "shot 0 has rotation 6" in refusal(run[0], **settings, rotation_table=table)


def test_config_ini_alone_gives_the_last_iteration_less_the_blacklist(run, tmp_path):
    (tmp_path / "out").mkdir()
    for number, indices in [("009", 0 * INDICES), ("010", INDICES)]:
        write_hdf5(tmp_path / f"out/output_{number}.h5", {"quaternions": TABLE, "orientations": indices})
    config = tmp_path / "config.ini"
    config.write_text(CONFIG + "in_photons_file = photons.emc\n")
    assert_is_the_experiment(opened(config))
    x.write_photons(tmp_path / "é 1", x.PHOTONS[:3])
    x.write_photons(tmp_path / "é 2", x.PHOTONS[3:])
    (tmp_path / "list").write_text("é 1\r\né 2\r\n", "utf-16")
    (tmp_path / "black").write_text("0\n1\n0\n0\n1\n0\n0\n")
    config.write_text(CONFIG + "in_photons_list = list\nblacklist_file = black\n", "utf-8-sig")
    assert_is_the_experiment(opened(config), [0, 2, 3, 5, 6])


def test_config_ini_names_the_file_that_it_cannot_find(run, tmp_path):
    (tmp_path / "config.ini").write_text(CONFIG + "in_photons_file = gone.emc\n")
    assert str(tmp_path / "gone.emc") in refusal(tmp_path / "config.ini")
    assert_is_the_experiment(opened(tmp_path / "config.ini", run[0], orientations=run[1]["orientations"]))


@pytest.mark.parametrize("form", ["hdf5", "binary"])
def test_the_merged_intensity_is_a_volume_with_x_first(run, tmp_path, form):
    grid = (np.moveaxis(np.indices((21,) * 3), 0, -1) - 10) / (x.WAVELENGTH * 25)
    measured = np.linalg.norm(grid, axis=-1) < 0.15
    volume = x.intensity(grid) * measured
    if form == "hdf5":
        write_hdf5(tmp_path / "v", {"intens": volume[None], "inter_weight": measured[None] * 1.0})
    else:
        volume.tofile(tmp_path / "v")
    shots = opened(tmp_path / "v", detector=run[1]["detector"], wavelength=x.WAVELENGTH)
    vectors, values, _ = readings(shots)
    known = np.isfinite(values)
    assert (shots.layout, shots.unit, known.sum()) == ("volume", "angstrom", measured.sum())
    np.testing.assert_allclose(values[known], x.intensity(vectors[known]), rtol=1e-6)
    assert shots.reach == pytest.approx(np.linalg.norm(grid[measured], axis=1).max())
