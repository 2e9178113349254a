import h5py
import numpy as np
import pytest

from speden_hpc import InputError
from speden_hpc.io.scan.beamline import TABLES
from speden_hpc.io.scan.open_scan import open_scans
from speden_hpc.run.runfile import load_settings
from tests.support import scans as x

ROCKING = x.ANGLES


def theirs(sample, detector, angles, directions, pixel=x.PIXEL, energy=1000 * x.KEV, shape=x.SHAPE):
    """s by xrayutilities, with each beamline's circles as cohere, bcdi and cdiutils give them to it."""
    import xrayutilities as xu  # slow to load

    conversion = xu.QConversion(sample, detector, (0, 0, 1), en=1000 * x.KEV)
    conversion.init_area(*directions, *x.BEAM, *shape, distance=x.DISTANCE, pwidth1=pixel, pwidth2=pixel)
    return np.stack(conversion.area(*angles, en=energy), axis=-1) / (2 * np.pi)


def assert_at(shots, vectors):
    np.testing.assert_allclose(x.gathered(shots)[1] + shots.bragg_vector, vectors, atol=3e-8, rtol=0)


def write_bliss(path, entry, **motors):
    with h5py.File(path, "a") as file:
        scan = file.create_group(entry)
        scan.attrs["NX_class"] = "NXentry"
        scan["instrument/mpx1x4/data"] = x.counts()
        scan["measurement/mpx1x4"] = h5py.SoftLink(f"/{entry}/instrument/mpx1x4/data")
        camera = {"distance": x.DISTANCE, "x_pixel_size": x.PIXEL}
        for name, value in (camera | {"beam_center_y": x.BEAM[0], "beam_center_x": x.BEAM[1]}).items():
            scan[f"instrument/mpx1x4/{name}"] = value
        for name, value in (
            {"mu": 2, "eta": 14, "phi": 40, "nu": 7, "delta": 30, "mononrj": x.KEV} | motors
        ).items():
            scan[f"instrument/{name}/value"] = value
            scan[f"instrument/positioners/{name}"] = h5py.SoftLink(f"/{entry}/instrument/{name}/value")
    return f"{path}:/{entry}"


def id01(angles, **more):
    return theirs(["y-", "x-", "y-"], ["y-", "x-"], angles, ("y-", "x+"), **more)


def test_a_bliss_file_of_id01_needs_only_the_beamlines_name(tmp_path):
    write_bliss(tmp_path / "a.h5", "pt_3.1", eta=ROCKING)
    assert_at(x.opened(tmp_path / "a.h5", scan__beamline="ID01"), id01([2, ROCKING, 40, 7, 30]))


def test_the_scanned_motor_may_be_the_energy(tmp_path):
    energies = x.KEV + 0.002 * np.arange(len(ROCKING))
    shots = x.opened(write_bliss(tmp_path / "a.h5", "1.1", mononrj=energies), scan__beamline="id01")
    assert_at(shots, np.array([id01([2, 14, 40, 7, 30], energy=1000 * each) for each in energies]))


def test_entries_of_one_file_are_scans_of_their_own_and_must_be_named(tmp_path):
    names = [write_bliss(tmp_path / "a.h5", f"{k}.1", eta=ROCKING, phi=40 * k) for k in (1, 2)]
    scans = open_scans(load_settings(names, {"bragg": True, "resolution": 1, "scan.beamline": "id01"}))
    assert_at(scans[1], id01([2, ROCKING, 80, 7, 30]))
    with pytest.raises(InputError, match="has 2 stacks of frames"):
        x.opened(tmp_path / "a.h5", scan__beamline="id01")
    with pytest.raises(InputError, match="are different scans"):
        x.opened(*names, scan__beamline="id01")


