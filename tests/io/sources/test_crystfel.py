import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.settings.data import DataSettings
from tests.support import experiment as x
from tests.support.experiment import opened, readings, refusal, saved, write_hdf5

EV = x.JOULES / 1.602176634e-19
X, Y = x.CENTRE[1] + 0.5, x.CENTRE[0] + 0.5
HEAD = f"; two panels, the second upside down\nphoton_energy = {EV:.9f}\nclen = 0.004\nres = 10000\n"
SLAB = "dim0 = %\ndim1 = ss\ndim2 = fs\n"
STACK = "dim0 = %\ndim2 = ss\ndim3 = fs\na/dim1 = 0\nb/dim1 = 1\n"


def modules(frames):
    return np.stack([frames[..., :7], frames[..., ::-1, :6:-1]], axis=-3)


ORDER = modules(np.arange(154).reshape(x.SHAPE)).ravel()
FRAMES = modules(x.FRAMES)


def panels(second_row):
    lines = ["rigid_group_all = a,b"]
    for name, first, sign, corner in [("a", 0, "-", (X, Y)), ("b", second_row, "+", (X - 14, Y - 11))]:
        values = {"min_fs": 0, "max_fs": 6, "min_ss": first, "max_ss": first + 10, "fs": f"{sign}x"}
        values |= {"ss": f"+0.0x {sign}1.0y ; a comment", "corner_x": corner[0], "corner_y": corner[1]}
        lines += [f"{name}/{key} = {value}" for key, value in values.items()]
    return "\n".join(lines) + "\n"


def settings_for(folder, text):
    (folder / "a.geom").write_text(text)
    return {"detector": folder / "a.geom", "orientations": saved(folder / "q.npy", x.QUATERNIONS)}


def assert_is_the_experiment(shots, bad=False):
    vectors, values, responses = readings(shots)
    np.testing.assert_allclose(vectors, x.SAMPLED[:, ORDER], atol=1e-9)
    np.testing.assert_array_equal(values, np.where(bad, np.nan, FRAMES).reshape(7, -1))
    np.testing.assert_allclose(responses[0] / responses.max(), x.RESPONSE[ORDER] / x.RESPONSE.max())


@pytest.mark.parametrize("stored", [(7, 22, 7), (7, 2, 11, 7)])
@pytest.mark.parametrize("layout", [SLAB + panels(11), STACK + panels(0)], ids=["slab", "stack"])
def test_panels_are_placed_whether_stored_as_a_slab_or_as_a_stack(tmp_path, stored, layout):
    path = write_hdf5(tmp_path / "a", {"data/data": FRAMES.reshape(stored), "other/data": 0 * FRAMES})
    assert_is_the_experiment(opened(path, **settings_for(tmp_path, HEAD + layout)))


def test_arrays_in_memory_take_a_geometry_too(tmp_path):
    options = DataSettings(**settings_for(tmp_path, HEAD + STACK + panels(0)))
    assert_is_the_experiment(shots_from_arrays(FRAMES, options=options))


def test_one_file_for_each_shot_may_hold_its_modules(tmp_path):
    paths = [saved(tmp_path / f"{shot}.npy", frame) for shot, frame in enumerate(FRAMES)]
    text = HEAD + "dim1 = ss\ndim2 = fs\na/dim0 = 0\nb/dim0 = 1\n" + panels(0)
    assert_is_the_experiment(opened(*paths, **settings_for(tmp_path, text)))


def test_the_energy_the_distance_in_mm_and_the_masks_come_from_the_files_that_it_names(tmp_path):
    flags = np.zeros(FRAMES.shape, "u2")
    flags[3, 0, 0, :3] = 0x100, 0x8000, 0x1
    static = np.ones((22, 7), "u1")
    static[12, 4] = 0
    contents = {
        "entry_1/data_1/data": FRAMES.reshape(7, 22, 7),
        "entry_1/data_1/mask": flags.reshape(7, 22, 7),
    }
    contents |= {"LCLS/energy": np.full(7, EV / 1000), "LCLS/stage": np.full(7, -96.0)}
    write_hdf5(tmp_path / "bad.h5", {"good": static})
    text = """photon_energy = /LCLS/energy keV\nclen = /LCLS/stage\ncoffset = 0.1\nres = 1e4
        data = /entry_1/data_1/data\nmask = /entry_1/data_1/mask\nmask_bad = 0xff00
        mask1_file = /elsewhere/bad.h5\nmask1_data = /good\nmask1_goodbits = 1\n"""
    settings = settings_for(tmp_path, text + SLAB + panels(11))
    path = write_hdf5(tmp_path / "run.cxi", contents)
    assert_is_the_experiment(opened(path, **settings), (flags > 1) | (static == 0).reshape(2, 11, 7))
    (tmp_path / "bad.h5").unlink()
    assert "/elsewhere/bad.h5, which is missing" in refusal(path, **settings)


