import h5py
import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

from speden_hpc.base.errors import InputError
from tests.support import scans as x

UNEVEN = 5 + np.r_[np.arange(-0.22, 0, 0.007), np.arange(0, 0.22, 0.021)]


@pytest.fixture
def frames(tmp_path):
    return x.saved(tmp_path / "scan_7.npy", x.counts())


def assert_placed(shots, angles=x.ANGLES):
    _, vectors, _ = x.gathered(shots)
    np.testing.assert_allclose(vectors + shots.bragg_vector, x.vectors(angles), atol=2e-8, rtol=0)
    assert np.abs((shots.bragg_vector - x.BRAGG) * x.EDGES).max() < 0.03  # fringes
    assert (shots.layout, shots.unit, shots.quantity) == ("volume", "angstrom", "counts")


@pytest.mark.parametrize("angles", [x.ANGLES, UNEVEN, x.ANGLES[::-2]], ids=["even", "uneven", "coarse"])
def test_settings_place_each_pixel_and_find_the_peak(tmp_path, angles):
    frames = x.saved(tmp_path / "a.npy", x.counts(angles))
    assert_placed(x.opened(frames, data__angles=angles.tolist(), **x.GEOMETRY), angles)


def test_a_step_counts_from_the_middle_of_the_scan(frames):
    shots = x.opened(frames, scan__step=0.014, **x.GEOMETRY)
    np.testing.assert_allclose(x.gathered(shots)[1] + shots.bragg_vector, x.vectors(x.ANGLES - 5), atol=2e-8)


def test_a_spec_file_gives_motors_by_name_or_mnemonic_for_the_scan_that_the_frames_name(frames, tmp_path):
    motors = {"scan.detector": "Delta:y,gam:-x", "scan.sample": "th:y"}
    shots = x.opened(frames, x.write_spec(tmp_path / "log"), **x.GEOMETRY | motors)
    assert_placed(shots)
    assert str(tmp_path / "log") in shots.files


def test_the_detector_may_move_during_the_scan(frames, tmp_path):
    motors = {"scan.detector": f"Theta:y,{x.DELTA}:y,{x.GAMMA}:-x", "scan.sample": "Theta:y,Theta:y"}
    shots = x.opened(frames, x.write_spec(tmp_path / "log"), **x.GEOMETRY | motors)
    at_rest = x.vectors([0])[0] * x.WAVELENGTH + [0, 0, 1]
    turns = x.turns()[:, None]
    expected = (at_rest @ turns.mT - [0, 0, 1]) / x.WAVELENGTH @ turns @ turns
    np.testing.assert_allclose(x.gathered(shots)[1] + shots.bragg_vector, expected, atol=2e-8, rtol=0)


def test_tiffs_and_the_spec_file_of_34idc_need_no_settings(tmp_path):
    for number, frame in enumerate(x.counts()):
        tifffile.imwrite(tmp_path / f"run_S0007_{number}.tif", frame)
    spec = x.write_spec(tmp_path / "a.spec", own_lines="#UIMDET 34idcTIM2:\n#UIMR5  9 48 3 44 1\n")
    dark = np.zeros((64, 64), "i4")
    dark[3 + 5, 9 + 6] = 100
    more = {"data.centre": x.BEAM, "data.dark": x.saved(tmp_path / "dark.npy", dark)}
    shots = x.opened(*sorted(tmp_path.glob("*.tif")), spec, **more)
    assert_placed(shots)
    assert np.argwhere(np.isnan(x.gathered(shots)[0]).all(0)).tolist() == [[5, 6]]


def test_a_cxi_header_is_enough(tmp_path):
    with h5py.File(tmp_path / "a.cxi", "w") as file:
        file["cxi_version"] = 160
        file["entry_1/instrument_1/source_1/energy"] = x.KEV * 1.602176634e-16
        file["entry_1/sample_1/geometry_1/orientation"] = x.turns().mT[:, :2].reshape(-1, 6)
        detector = file.create_group("entry_1/instrument_1/detector_1")
        detector.update(data=x.counts(), corner_position=x.CORNER, basis_vectors=x.STEPS)
    assert_placed(x.opened(tmp_path / "a.cxi"))


