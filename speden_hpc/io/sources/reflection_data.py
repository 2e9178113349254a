"""Reflection lists as a data set. F(000) is an observation like any other."""

from collections.abc import Iterator, Sequence

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import ewald_radius
from speden_hpc.diffraction.rotations import are_rotations
from speden_hpc.diffraction.shots import Batch, Detector, Shots
from speden_hpc.io.files.hkl import Reflections, paper_sigmas, read_reflections
from speden_hpc.io.frames.calibrate.pixel_values import usable_sigmas
from speden_hpc.io.frames.file_batches import LARGEST_VECTOR
from speden_hpc.settings.data import DataSettings

PART = 1 << 16
"""The reflections in a batch."""
SETTINGS = {"cell", "sigma", "quantity", "wavelength", "file_order", "check_size"}
"""The `data.` settings that a list accepts."""


def _vectors(name: str, found: Reflections, options: DataSettings) -> Array:
    if not (options.cell or found.cell):
        if are_rotations(np.column_stack([found.indices, found.amplitudes])).all():
            raise InputError(
                f"{name} lists {len(found.indices)} rotations, and holds no frames.\nGive the frames as the "
                "input, and this as --orientations or, if it is Dragonfly's table, as data.rotation_table."
            )
        if (
            found.sigmas is not None
            and np.isin(found.sigmas, (0, 1, 2)).all()
            and ewald_radius(found.indices)
        ):
            raise InputError(
                f"{name} is a Dragonfly detector, and holds no frames.\n"
                f"Give the photon file as the input, with --detector {name}."
            )
        raise InputError(
            f"{name} is a list of {len(found.indices)} rows, read as h k l F, and names no cell.\n"
            "Give the cell's edges in Å: --set data.cell=A,B,C, or A,B,C,ALPHA,BETA,GAMMA."
        )
    return found.vectors(options.cell)


def _sigmas(
    lists: Sequence[Reflections], values: Array, squared: bool, options: DataSettings
) -> Array | None:
    if options.sigma == "paper":
        amplitudes = np.sqrt(np.maximum(values, 0)) if squared else np.maximum(values, 0)
        sigmas = paper_sigmas(np.concatenate([each.indices for each in lists]), amplitudes)
        return sigmas * (2 * amplitudes + sigmas) if squared else sigmas
    own = [each.sigmas for each in lists if each.sigmas is not None]
    return np.concatenate(own) if options.sigma == "file" and len(own) == len(lists) else None


def open_lists(names: Sequence[str], options: DataSettings) -> Shots:
    """A list in which every l is zero is a flat pattern."""
    lists = [read_reflections(name) for name in names]
    name = names[0] + f" and {len(names) - 1} more" * (len(names) > 1)
    vectors = np.concatenate([_vectors(*pair, options) for pair in zip(names, lists, strict=True)])
    if unused := sorted(set(options.model_dump(exclude_defaults=True)) - SETTINGS):
        raise InputError(
            f"{name} is a reflection list, to which data.{unused[0]} does not apply.\nLeave it out."
        )
    if len({each.squared for each in lists}) > 1 or options.quantity == "counts":
        raise InputError(f"{name} must hold amplitudes throughout, or intensities.\nGive lists of one kind.")
    squared = options.quantity == "intensity" or (options.quantity is None and lists[0].squared)
    exact = np.concatenate([each.amplitudes for each in lists])
    values = exact.astype(np.float32)[None]
    sigmas = _sigmas(lists, exact, squared, options)
    if not squared:
        values[values < 0] = np.nan
    if sigmas is not None:
        sigmas = usable_sigmas(values, sigmas.astype(np.float32)[None])
    good = np.isfinite(values[0])
    notes = []
    s_max = float(np.linalg.norm(vectors[good], axis=1).max(initial=0))
    if not 0 < s_max < LARGEST_VECTOR:
        raise InputError(
            f"{name} has no usable reflection but F(000), or has one out of all range.\n"
            "Check its columns; if σ is zero throughout, use --set data.sigma=paper or none."
        )
    if not good.all():
        notes.append(f"Left out {np.sum(~good)} reflections with a negative amplitude or no positive σ.")
    if options.sigma == "paper":
        notes.append("Each σ is by Eq. 10 of the paper.")
    flat = not vectors[:, 2].any()
    step = len(vectors) if flat else PART
    kept = np.flatnonzero(good)
    parts = [kept[first : first + step] for first in range(0, len(kept), step)]

    def detector(rows: Array) -> Detector:
        return Detector(vectors[rows], np.ones(len(rows)), np.ones(len(rows), bool))

    def batches(start: int, stop: int) -> Iterator[Batch]:
        for number, rows in enumerate(parts[start:stop], start):
            own = None if sigmas is None else sigmas[:, rows]
            yield Batch(number, detector(rows), values[:, rows], np.eye(3)[None], None, own)

    return Shots(
        name=name,
        format="reflection list",
        count=len(parts),
        quantity="intensity" if squared else "amplitude",
        layout="pattern" if flat else "list",
        unit="angstrom",
        detector=detector(parts[0]),
        batches=batches,
        reach=s_max,
        has_sigmas=sigmas is not None,
        files=tuple(names),
        notes=tuple(notes),
    )
