import h5py
import numpy as np

from tests.support import experiment as x
from tests.support.experiment import assert_is_the_experiment, opened, refusal, saved, write_hdf5

JUNGFRAU = "INSTRUMENT/SPB/DET/JNGFR01:daqOutput/data"


def test_each_memory_cell_of_a_train_is_a_shot_with_its_own_mask(tmp_path):
    frames, turns = x.FRAMES[:6].reshape(2, 3, *x.SHAPE), saved(tmp_path / "q.npy", x.QUATERNIONS[:6])
    fields = {"adc": frames, "mask": (frames == 5) * np.uint32(4), "memoryCell": np.zeros((2, 3))}
    path = write_hdf5(tmp_path / "a.h5", {f"{JUNGFRAU}/{name}": value for name, value in fields.items()})
    shots = opened(f"{path}:/{JUNGFRAU}/adc", orientations=turns, **x.CAMERA)
    assert_is_the_experiment(shots, slice(6), np.where(x.PHOTONS == 5, np.nan, x.PHOTONS))
    plain = saved(tmp_path / "a.npy", frames)
    shots = opened(plain, orientations=turns, frame_axis="first two", shots="1:5", **x.CAMERA)
    assert_is_the_experiment(shots, slice(1, 5))


def write_lambda(path, top, frames):
    with h5py.File(path, "w") as file:
        for name, kind in {"entry": "NXentry", "entry/detector": "NXdetector"}.items():
            file.create_group(name).attrs["NX_class"] = kind
        file["entry/detector"].update({"data": frames, "translation/distance": [0.0, top, 0.0]})
    return path


def test_files_of_modules_are_stitched_where_they_say_and_must_be_equally_long(tmp_path):
    paths = [write_lambda(tmp_path / f"a_m{top}.nxs", top, x.FRAMES[:, top : top + 5]) for top in (0, 6)]
    settings = x.CAMERA | {"orientations": saved(tmp_path / "q.npy", x.QUATERNIONS)}
    assert_is_the_experiment(
        opened(*paths, **settings), values=np.where(np.arange(154) // 14 == 5, np.nan, x.PHOTONS)
    )
    write_lambda(paths[1], 6, x.FRAMES[:6, 6:])
    assert "have 7 and 6 frames" in refusal(*paths, **settings)


def test_the_modules_of_the_european_xfel_are_not_taken_for_more_shots(tmp_path):
    paths = [write_hdf5(tmp_path / f"CORR-R0007-AGIPD0{k}-S00000.h5", {"data": x.FRAMES}) for k in (0, 1)]
    assert "are modules of one detector" in refusal(*paths, **x.CAMERA)