def test_the_transformations_of_a_nexus_file_are_enough(tmp_path):
    def move(path, value, vector, on=".", offset=(0, 0, 0), kind="rotation"):
        file[path] = value
        units = "deg" if kind == "rotation" else "m"
        file[path].attrs.update(
            vector=vector, depends_on=on, offset=offset, transformation_type=kind, units=units
        )

    detector = "/entry/instrument/detector"
    classes = {
        "entry": "NXentry",
        "entry/sample": "NXsample",
        "entry/instrument": "NXinstrument",
        "entry/instrument/beam": "NXbeam",
        detector: "NXdetector",
        f"{detector}/module": "NXdetector_module",
    }
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        for name, kind in classes.items():
            file.create_group(name).attrs["NX_class"] = kind
        file["entry/instrument/beam/incident_wavelength"] = x.WAVELENGTH
        file["entry/instrument/beam/incident_wavelength"].attrs["units"] = "angstrom"
        file[f"{detector}/data"] = x.counts()
        file["entry/sample/depends_on"] = "theta"
        move("entry/sample/theta", x.ANGLES, [0, 1, 0])
        move(f"{detector}/delta", x.DELTA, [0, 1, 0])
        move(f"{detector}/gamma", x.GAMMA, [-1, 0, 0], "delta")
        corner = x.ARM.inv().apply(x.CORNER)
        for name, vector in (("slow", [0, -1, 0]), ("fast", [1, 0, 0])):
            path = f"{detector}/module/{name}_pixel_direction"
            move(path, x.PIXEL, vector, f"{detector}/gamma", corner, "translation")
    assert_placed(x.opened(tmp_path / "a.nxs"))


def test_four_circles_agree_with_xrayutilities(frames, tmp_path):
    import xrayutilities as xu  # slow to load

    conversion = xu.QConversion(["y+", "z-"], ["y+", "x-"], (0, 0, 1), en=1000 * x.KEV)
    camera = {"distance": x.DISTANCE, "pwidth1": x.PIXEL, "pwidth2": x.PIXEL}
    conversion.init_area("y-", "x+", *x.BEAM, *x.SHAPE, **camera)
    theirs = np.stack(conversion.area(x.ANGLES, 25.0, x.DELTA, x.GAMMA), axis=-1) / (2 * np.pi)
    shots = x.opened(frames, x.write_spec(tmp_path / "a"), scan__sample="Theta:y,25:-z", **x.GEOMETRY)
    np.testing.assert_allclose(x.gathered(shots)[1] + shots.bragg_vector, theirs, atol=2e-8, rtol=0)


def test_with_no_geometry_frames_rows_and_columns_are_z_y_and_x_in_pixels(frames):
    shots = x.opened(frames)
    vectors = x.gathered(shots)[1]
    assert (shots.unit, shots.bragg_vector) == ("pixel", None)
    np.testing.assert_allclose(vectors[1, 2, 3] - vectors[0, 0, 0], [3 / 48, 2 / 44, 1 / 33])
    np.testing.assert_allclose(vectors[16, 22, 23] * [48, 44, 33], [0, 0, -0.003 / 0.014], atol=0.05)


def test_a_resolution_crops_the_scan_and_loses_no_pixel_within_it(frames):
    shots = x.opened(frames, data__angles=x.ANGLES.tolist(), resolution=1000, **x.GEOMETRY)
    values, vectors, _ = x.gathered(shots)
    inside = np.linalg.norm(x.vectors() - shots.bragg_vector, axis=-1) <= 1e-3
    assert values.size < inside.size / 3
    assert values[np.linalg.norm(vectors, axis=-1) <= 1e-3].sum() == x.counts()[inside].sum()