def test_a_placeholder_stands_for_the_group_of_each_shot(tmp_path):
    mask = np.zeros(FRAMES.shape, "u1")
    mask[2, 1, 3, 4] = 4
    contents = {}
    for shot in range(7):
        contents[f"run/tag-{shot + 8}/image"] = FRAMES[shot].reshape(22, 7)
        contents[f"run/tag-{shot + 8}/mask"] = mask[shot].reshape(22, 7)
        contents[f"run/tag-{shot + 8}/energy"] = EV
    text = (
        HEAD
        + "data = /run/%/image\nmask = /run/%/mask\nmask_bad = 4\nphoton_energy = /run/%/energy\n"
        + panels(11)
    )
    assert_is_the_experiment(
        opened(write_hdf5(tmp_path / "a", contents), **settings_for(tmp_path, text)), mask
    )


def test_bad_regions_flags_and_panel_edges_are_left_out(tmp_path):
    text = """b/mask_edge_pixels = 1\na/flag_morethan = 12
        bad1/min_fs = 1\nbad1/max_fs = 2\nbad1/min_ss = 14\nbad1/max_ss = 15\nbad1/panel = b
        badbeam/min_x = -1\nbadbeam/max_x = 2\nbadbeam/min_y = -1\nbadbeam/max_y = 1\n"""
    rows, columns = np.indices(x.SHAPE)
    bad = modules(0 * rows).astype(bool)
    for panel, corner in enumerate((0, 1)):  # the second panel is upside down, and so is each pixel's corner
        bad[panel] = modules((np.abs(Y - rows - corner) < 1) & (np.abs(X - columns - corner - 0.5) < 1.5))[
            panel
        ]
    bad[1, [0, -1]] = bad[1, :, [0, -1]] = bad[1, 3:5, 1:3] = True
    bad = bad | ((FRAMES > 12) & (np.arange(2) == 0)[:, None, None])
    settings = settings_for(tmp_path, HEAD + SLAB + panels(11) + text)
    assert_is_the_experiment(opened(saved(tmp_path / "a.npy", FRAMES), **settings), bad)


def test_a_default_holds_only_for_later_panels_and_typed_values_overrule_it(tmp_path):
    path = saved(tmp_path / "a.npy", FRAMES)
    assert_is_the_experiment(opened(path, **settings_for(tmp_path, HEAD + SLAB + panels(11) + "res = 9\n")))
    wrong = settings_for(tmp_path, "wavelength = 5 A\nclen = 70 mm\nres = 10000\n" + SLAB + panels(11))
    assert_is_the_experiment(opened(path, **wrong, wavelength=x.WAVELENGTH, distance="4mm"))
    assert "data.centre" in refusal(path, **wrong, centre=[3, 4, 5])


def test_no_bin_straddles_two_panels(tmp_path):
    settings = settings_for(tmp_path, HEAD + SLAB + panels(11))
    values = readings(opened(saved(tmp_path / "a.npy", FRAMES.reshape(7, 22, 7)), **settings, binning=32))[1]
    np.testing.assert_array_equal(values, FRAMES.sum((2, 3)))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("res = 10000", "", "has no a/res"),
        ("a/fs = -x", "a/fs = left", "a/fs in"),
        ("b/max_ss = 21", "b/max_ss = 999999999", "but the panels"),
        ("b/min_ss = 11", "b/min_ss = 9", "share pixels"),
        ("clen = 0.004", "clen = /LCLS/stage", "is not HDF5"),
        ("dim1 = ss", "dim1 ss", "line 6"),
    ],
)
def test_a_faulty_geometry_is_refused_with_its_cause(tmp_path, old, new, words):
    settings = settings_for(tmp_path, (HEAD + SLAB + panels(11)).replace(old, new))
    assert words in refusal(saved(tmp_path / "a.npy", FRAMES), **settings)


@pytest.mark.filterwarnings("error")
def test_any_value_may_be_missing_or_senseless(tmp_path):
    extra = "flag_equal = 3\nbad/min_x = 0\nbad/max_x = 1\nbad/min_y = 0\nbad/max_y = 1\n"
    lines = (HEAD + extra + STACK + panels(0)).splitlines()
    path = saved(tmp_path / "a.npy", FRAMES)
    rng = np.random.default_rng(0)
    refused = 0
    for number, line in enumerate(lines):
        for value in rng.choice(["", "0", "-1", "1e999", "1e300", "nan", "%", "ss", "/a", "0x", "9" * 11], 4):
            text = "\n".join([*lines[:number], f"{line.split('=')[0]}= {value}", *lines[number + 1 :]])
            try:
                assert np.isfinite(readings(opened(path, **settings_for(tmp_path, text)))[0]).all()
            except InputError:
                refused += 1
    assert refused > len(lines)


