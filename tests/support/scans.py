"""A Bragg scan of a box, worked out in closed form and with SciPy's rotations alone."""

import numpy as np
from scipy.spatial.transform import Rotation

from speden_hpc.io.scan.open_scan import only_one, open_scans
from speden_hpc.run.runfile import load_settings

KEV = 9.0
WAVELENGTH = 12.398419843 / KEV
DISTANCE, PIXEL = 0.4, 55e-6
DELTA, GAMMA = 32.0, 12.0
SHAPE = (44, 48)
BEAM = (20.0, 25.0)
EDGES = np.array([2600.0, 3000.0, 2200.0])
ANGLES = 5 + 0.014 * np.arange(-16, 17)
ARM = Rotation.from_euler("YX", [DELTA, -GAMMA], degrees=True)
STEPS = ARM.apply([[0, -PIXEL, 0], [PIXEL, 0, 0]])
CORNER = ARM.apply([0, 0, DISTANCE]) - np.add(BEAM, 0.5) @ STEPS
GEOMETRY = {
    "scan.energy": KEV,
    "scan.detector": f"{DELTA}:y,{GAMMA}:-x",
    "scan.columns": "x",
    "data.distance": f"{DISTANCE}m",
    "data.pixel_size": "55um",
    "data.centre": BEAM,
}


def turns(angles=ANGLES):
    return Rotation.from_rotvec(np.outer(angles, [0, 1, 0]), degrees=True).as_matrix()


def vectors(angles=ANGLES):
    """(frames, rows, columns, 3) in the crystal's frame."""
    rays = CORNER + (np.moveaxis(np.indices(SHAPE), 0, -1) + 0.5) @ STEPS
    s = (rays / np.linalg.norm(rays, axis=-1, keepdims=True) - [0, 0, 1]) / WAVELENGTH
    return np.einsum("rci,fij->frcj", s, turns(angles))


BRAGG = vectors([5.003])[0, 22, 23]


def expected(angles=ANGLES):
    return 1e5 * np.prod(np.sinc((vectors(angles) - BRAGG) * EDGES), axis=-1) ** 2


def counts(angles=ANGLES, factor=1.0, background=0.0):
    return np.random.default_rng(0).poisson(expected(angles) * factor + background).astype("i4")


def saved(path, array):
    np.save(path, array)
    return str(path)


def opened(*inputs, **settings):
    """Tables are written with two underscores, as in `scan__step`."""
    values = {key.replace("__", "."): value for key, value in settings.items()}
    return only_one(
        open_scans(load_settings(list(map(str, inputs)), {"bragg": True, "resolution": 1} | values))
    )


def gathered(shots):
    """Values with NaN for what is left out, vectors and exposures, each by frame, row and column."""
    batches = list(shots.batches(0, shots.count))
    shape = (len(batches), *(shots.detector.picture.max(0) + 1))
    values = [np.where(each.detector.good, each.frames[0], np.nan) for each in batches]
    places = [each.detector.vectors @ each.rotations[0] for each in batches]
    exposures = [each.detector.response * (1 if each.scales is None else each.scales) for each in batches]
    return np.reshape(values, shape), np.reshape(places, (*shape, 3)), np.reshape(exposures, shape)


def write_spec(path, angles=ANGLES, monitor=None, own_lines=""):
    monitor = np.ones(len(angles)) if monitor is None else monitor
    rows = "".join(f"{angle:.9f} 0.5 {beam}\n" for angle, beam in zip(angles, monitor, strict=True))
    path.write_text(
        "#F a.spec\n#E 1\n#D Sat Feb 01 20:15:38 2020\n\n"
        "#O0 Delta  Theta  Sample x\n#O1 Gamma  Energy  camdist\n"
        "#o0 del th sx\n#o1 gam en cam\n\n"
        "#S 6  ascan  sx 0 1 1 1\n#P0 0 0 0\n#P1 0 8 100\n#L Sample x  Seconds\n0 1\n1 1\n\n"
        f"#S 7  ascan  th 4 6 32 0.5\n#P0 {DELTA} 3 0\n#P1 {GAMMA} {KEV} {1000 * DISTANCE}\n{own_lines}"
        f"#L Theta  Seconds  Ion chamber\n@A 1 2\\\n3 4 5\n{rows}#C done\n"
    )
    return str(path)