def test_by_default_the_scan_ends_where_its_photons_do(tmp_path):
    def s_max(factor):
        frames = x.saved(tmp_path / "a.npy", x.counts(factor=factor))
        return x.opened(frames, scan__step=0.014, resolution="auto", size=4600, **x.GEOMETRY).reach

    assert s_max(0.002) < 0.7 * s_max(1) < np.linalg.norm(x.vectors() - x.BRAGG, axis=-1).max() / 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scan.step": 0.01}, "not complete.*wavelength.*distance.*pixel size.*detector's angles"),
        (x.GEOMETRY, "not complete.*rocking angles"),
        (x.GEOMETRY | {"data.angles": [1.0] * 33}, "do not move through the peak"),
        (x.GEOMETRY | {"data.angles": [1, 2]}, "2 angles or orientations for 33 frames"),
        (x.GEOMETRY | {"scan.sample": "th:y"}, "no SPEC file"),
        (x.GEOMETRY | {"scan.step": 0.01, "data.angles": x.ANGLES.tolist()}, "given twice"),
        (x.GEOMETRY | {"scan.step": 0.01, "scan.rows": "x"}, "do not span"),
        ({"scan.detector": "32"}, "ANGLE:AXIS"),
        ({"data.shots": "0:3"}, "only 3 frames"),
        ({"scan.peak": "500,3"}, "lies outside"),
    ],
)
def test_a_geometry_that_cannot_be_used_is_named(frames, settings, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        x.opened(frames, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scan.number": 6}, "2 points, but there are 33 frames"),
        ({"scan.number": 8}, "scans 6 to 7, and none is 8"),
        ({"scan.sample": "eta:y"}, "no numbers for a motor or counter 'eta'.*Theta"),
    ],
)
def test_a_spec_file_that_does_not_fit_is_named(frames, tmp_path, settings, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        x.opened(frames, x.write_spec(tmp_path / "a.spec"), **x.GEOMETRY | settings)


@pytest.mark.parametrize(
    ("header", "factor"),
    [("", 1), ("theta (rad)", np.pi / 180), ("ThetaRad", np.pi / 180), ("theta (mrad)", np.pi / 0.18)],
)
def test_rocking_angles_are_in_the_unit_of_their_header_or_else_in_degrees(frames, tmp_path, header, factor):
    np.savetxt(tmp_path / "angles", x.ANGLES * factor, header=header)
    assert_placed(x.opened(frames, data__angles=str(tmp_path / "angles"), **x.GEOMETRY))


@pytest.mark.parametrize("header", ["chi (rad),theta (deg)", "chi (rad),theta"])
def test_the_unit_of_another_column_is_not_that_of_the_rocking_angles(frames, tmp_path, header):
    np.savetxt(tmp_path / "angles", np.c_[0 * x.ANGLES, x.ANGLES], delimiter=",", header=header)
    assert_placed(x.opened(frames, data__angles=str(tmp_path / "angles"), **x.GEOMETRY))


@pytest.mark.parametrize(("unit", "factor"), [("rad", np.pi / 180), ("Degrees", 1), ("steps", 1)])
def test_rocking_angles_are_in_the_unit_of_their_attribute(frames, tmp_path, unit, factor):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["theta"] = x.ANGLES * factor
        file["theta"].attrs["units"] = unit
    shots = x.opened(frames, data__angles=f"{tmp_path}/a.h5:/theta", **x.GEOMETRY)
    assert_placed(shots)
    assert ("no known unit" in " ".join(shots.notes)) == (unit == "steps")


def test_a_line_of_units_may_follow_the_names(frames, tmp_path):
    rows = np.c_[np.radians(x.ANGLES), 0 * x.ANGLES]
    np.savetxt(tmp_path / "angles", rows, header="theta seconds\n(rad) (s)", comments="")
    assert_placed(x.opened(frames, data__angles=str(tmp_path / "angles"), **x.GEOMETRY))


def test_a_scans_table_of_rotations_follows_the_conventions_that_are_set(frames, tmp_path):
    table = x.saved(tmp_path / "q.npy", Rotation.from_matrix(x.turns()).inv().as_quat())
    conventions = {"data.quaternion_order": "xyzw", "data.invert_rotations": True}
    shots = x.opened(frames, data__orientations=table, **conventions, **x.GEOMETRY)
    assert_placed(shots)
    assert "is not used" not in " ".join(shots.notes)


@pytest.mark.parametrize("geometry", [{}, x.GEOMETRY | {"scan.step": 0.014}])
def test_settings_that_a_scan_has_no_use_for_are_named(frames, geometry):
    unused = {"data.quaternion_order": "xyzw", "data.invert_rotations": True, "data.sigma": "paper"}
    shots = x.opened(frames, **unused, **geometry)
    for key in unused:
        assert any(note.startswith(key) and "is not used" in note for note in shots.notes)
    np.testing.assert_array_equal(x.gathered(shots)[1], x.gathered(x.opened(frames, **geometry))[1])


def test_a_step_rocks_the_samples_fixed_circles(frames):
    shots = x.opened(frames, scan__step=0.014, scan__sample="5:y", **x.GEOMETRY)
    assert_placed(shots)
