import os

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from speden_hpc.base.errors import InputError
from tests.support import experiment as x
from tests.support.experiment import assert_is_the_experiment, opened, readings, refusal, saved

DETECTOR = "entry/instrument/detector"
ANGLES = np.linspace(0, 120, 7)
TRIALS = int(os.environ.get("SPEDEN_DAMAGE_TRIALS", "25"))
CLASSES = {
    "entry": "NXentry",
    "entry/data": "NXdata",
    "entry/sample": "NXsample",
    "entry/instrument": "NXinstrument",
    "entry/instrument/beam": "NXbeam",
    "entry/instrument/source": "NXsource",
    DETECTOR: "NXdetector",
}
FLAT = {
    "detector_distance": (4, "mm"),
    "x_pixel_size": (x.PIXEL_M, "m"),
    "y_pixel_size": (x.PIXEL_M, "m"),
    "beam_center_x": (x.CENTRE[1] + 0.5, "pixel"),
    "beam_center_y": ((x.CENTRE[0] + 0.5) * 0.1, "mm"),
}


def add(file, name, value, units, **attributes):
    file.create_dataset(name, data=value).attrs.update(units=units, **attributes)


def move(file, name, value, units, kind, vector, depends_on=".", **more):
    add(file, name, value, units, transformation_type=kind, vector=vector, depends_on=depends_on, **more)


def write_master(folder, frames=x.FRAMES, geometry=FLAT):
    with h5py.File(folder / "a_master.h5", "w") as file:
        for name, kind in CLASSES.items():
            file.create_group(name).attrs["NX_class"] = np.bytes_(kind)
        add(file, "entry/instrument/beam/incident_wavelength", x.WAVELENGTH, "angstrom")
        add(file, "entry/instrument/source/energy", 3.0, "GeV")
        for name, (value, units) in geometry.items():
            add(file, f"{DETECTOR}/{name}", value, units)
        for number, part in enumerate(np.split(frames.astype("u4"), [3, 6]), 1):
            x.write_hdf5(folder / f"a_data_{number}.h5", {"entry/data/data": part})
            file[f"entry/data/data_{number:06}"] = h5py.ExternalLink(f"a_data_{number}.h5", "entry/data/data")
    return folder / "a_master.h5"


@pytest.fixture
def oriented(tmp_path):
    return {"orientations": saved(tmp_path / "q.npy", x.QUATERNIONS)}


def test_an_eiger_master_gives_its_linked_frames_geometry_mask_and_count_cutoff(tmp_path, oriented):
    path = write_master(tmp_path)
    mask = np.zeros(x.SHAPE, "u4")
    mask[0, :4] = 1, 1 << 6, 1 << 8, 1 << 31
    with h5py.File(path, "r+") as file:
        file[f"{DETECTOR}/detectorSpecific/pixel_mask"] = mask
        file[f"{DETECTOR}/detectorSpecific/countrate_correction_count_cutoff"] = 12
    shots = opened(path, **oriented)
    assert (x.PHOTONS > 12).any()
    assert_is_the_experiment(
        shots, values=np.where((np.arange(154) < 3) | (x.PHOTONS > 12), np.nan, x.PHOTONS)
    )
    assert shots.format == "NeXus" and any(name.endswith("a_data_3.h5") for name in shots.files)


def test_a_missing_data_file_is_refused_by_name(tmp_path, oriented):
    path = write_master(tmp_path)
    (tmp_path / "a_data_2.h5").unlink()
    assert "a_data_2.h5" in refusal(path, **oriented)


def test_zeros_for_an_unset_geometry_are_asked_for_and_may_be_typed(tmp_path, oriented):
    unset = dict.fromkeys(("detector_distance", "beam_center_x", "beam_center_y"), (0.0, "m"))
    path = write_master(tmp_path, geometry=FLAT | unset)
    assert "data.distance=" in refusal(path, **oriented)
    assert_is_the_experiment(opened(path, **oriented, distance="4mm", centre=x.CENTRE))
    path = write_master(tmp_path, geometry=FLAT | {"detector_distance": (0.0, "m")})
    assert_is_the_experiment(opened(path, **oriented, distance="4mm"))


