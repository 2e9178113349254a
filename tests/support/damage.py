"""A small file of each kind that we read, and seeded ways to damage one. benchmarks/fuzz.py uses them too."""

import gzip

import fabio
import gemmi
import mrcfile
import numpy as np
import scipy.io
import tifffile

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import SparseFrames
from speden_hpc.io.files.pdb import read_structure
from speden_hpc.io.files.truth import read_truth
from speden_hpc.io.scan.motors import read_fio
from speden_hpc.io.scan.spec import read_spec
from speden_hpc.run.runfile import load_settings
from tests.support import experiment as x
from tests.support.atoms import PEPTIDE

CHECKED_LENGTH = ["sparse", "dense", "npy", "npz", "mat", "packed mat", "gzipped list", "edf", "dtrek", "mrc"]
"""Inputs in which any cut can be told."""
OTHER_INPUTS = ["orientations", "angles", "shots.csv", "detector", "config", "run", "log", "indices"]
OTHER_INPUTS += ["geom", "EDEN", "columns", "tiff", "lzw", "cbf", "raw square", "raw frames", "raw mask"]
KINDS = [*CHECKED_LENGTH, *OTHER_INPUTS, "run file", "spec", "fio", "pdb", "mmcif", "truth"]
RUN_FILE = """inputs = ["shots.cxi"]
size = "60nm"
[data]
shots = "0:10,25"
centre = [129, 128.5]
distance = "583mm"
mask_rectangles = [[1, 2, 3, 4]]
[search]
starts = 32
"""
SPEC = "#F a\n#O0 Delta  Theta\n#o0 del th\n\n#S 7  ascan\n#P0 32 3\n#L Theta  Seconds\n4 1\n5 1\n"
FIO = "%p\ndel = 32\nth = 3\n%d\n Col 1 th DOUBLE\n Col 2 t DOUBLE\n 4 1\n 5 1\n"
GEOMETRY = """photon_energy = /energy
clen = 0.004 ; metres
res = 10000
adu_per_photon = 1
data = /data
dim0 = %
dim1 = ss
dim2 = fs
mask = /mask
mask_good = 0x0
mask_bad = 0xff
bad_stop/min_x = -1
bad_stop/max_x = 1
bad_stop/min_y = -1
bad_stop/max_y = 1
"""
GEOMETRY += "".join(
    f"p{row}/{key} = {value}\n"
    for row, last in [(0, 4), (5, 10)]
    for key, value in {
        "min_fs": 0,
        "max_fs": 13,
        "min_ss": row,
        "max_ss": last,
        "fs": "-1.0x +0.001y",
        "ss": "-y",
        "corner_x": 8.1,
        "corner_y": 4.8 - row,
    }.items()
)
DRAGONFLY_RUN = """[parameters]
lambda = 2.0
[emc]
in_photons_list = photons
in_detector_list = detectors
in_quat_file = turns.txt
background_file = background
blacklist_file = blacklist
num_modes = 1
point_group = A5
"""