def test_the_parts_of_one_scan_stay_together(tmp_path):
    parts = [
        x.saved(tmp_path / f"scan_{k}.npy", part) for k, part in enumerate(np.split(x.counts(), [9, 21]))
    ]
    assert x.opened(*parts).count == len(ROCKING)


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_fio_file_of_p10_gives_the_motors(tmp_path, line_end):
    fixed = {"mu": 1, "om": 0, "chi": 88, "phi": 20, "gam": 9, "del": 28, "fmbenergy": 9000, "_distance": 400}
    lines = ["!", "%c", "ascan om 4 6 32 1", "%p", *(f"{name} = {value}" for name, value in fixed.items())]
    lines += ["_ccd = e4m", "! Data", "%d", " Col 1 om DOUBLE", " Col 2 ipetra DOUBLE"]
    lines += [*(f" {angle:.9f} 100" for angle in ROCKING), "! Acquisition ended"]
    (tmp_path / "a.fio").write_bytes(line_end.join(lines).encode())
    frames = x.saved(tmp_path / "a.npy", x.counts())
    shots = x.opened(frames, tmp_path / "a.fio", scan__beamline="p10", data__centre=x.BEAM)
    angles = [1, ROCKING, 88, 20, 9, 28]
    assert_at(shots, theirs(["y+", "x-", "z+", "y-"], ["y+", "x-"], angles, ("y-", "x-"), pixel=75e-6))


def test_a_nexus_file_of_sixs_gives_the_motors(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["com/scan_data/test_image"], file["com/scan_data/actuator_1_1"] = x.counts(), ROCKING
        file["com/SIXS/i14-c-c02-op-mono/energy"] = [x.KEV]
        for name, angle in {"beta": 1.5, "gamma": 33.0, "delta": 11.0}.items():
            file[f"com/SIXS/i14-c-cx1-ex-med-v-dif-group.1/{name}/position"] = [angle]
    shots = x.opened(tmp_path / "a.nxs", scan__beamline="sixs", data__centre=x.BEAM, data__distance="0.4m")
    angles = [1.5, ROCKING, 1.5, 33, 11]
    assert_at(shots, theirs(["x-", "y+"], ["x-", "y+", "x-"], angles, ("y-", "x+")))


def test_34idc_has_three_sample_circles_and_seams_between_its_chips(tmp_path):
    spec = tmp_path / "a.spec"
    x.write_spec(spec, own_lines="#UIMDET 34idcTIM2:\n#UIMR5  226 48 226 44 1\n#P2 80 -5\n")
    spec.write_text(spec.read_text().replace("#o0", "#O2 Chi  Phi\n#o0"))
    shots = x.opened(x.saved(tmp_path / "S7.npy", x.counts()), spec, data__centre=x.BEAM)
    angles, spread = [ROCKING, 80, -5, x.DELTA, x.GAMMA], np.add(x.SHAPE, [5, 4]).tolist()
    whole = theirs(["y+", "z-", "y+"], ["y+", "x-"], angles, ("y-", "x+"), shape=spread)
    assert_at(shots, np.delete(np.delete(whole, range(30, 35), 1), range(30, 34), 2))


def test_a_copied_table_serves_another_beamline_and_its_faults_are_named(tmp_path):
    name, table = write_bliss(tmp_path / "a.h5", "1.1", th=ROCKING), tmp_path / "mine.toml"
    table.write_text((TABLES / "id01.toml").read_text().replace("eta:-x", "th:-x"))
    assert_at(x.opened(name, scan__beamline=str(table)), id01([2, ROCKING, 40, 7, 30]))
    table.write_text(table.read_text().replace("th:-x", "th:w"))
    with pytest.raises(InputError, match=r"sample.1 in .*mine.toml cannot be used"):
        x.opened(name, scan__beamline=str(table))


def test_a_motor_with_too_few_points_is_refused(tmp_path):
    with pytest.raises(InputError, match="eta has 30 points, but there are 33 frames"):
        x.opened(write_bliss(tmp_path / "a.h5", "1.1", eta=ROCKING[:30]), scan__beamline="id01")
