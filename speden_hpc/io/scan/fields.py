"""The mask, dark field and flat field of a scan, which may cover more of the detector than the frames do."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import Stored, in_memory, sides, split_member
from speden_hpc.io.containers.open_array import open_array
from speden_hpc.io.frames.calibrate.extras import Extras
from speden_hpc.settings.scan import ScanSettings

MOST_LIT_IN_DARK = 0.05
"""A photon counter's dark field is zero but at its hot pixels. That of a CCD has a pedestal everywhere."""
USABLE_RESPONSE = (0.25, 4.0)
"""Of the median. A pixel outside this range is dead or hot, and not merely less or more sensitive."""


@dataclass(frozen=True)
class Fields:
    extras: Extras
    """With arrays of the frames' shape."""
    response: Array
    """(rows, columns): 1 on average, and 0 at a pixel that the dark or flat field shows to be bad."""
    notes: list[str]


def _cut(array: Stored, shape: tuple[int, ...], region: tuple[int, int] | None) -> Stored:
    """The frames' part of a picture of the whole detector. Any other array is left as it is."""
    own = array.squeezed().shape
    if len(own) != 2 or own == shape or own[0] < shape[0] or own[1] < shape[1]:
        return array
    if region is None or region[0] + shape[0] > own[0] or region[1] + shape[1] > own[1]:
        raise InputError(
            f"{array.name} is {sides(own)}, and it is not known where frames of {sides(shape)} lie in it.\n"
            "Give the place of their first pixel: --set scan.region=ROW,COLUMN."
        )
    part = array.whole().reshape(own)[region[0] :, region[1] :][: shape[0], : shape[1]]
    return replace(in_memory(array.name, part), files=array.files)


def _flat_response(flat: Stored, shape: tuple[int, ...], multiplies: bool) -> Array:
    if flat.squeezed().shape != shape:
        raise InputError(
            f"{flat.name} is {sides(flat.shape)}, but the frames are {sides(shape)}.\n"
            "Give one flat field for all frames."
        )
    values = flat.whole().reshape(shape).astype(float)
    values = 1 / values if multiplies else values
    positive = values[(values > 0) & (values < np.inf)]
    if not positive.size:
        raise InputError(f"{flat.name} has no positive value.\nGive another flat field, or none.")
    values /= np.median(positive)
    return np.where((values > USABLE_RESPONSE[0]) & (values < USABLE_RESPONSE[1]), values, 0)


def read_fields(
    extras: Extras, shape: tuple[int, ...], scan: ScanSettings, own: Array | None = None
) -> Fields:
    """`own` is a flat field that came with the frames."""
    mask, dark = (each and _cut(each, shape, scan.region) for each in (extras.mask, extras.dark))
    background = extras.background
    if isinstance(background, Stored):
        background = _cut(background, shape, scan.region)
    response = np.ones(shape) if own is None else own.reshape(shape).copy()
    files = extras.files
    notes = []
    if scan.flat is not None:
        flat = _cut(open_array(scan.flat, ("flatfield", "data_white")).real(), shape, scan.region)
        response = _flat_response(flat, shape, scan.flat_multiplies)
        files = (*files, split_member(scan.flat)[0])
        notes.append(
            "The flat field multiplies the model, so the counts stay as measured; "
            f"it rules out {np.sum(response == 0):,} pixels (scan.flat)."
        )
    if dark is not None and dark.squeezed().shape == shape:
        lit = dark.whole().reshape(shape) != 0
        if lit.mean() <= MOST_LIT_IN_DARK:
            response[lit] = 0
            dark = None
            notes.append(f"The dark field is a photon counter's: its {lit.sum():,} lit pixels are left out.")
    return Fields(replace(extras, mask=mask, dark=dark, background=background, files=files), response, notes)
