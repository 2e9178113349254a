"""A background that is smooth, but for the pixels that stand out, as a slit's streak does.

Level by level, a background can take up whatever the specimen scatters alike at all tilts.
"""

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.shots import Detector
from speden_hpc.tilts.series import picture_steps

WIDTH = 2.0
"""Shannon pixels, so that no speckle of the specimen passes."""
STANDS_OUT = 4.0
"""Times the median deviation in its ring."""
ROUNDS = 4


def smoothed(
    levels: Array, paths: Array, pixels: Array, detector: Detector, shift: Array, size: float
) -> Array:
    """`levels` are (2, pixels), and `paths` what multiplies each on average."""
    from scipy import ndimage

    assert detector.picture is not None
    places = tuple((detector.picture[pixels] - detector.picture[pixels].min(0)).T)
    width = WIDTH / (size * np.linalg.norm(picture_steps(detector)[:2], axis=1))
    radii = np.linalg.norm(detector.vectors[pixels] + shift, axis=1) * size
    rings = np.unique(radii.astype(int), return_inverse=True)[1]

    def round_part(values: Array) -> Array:
        middles, medians = (ndimage.median(x, rings, np.arange(rings.max() + 1)) for x in (radii, values))
        return np.exp(np.interp(radii, middles, np.log(medians + 1e-3 * np.median(values) + 1e-30)))

    def blurred(values: Array) -> Array:
        picture = np.zeros([each.max() + 1 for each in places])
        picture[places] = values
        return ndimage.gaussian_filter(picture, width)[places] + 1e-30

    total = paths @ levels
    usual = round_part(total) + 1e-3 * total.mean()
    ratios, smooth = total / usual, np.ones(len(total))
    for _ in range(ROUNDS):
        deviations = np.abs(ratios - smooth)
        plain = 1 / (1 + np.minimum(deviations / (STANDS_OUT * round_part(deviations)), 1e3) ** 6)
        smooth = blurred(plain * ratios) / blurred(plain)
    total = usual * (plain * smooth + (1 - plain) * ratios)
    membrane = np.minimum(usual * blurred(plain * levels[1] / usual) / blurred(plain), total / paths[1])
    return np.array([(total - paths[1] * membrane) / paths[0], membrane]).clip(0)