def test_every_flag_of_a_panel_counts(tmp_path):
    text = HEAD + "flag_equal = 1\nflag_equal = 2\nflag_morethan = 6\nflag_morethan = 9\n" + STACK + panels(0)
    shots = opened(saved(tmp_path / "a.npy", FRAMES), **settings_for(tmp_path, text + "b/flag_equal = 3\n"))
    bad = np.isin(FRAMES, (1, 2)) | (FRAMES > 6)
    bad[:, 1] |= FRAMES[:, 1] == 3
    assert_is_the_experiment(shots, bad)


@pytest.mark.parametrize("unit", ["mm", "steps"])
def test_a_dataset_in_an_unknown_unit_is_read_in_the_default_one_with_a_note(tmp_path, unit):
    path = write_hdf5(tmp_path / "a", {"data/data": FRAMES, "z": 4.0, "z@units": unit})
    shots = opened(path, **settings_for(tmp_path, HEAD.replace("0.004", "/z") + STACK + panels(0)))
    assert_is_the_experiment(shots)
    assert ("no known unit" in " ".join(shots.notes)) == (unit == "steps")


def opened_with(folder, text, contents=None):
    path = write_hdf5(folder / "a.h5", contents or {"data/data": FRAMES.reshape(7, 22, 7)})
    return opened(path, **settings_for(folder, text))


ALL = HEAD + SLAB + panels(11)
MOMENTUM = np.sqrt(EV**2 + 510_998.95**2) - 510_998.95
RAIL = "clen = 0.014\nclen_for_centering = 0.004\nrail_direction = +0.03x\ndetector_shift_x = -0.0003\n"


@pytest.mark.parametrize(
    "text",
    [
        ALL.replace("max_fs = 6", "max_fs = 6.0"),
        ALL.replace("clen = 0.004", "") + "clen = 0.004",
        ALL.replace("clen = 0.004", "clen = 0.3") + "clen = 4 mm",
        HEAD + RAIL + SLAB + panels(11),
        ALL + f"photon_energy = {1.1 * EV:.9f}\nphoton_energy_scale = 1.1",
        ALL.replace(f"photon_energy = {EV:.9f}", f"electron_voltage = {MOMENTUM / 1000:.14f} kV"),
        "mask = /data/data\n" + ALL,
        ALL + "b/no_index = 0",
    ],
    ids=["decimals", "clen last", "clen twice", "rail", "energy scale", "electrons", "no bits", "indexed"],
)
def test_keys_mean_what_they_mean_to_crystfel(tmp_path, text):
    assert_is_the_experiment(opened_with(tmp_path, text))


def test_any_number_but_zero_takes_a_panel_out(tmp_path):
    assert_is_the_experiment(opened_with(tmp_path, ALL + "b/no_index = 2"), np.arange(2)[:, None, None] == 1)


def test_a_key_that_is_not_known_is_named(tmp_path):
    notes = opened_with(tmp_path, ALL + "a/cofset = 0.2\npeak_list = /peaks").notes
    assert any(note.endswith("not used: cofset.") for note in notes)


def test_a_placeholder_stands_for_names_of_any_form(tmp_path):
    names = ["0x08", "0x09", "0x0a", "0x0b", "0x10", "late-1", "late-2"]
    contents = {f"run/{name}/image": frame.reshape(22, 7) for name, frame in zip(names, FRAMES, strict=True)}
    assert_is_the_experiment(opened_with(tmp_path, "data = /run/%/image\n" + HEAD + panels(11), contents))


@pytest.mark.parametrize("shape", [(2, 11, 7), FRAMES.shape])
def test_both_the_saturation_map_and_max_adu_hold(tmp_path, shape):
    limits = np.random.default_rng(0).integers(3, 30, shape)
    contents = {"data/data": FRAMES.reshape(7, 22, 7), "limits": limits.reshape(*shape[:-3], 22, 7)}
    shots = opened_with(tmp_path, "saturation_map = /limits\nmax_adu = 12\n" + ALL, contents)
    assert_is_the_experiment(shots, np.minimum(limits, 12) < FRAMES)


def test_no_other_frames_stand_in_for_those_that_the_geometry_names(tmp_path):
    with pytest.raises(InputError, match="has its frames in /corrected, which"):
        opened_with(tmp_path, "data = /corrected\n" + ALL)
