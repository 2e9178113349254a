"""A cut or corrupt file is read within the contract of `Shots`, or refused with a message."""

import gzip
import re
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import tifffile

from speden_hpc import InputError
from tests.support import experiment as x
from tests.support.damage import CHECKED_LENGTH, KINDS, OVERSIZED, checked_shots, corrupted, outcome, sample
from tests.support.experiment import readings

TRIALS = 25
"""benchmarks/fuzz.py makes many more."""
MOST_BYTES = 200 << 20


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_a_corrupt_file_keeps_the_contract_or_is_refused(tmp_path, kind):
    path, read = sample(kind, tmp_path)
    content = path.read_bytes()
    rng = np.random.default_rng(5)
    assert outcome(read) is not None
    refused = 0
    for _ in range(TRIALS):
        path.write_bytes(corrupted(content, rng))
        refused += outcome(read) is None
    assert refused > 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "kind",
    [
        *CHECKED_LENGTH,
        "cxi",
        "orientations",
        "angles",
        "detector",
        "config",
        "EDEN",
        "columns",
        "indices",
        "tiff",
        "lzw",
        "cbf",
    ],
)
def test_a_cut_file_is_refused_or_gives_only_what_the_whole_one_gave(tmp_path, kind):
    path, read = sample(kind, tmp_path)
    content = path.read_bytes()
    whole = readings(read())[1]
    lengths = np.random.default_rng(6).integers(len(content), size=TRIALS)
    for length in {*range(0, 14, 3), len(content) - 1, *lengths}:
        path.write_bytes(content[:length])
        if (shots := outcome(read)) is not None:
            assert kind not in [*CHECKED_LENGTH, "cxi"]
            values = readings(shots)[1][:, :-1]  # in text, a last number cut short is still a number
            np.testing.assert_array_equal(values, whole[:, : values.shape[1]])


def claiming_too_much(kind, folder):
    """A small file whose header claims frames of 30,000 × 30,000 pixels, or as many values."""
    side = 30_000
    path = folder / "file"
    if kind in ("hdf5", "chunked", "virtual"):
        with h5py.File(path, "w") as file:
            if kind == "virtual":
                file.create_virtual_dataset("data", h5py.VirtualLayout((side, 200, 200), "f8"))
            else:
                file.create_dataset(
                    "data", (side, 200, 200), "f8", compression="gzip" * (kind == "chunked") or None
                )
        return path
    content = sample(kind.removesuffix(".gz").replace("npz", "npy"), folder)[0].read_bytes()
    match kind:
        case "npy" | "npz":
            content = content.replace(b"(11, 14), }      ", b"(30000, 30000), }")
        case "edf" | "dtrek" | "cbf":
            content = re.sub(rb"((?:Dim_\d|SIZE\d|-Dimension) ?[=:] ?)\d+", rb"\g<1>30000", content)
        case "mrc" | "mrc.gz" | "dense":
            content = struct.pack("<2i", side, side) + content[8:]
        case "mat":
            content = content.replace(struct.pack("<2i", 11, 14), struct.pack("<2i", side, side))
    path.write_bytes(gzip.compress(content) if kind.endswith(".gz") else content)
    if kind == "npz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("data.npy", content)
    if kind == "tiff":
        with tifffile.TiffFile(path, mode="r+b") as file:
            for tag in ("ImageWidth", "ImageLength"):
                file.pages[0].tags[tag].overwrite(side)
    return path


@pytest.mark.parametrize(
    "kind",
    [
        "hdf5",
        "chunked",
        "virtual",
        "npy",
        "npz",
        "edf",
        "dtrek",
        "cbf",
        "mrc",
        "mrc.gz",
        "dense",
        "mat",
        "tiff",
    ],
)
def test_a_header_that_claims_a_huge_array_is_refused_before_it_is_allocated(tmp_path, kind):
    path = claiming_too_much(kind, tmp_path)
    tracemalloc.start()
    try:
        assert re.search("claims|damaged", x.refusal(path))
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()


def hdf5_sample(kind, folder):
    photons, settings = x.write_dragonfly(folder)
    path = folder / "file"
    pattern = x.EXPECTED[0].reshape(x.SHAPE)
    ones = np.ones(x.SHAPE)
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
    assert outcome(checked_shots, source, settings) is not None
    content = path.read_bytes()
    originals = {}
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
            outcome(checked_shots, source, settings)


@pytest.mark.parametrize("name", OVERSIZED)
def test_text_beyond_its_limit_is_refused_for_that(tmp_path, name):
    kind, text = OVERSIZED[name]
    path, read = sample(kind, tmp_path)
    path.write_text(text())
    with pytest.raises(InputError, match="which is the limit"):
        read()