def add_transformations(file):
    move(file, f"{DETECTOR}/axes/two_theta", 10.0, "deg", "rotation", [-1, 0, 0])
    move(file, f"{DETECTOR}/axes/z", 4.0, "mm", "translation", [0, 0, 1], "two_theta")
    for first in (0, 7):
        module = file.create_group(f"{DETECTOR}/module_{first}")
        module.attrs["NX_class"] = "NXdetector_module"
        module["data_origin"], module["data_size"] = [0, first], [11, 7]
        corner = [(x.CENTRE[1] + 0.5 - first) * x.PIXEL_M, (x.CENTRE[0] + 0.5) * x.PIXEL_M, 0]
        move(
            module,
            "module_offset",
            0.0,
            "m",
            "translation",
            [1, 0, 0],
            f"/{DETECTOR}/axes/z",
            offset=corner,
        )
        move(module, "fast_pixel_direction", 0.1, "mm", "translation", [-1, 0, 0], "module_offset")
        move(module, "slow_pixel_direction", 0.1, "mm", "translation", [0, -1, 0], "module_offset")
    move(file, "entry/sample/omega", ANGLES, "deg", "rotation", [0, 1, 0])
    move(file, "entry/sample/chi", 0.5, "rad", "rotation", [0, 0, 1], "omega")
    file["entry/sample/depends_on"] = "/entry/sample/chi"


def test_modules_on_a_two_theta_arm_and_a_goniometer_follow_their_transformations(tmp_path):
    path = write_master(tmp_path, geometry={})
    with h5py.File(path, "r+") as file:
        add_transformations(file)
    rays = Rotation.from_euler("x", -10, degrees=True).apply(x.directions())
    sample = Rotation.from_euler("y", ANGLES[:, None], degrees=True) * Rotation.from_euler("z", 0.5)
    vectors, values, _ = readings(opened(path))
    np.testing.assert_allclose(vectors, (rays - [0, 0, 1]) / x.WAVELENGTH @ sample.as_matrix(), atol=1e-9)
    np.testing.assert_array_equal(values, x.PHOTONS)


def test_a_signal_of_any_name_is_read_with_the_monochromators_energy(tmp_path, oriented):
    with h5py.File(path := write_master(tmp_path), "r+") as file:
        del file["entry/data"], file["entry/instrument/beam"]
        file["entry/scan/Pilatus"] = x.FRAMES
        file["entry/scan/Roi"] = x.FRAMES[:, 1:]
        file["entry/mca/data"] = np.ones((7, 4096))
        file["entry/mca"].attrs["NX_class"] = "NXdata"
        file["entry/scan"].attrs.update(NX_class="NXdata", signal="Pilatus")
        add(file, "entry/instrument/dcm/energy", x.JOULES / 1.602176634e-16, "keV")
        file["entry/instrument/dcm"].attrs["NX_class"] = "NXmonochromator"
        file.move("entry", "entry_0000")
    assert_is_the_experiment(opened(path, **oriented))


def test_of_several_scans_one_must_be_named(tmp_path, oriented):
    with h5py.File(path := write_master(tmp_path), "r+") as file:
        file.copy("entry", "other")
    assert "2 entries" in refusal(path, **oriented)
    assert_is_the_experiment(opened(f"{path}:/other/data", **oriented))


@pytest.mark.filterwarnings("error")
def test_any_dataset_or_attribute_may_be_absent_or_senseless(tmp_path):
    path = write_master(tmp_path)
    with h5py.File(path, "r+") as file:
        file[f"{DETECTOR}/pixel_mask"] = np.zeros(x.SHAPE, "u4")
        file[f"{DETECTOR}/saturation_value"] = 100
        add_transformations(file)
        places = []
        file.visititems(lambda name, node: places.extend((name, key) for key in [None, *node.attrs]))
    content = path.read_bytes()
    others = [None, "text", ".", h5py.Empty("f4"), np.zeros(0), -3, np.nan, 1e300, np.ones((2, 3, 2))]
    rng = np.random.default_rng(0)
    refused = 0
    for index in rng.integers(len(places), size=TRIALS):
        name, key = places[index]
        path.write_bytes(content)
        with h5py.File(path, "r+") as file:
            holder, member = (file, name) if key is None else (file[name].attrs, key)
            del holder[member]
            if (other := others[rng.integers(len(others))]) is not None:
                holder[member] = other
        try:
            assert np.isfinite(readings(opened(path))[0]).all()
        except InputError:
            refused += 1
    assert 0 < refused < TRIALS