def _dragonfly_run(folder):
    x.write_photons(folder / "a", x.PHOTONS[:3])
    x.write_photons(folder / "b", x.PHOTONS[3:])
    x.write_detector(folder / "other.h5")
    (folder / "data").mkdir()
    x.write_hdf5(folder / "data/output_001.h5", {"orientations": np.arange(7), "scale": np.ones(7)})
    np.full(154, 0.01).tofile(folder / "background")
    texts = {
        "photons": "a\nb\n",
        "detectors": "detector.h5\nother.h5\n",
        "blacklist": "0\n" * 6 + "1\n",
        "EMC.log": "Iter\ttime\n1\t0.7\t1.3\t3.8\t-4.5e+02\t7\t1.0\n",
        "config.ini": DRAGONFLY_RUN,
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    return {"run": folder / "config.ini", "log": folder / "EMC.log"}


def input_sample(kind, folder):
    """The file to damage, the input, and the settings."""
    photons, settings = x.write_dragonfly(folder)
    path = folder / "file"
    pattern = x.EXPECTED[0].reshape(x.SHAPE)
    rows = np.c_[x.SAMPLED[0, :30] * 50, np.sqrt(x.EXPECTED[0, :30]), np.ones(30)]
    with path.open("wb") as file:
        match kind:
            case "sparse":
                return photons, photons, settings
            case "orientations":
                return settings["orientations"], photons, settings
            case "cxi":
                return x.write_cxi(folder / "cxi"), folder / "cxi", {}
            case "dense":
                np.r_[x.PHOTONS.shape, 1, np.zeros(253), x.PHOTONS.ravel()].astype("<i4").tofile(file)
                return path, path, settings
            case "angles":
                np.savetxt(file, np.arange(7) * 20.5, "%g", header="angle")
                return path, photons, settings | {"orientations": None, "angles": path}
            case "indices":
                np.arange(7, dtype="<i4").tofile(file)
                return (
                    path,
                    photons,
                    settings | {"orientations": path, "rotation_table": folder / "turns.txt"},
                )
            case "detector":
                table = np.c_[x.VECTORS * 50, x.RESPONSE, np.zeros(154)]
                np.savetxt(file, table, "%.5g", header="154 40 25", comments="")
                return path, photons, settings | {"detector": path}
            case "config":
                file.write(b"[parameters]\nlambda = 2.0\n[a]\nb = detector.h5\n")
                file.write(b"[emc]\nin_photons_file = photons.emc\nin_detector_file = a:::b\n")
                return path, path, {"orientations": settings["orientations"]}
            case "EDEN":
                np.savetxt(file, rows, "INDEX %g %g %g FOBS %g SIGMA %g", header="CELL 50 50 50", comments="")
                return path, path, {}
            case "columns" | "gzipped list":
                np.savetxt(folder / "plain", rows, "%g", ",", header="h,k,l,F,sigma", comments="")
                text = (folder / "plain").read_bytes()
                file.write(text if kind == "columns" else gzip.compress(text, mtime=0))
                return path, path, {"cell": 50}
            case "shots.csv":
                table = np.c_[np.arange(7), x.QUATERNIONS, np.ones((7, 2))]
                np.savetxt(file, table, "%.8g", ",", header="shot,w,x,y,z,scale,weight", comments="")
                return path, photons, settings | {"orientations": path}
            case "run" | "log":
                return _dragonfly_run(folder)[kind], folder / "config.ini", {}
            case "geom":
                file.write(GEOMETRY.encode())
                contents = {"data": x.FRAMES, "mask": 0 * x.FRAMES, "energy": np.full(7, 6199.2)}
                slab = x.write_hdf5(folder / "slab.h5", contents)
                return path, slab, {"detector": path, "orientations": settings["orientations"]}
            case "raw square":
                np.tile(pattern, (2, 2))[:20, :20].tofile(file)
            case "raw frames":
                x.FRAMES.astype("<u2").tofile(file)
                return path, path, settings | {"raw_shape": x.SHAPE, "raw_type": "uint16"}
            case "raw mask":
                (pattern > 900).astype("u1").tofile(file)
                return path, photons, settings | {"mask": path}
            case "edf" | "cbf" | "dtrek":
                image = fabio.factory(f"{kind}image")
                image.data = x.FRAMES[0]
                image.write(str(path))
            case "lzw":
                tifffile.imwrite(file, x.FRAMES, compression="lzw")
                return path, path, settings
            case "mrc":
                mrcfile.write(path, pattern.astype("f4"), overwrite=True)
            case "npy":
                np.save(file, pattern)
            case "npz":
                np.savez_compressed(file, data=pattern)
            case "tiff":
                tifffile.imwrite(file, pattern)
            case _:
                scipy.io.savemat(file, {"run": {"I": pattern}}, do_compression=kind != "mat")
    return path, path, {}


def assert_keeps_the_contract(shots):
    assert 0 < shots.reach < np.inf
    batches = list(shots.batches(0, shots.count))
    assert sum(map(len, batches)) == shots.count > 0
    for batch in batches:
        detector, frames = batch.detector, batch.frames
        assert np.isfinite(detector.vectors).all() and (detector.response[detector.good] > 0).all()
        assert np.allclose(batch.rotations @ batch.rotations.transpose(0, 2, 1), np.eye(3))
        assert batch.sigmas is None or ((batch.sigmas > 0) & (batch.sigmas < np.inf)).all()
        if isinstance(frames, SparseFrames):
            assert frames.offsets[-1] == len(frames.pixels) == len(frames.counts)
            assert ((frames.pixels >= 0) & (frames.pixels < len(detector.good)) & (frames.counts >= 0)).all()
        else:
            assert frames.shape == (len(batch), len(detector.good)) and frames.dtype == np.float32
            assert not np.isinf(frames).any()


def checked_shots(source, settings):
    shots = x.opened(source, **settings)
    assert_keeps_the_contract(shots)
    return shots


def _checked_atoms(atoms):
    assert np.isfinite(atoms.positions).all() and np.isfinite(atoms.electrons).all()
    return atoms


def _angles(motors):
    return [motors.column(name, "scan.sample") for name in ("del", "th")]


def sample(kind, folder):
    """The file to damage, and a function that reads it as the program does."""
    path = folder / "file"
    match kind:
        case "run file":
            path = folder / "run.toml"
            path.write_text(RUN_FILE)
            return path, lambda: load_settings([str(path)], {})
        case "spec":
            path.write_text(SPEC)
            return path, lambda: _angles(read_spec(str(path), 7, None, [], 2))
        case "fio":
            path.write_text(FIO)
            return path, lambda: _angles(read_fio(str(path), 2))
        case "pdb" | "mmcif":
            structure = gemmi.read_pdb_string(PEPTIDE)
            structure.setup_entities()
            path.write_text(PEPTIDE if kind == "pdb" else structure.make_mmcif_document().as_string())
            return path, lambda: _checked_atoms(read_structure(path, "1"))
        case "truth":
            with path.open("wb") as file:
                np.savez(file, positions=x.ATOMS, electrons=x.ELECTRONS, b_factor=20.0)
            return path, lambda: _checked_atoms(read_truth(path))
    path, source, settings = input_sample(kind, folder)
    return path, lambda: checked_shots(source, settings)


def outcome(read, *arguments):
    """What was read, or None if it was refused with a message."""
    try:
        return read(*arguments)
    except InputError as error:
        assert "\n" in str(error), "a message has a cause and a way out"
        return None


def corrupted(content, rng):
    damaged = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(min(len(damaged), rng.choice([16, 300, 1200, len(damaged)]))))
        match rng.integers(5):
            case 0:
                damaged[at] ^= 1 << rng.integers(8)
            case 1:
                at -= at % 4
                damaged[at : at + 4] = int(rng.choice([0, 2**31 - 1, 2**32 - 1, 10**8])).to_bytes(4, "little")
            case 2:
                damaged[at] = rng.choice(list(b'\0\n,;e-#"[:9 '))
            case 3:
                damaged[at:at] = [b"e999", b"e-320", b"nan", b"9" * 30, b"\n", b"e25"][rng.integers(6)]
            case 4:
                del damaged[at + 1 : at + rng.integers(2, 9)]
    return damaged


OVERSIZED = {
    "a long key": ("run file", lambda: ".".join("a" * 30_000) + " = 1\n"),
    "a long quoted key": ("run file", lambda: "[" + ".".join(['"a"'] * 30_000) + "]\n"),
    "deep lists": ("run file", lambda: "seed = " + "[" * 300 + "]" * 300),
    "a large run file": ("run file", lambda: "# a comment\n" * 400_000),
    "a long direction": ("geom", lambda: GEOMETRY + "p0/fs = " + "1" * 200_000),
    "a long number": ("geom", lambda: GEOMETRY + "p0/fs = " + "1" * 20_000),
    "many panels": ("geom", lambda: GEOMETRY + "".join(f"q{k}/min_fs = 0\n" for k in range(100_000))),
    "many flags": ("geom", lambda: GEOMETRY + "flag_equal = 1\n" * 100_000),
    "a long label": ("spec", lambda: SPEC.replace("#L Theta", "#L Theta" + " " * 100_000)),
    "many scans": ("spec", lambda: "#S 1 a\n" * 1_000_001),
    "a long fio line": ("fio", lambda: FIO + " " * 100_000 + "1" * 100_000),
}
"""Text that must be refused for its size: its kind, and what makes it."""
