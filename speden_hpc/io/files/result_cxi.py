"""`result.cxi`: the density, its support, the lattice behind it and the curves. See docs/outputs.md."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path

import h5py
import numpy as np

from speden_hpc import __version__
from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.ewald import METRES_PER_ANGSTROM
from speden_hpc.io.files.deposit import Deposit, text
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import grid_of, regridded
from speden_hpc.parallel.exchange import Delivery
from speden_hpc.parallel.files.hdf5_access import has_format, unlocked
from speden_hpc.parallel.files.slab_hdf5 import read_slab, write_slabs
from speden_hpc.parallel.slabs import Slabs
from speden_hpc.parallel.team import Team

FORMAT = b"speden-result"
VERSION = 2
"""It added complex values. A real density is still written as version 1, which every release reads."""
CXI_VERSION = 160
IMAGE = "entry_1/image_1"
WEIGHTS = "entry_1/lattice/weights"
INSIDE_SUPPORT = 0x10000
SUPPORT_SHARE = 0.05
"""Of the highest density."""


def write_result(
    team: Team,
    path: Path,
    lattice: Lattice,
    weights: Density,
    *,
    oversampling: int = 2,
    unit: str = "angstrom",
    curves: Mapping[str, Array] | None = None,
    notes: Mapping[str, str] | None = None,
    centre: tuple[float, ...] = (0.0, 0.0, 0.0),
    deposit: Deposit | None = None,
) -> None:
    """Each of `curves` becomes a Result group, and `notes` go in the Process group. Collective."""
    swapped = replace(lattice, box=lattice.box[::-1], cell=lattice.cell[::-1], spacing=lattice.spacing[::-1])
    is_complex = np.iscomplexobj(weights)
    image = regridded(team, swapped, _swap_x_and_z(team, lattice, weights), oversampling)
    image = image.astype(np.complex64 if is_complex else np.float32, copy=False)
    mask = _support(team, np.abs(image)) * np.uint32(INSIDE_SUPPORT)
    voxel, origin = grid_of(lattice, oversampling)
    length = METRES_PER_ANGSTROM if unit == "angstrom" else 1.0

    def describe(file: h5py.File) -> None:
        file.attrs.update(format=np.bytes_(FORMAT), version=VERSION if is_complex else 1)
        file["cxi_version"] = CXI_VERSION
        group = file[IMAGE]
        group["data"].attrs["axes"] = text("z:y:x")
        group["data_space"], group["data_type"] = text("real"), text("electron density")
        group["dimensionality"], group["is_fft_shifted"] = len(lattice.axes), 0
        group["image_size"] = voxel * group["data"].shape[::-1] * length
        group["image_size"].attrs["units"] = text("m" if unit == "angstrom" else "pixel")
        group["image_center"] = 0.5 - (origin + centre) / voxel
        group["process_1/program"], group["process_1/version"] = text("speden"), text(__version__)
        for name, words in (notes or {}).items():
            group[f"process_1/{name}"] = text(words)
        for number, (name, values) in enumerate((curves or {}).items(), 1):
            file[f"entry_1/result_{number}/description"] = text(name)
            file[f"entry_1/result_{number}/data"] = values
        file[WEIGHTS].attrs.update(asdict(lattice), unit=text(unit), centre=centre)
        file["entry_1/data_1/data"] = h5py.SoftLink(f"/{IMAGE}/data")
        if deposit is not None:
            deposit.describe(file)

    slabs = {f"{IMAGE}/data": image, f"{IMAGE}/mask": mask, WEIGHTS: weights}
    write_slabs(team, path, describe, slabs | (deposit.slabs(team) if deposit else {}))


def _support(team: Team, modulus: Array) -> Array:
    return modulus > SUPPORT_SHARE * team.max(modulus.max(initial=0))


def is_result(path: str | Path) -> bool:
    return has_format(path, FORMAT)


def read_lattice(team: Team, path: str | Path) -> tuple[Lattice, Density]:
    """The lattice in a result, and this rank's slab of its weights. It does not communicate."""
    try:
        with unlocked(Path(path), "r") as file:
            if (version := int(file.attrs["version"])) > VERSION:
                raise InputError(
                    f"{path} is in result format {version}, and this SPEDEN reads only up to {VERSION}.\n"
                    "Upgrade SPEDEN."
                )
            stored, about = file[WEIGHTS], file[WEIGHTS].attrs
            box, cell, spacing = (tuple(about[name].tolist()) for name in ("box", "cell", "spacing"))
            lattice = Lattice(box, cell, spacing, float(about["eta"]), int(about["channels"]))
            if (
                stored.shape != (box[0], lattice.channels, *box[1:])
                or stored.nbytes > Path(path).stat().st_size
            ):
                raise ValueError("its weights do not match its lattice")
            return lattice, read_slab(team, stored)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
        raise InputError(f"{path} is not a whole SPEDEN result: {error}.\nCopy or write it again.") from error


def _swap_x_and_z(team: Team, lattice: Lattice, weights: Density) -> Density:
    """CXI's slowest axis is z. The weights are turned before they are regridded, while they are small."""
    (nx, ny, nz), sections = lattice.box, Slabs(team, lattice.box[2])
    owners = np.repeat(np.arange(team.size), [len(part) for part in sections.ranges])
    lines = weights.transpose(0, 3, 1, 2).reshape(len(weights) * nz, lattice.channels, ny)
    arrived = Delivery(team, np.tile(owners, len(weights)))(lines)
    return np.ascontiguousarray(
        arrived.reshape(nx, len(sections.mine), lattice.channels, ny).transpose(1, 2, 3, 0)
    )
