"""A cut or corrupt file is read within the contract of `Shots`, or refused with a message."""

import gzip
import os
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import SparseFrames
from tests.support import experiment as x
from tests.support.experiment import opened, readings

TRIALS = int(os.environ.get("SPEDEN_DAMAGE_TRIALS", "60"))
MOST_BYTES = 200 << 20
CHECKED_LENGTH = ["sparse", "dense", "npy", "npz", "mat", "packed mat", "gzipped list", "cxi"]
"""Formats in which any cut can be told."""
OTHERS = ["orientations", "angles", "detector", "config", "EDEN", "columns", "indices", "tiff"]


def sample(kind, folder):
    """The file to damage, the input, and the settings."""
    photons, settings = x.write_dragonfly(folder)
    path, pattern = folder / "file", x.EXPECTED[0].reshape(x.SHAPE)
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
            case "npy":
                np.save(file, pattern)
            case "npz":
                np.savez_compressed(file, data=pattern)
            case "tiff":
                tifffile.imwrite(file, pattern)
            case _:
                scipy.io.savemat(file, {"run": {"I": pattern}}, do_compression=kind != "mat")
    return path, path, {}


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


def outcome(source, settings):
    try:
        shots = opened(source, **settings)
        assert_keeps_the_contract(shots)
    except InputError as error:
        assert "\n" in str(error), "a message has a cause and a way out"
        return None
    return shots


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [kind for kind in CHECKED_LENGTH + OTHERS if kind != "cxi"])
def test_a_corrupt_file_keeps_the_contract_or_is_refused(tmp_path, kind):
    path, source, settings = sample(kind, tmp_path)
    content, rng, refused = path.read_bytes(), np.random.default_rng(5), 0
    assert outcome(source, settings) is not None
    tracemalloc.start()
    try:
        for _ in range(TRIALS):
            path.write_bytes(corrupted(content, rng))
            refused += outcome(source, settings) is None
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
    assert refused > 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", CHECKED_LENGTH + OTHERS)
def test_a_cut_file_is_refused_or_gives_only_what_the_whole_one_gave(tmp_path, kind):
    path, source, settings = sample(kind, tmp_path)
    content, whole = path.read_bytes(), readings(opened(source, **settings))[1]
    for length in {
        *range(14),
        len(content) - 1,
        *np.random.default_rng(6).integers(len(content), size=TRIALS // 2),
    }:
        path.write_bytes(content[:length])
        if (shots := outcome(source, settings)) is not None:
            assert kind not in CHECKED_LENGTH
            values = readings(shots)[1][:, :-1]  # in text, a last number cut short is still a number
            np.testing.assert_array_equal(values, whole[:, : values.shape[1]])


def hdf5_sample(kind, folder):
    photons, settings = x.write_dragonfly(folder)
    path, pattern, ones = folder / "file", x.EXPECTED[0].reshape(x.SHAPE), np.ones(x.SHAPE)
    cube = np.ones((1, 5, 5, 5))
    match kind:
        case "detector":
            return x.write_detector(path, {"background": ones}), photons, settings | {"detector": path}
        case "output":
            contents = {"quaternions": x.QUATERNIONS, "orientations": np.arange(7), "scale": np.ones(7)}
            x.write_hdf5(path, contents | {"params/num_modes": 1, "params/nonrot_modes": 0})
            return path, photons, settings | {"orientations": path}
        case "intensity":
            x.write_hdf5(path, {"intens": cube, "inter_weight": cube})
        case "cxi":
            extra = {
                "mask": 0 * ones,
                "data_dark": 0 * ones,
                "data_error": ones,
                "counts_per_joule": 1 / x.JOULES,
            }
            x.write_cxi(path, extra | {"basis_vectors": -x.PIXEL_M * np.eye(3)[1::-1]})
        case "image":
            members = {"data": pattern, "mask": ones, "image_center": [8, 5, 0], "image_size": [1e9, 1e9, 0]}
            members |= {"data_type": "intensity", "is_fft_shifted": 0, "dimensionality": 2}
            x.write_hdf5(path, {f"entry_1/image_1/{name}": value for name, value in members.items()})
        case "skopi":
            x.write_skopi(path)
        case "condor":
            detector = {"distance": 4e-3, "pixel_size": 1e-4, "cx": 6, "cy": 5, "flat_ewald_sphere": False}
            contents = {f"detector/{name}": value for name, value in detector.items()}
            contents |= {"entry_1/data_1/data": x.FRAMES, "source/wavelength": 2e-10}
            particle = {"extrinsic_quaternion": x.QUATERNIONS, "intensity": np.ones(7)}
            x.write_hdf5(path, contents | {f"particles/particle_00/{k}": v for k, v in particle.items()})
        case "hawk":
            contents = {"real": pattern, "imag": pattern, "mask": ones, "image_center": [7, 4, 0]}
            x.write_hdf5(path, contents | {"phased": [1], "shifted": [0], "scaled": [1]})
    return path, path, {}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "kind", ["cxi", "image", "condor", "skopi", "hawk", "detector", "output", "intensity"]
)
def test_any_dataset_may_be_absent_misshapen_or_senseless(tmp_path, kind):
    path, source, settings = hdf5_sample(kind, tmp_path)
    assert outcome(source, settings) is not None
    content, originals = path.read_bytes(), {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, node: originals.update({name: node[()]} if hasattr(node, "shape") else {})
        )
    for name, original in originals.items():
        shape = np.shape(original)
        others = [None, "text", h5py.Empty("f4"), h5py.SoftLink("/gone"), np.zeros(0), 3, np.ones((2, 3, 2))]
        for other in others + [np.full(shape, value) for value in (np.nan, np.inf, 0, -1, 1e300)]:
            path.write_bytes(content)
            with h5py.File(path, "r+") as file:
                del file[name]
                if other is not None:
                    file[name] = other
            outcome(source, settings)
