"""`speden simulate --bragg`: a rocking scan and its truth, in a folder."""

import os
import re
import shlex
from pathlib import Path

import numpy as np

from speden_hpc.base.atomic_write import whole_file
from speden_hpc.base.errors import InputError
from speden_hpc.commands.simulate import ARGUMENTS, CXI, TRUTH, make_room
from speden_hpc.io.sources.cxi.write import CxiHeader, pack_frames, writing_cxi
from speden_hpc.parallel.team import Team
from speden_hpc.runtime.folder_lock import claimed
from speden_hpc.simulate.scan import SIZE, ScanExperiment, SimulatedScan, simulate_scan


def write_scan(
    team: Team, molecule: str, experiment: ScanExperiment, folder: Path, *, overwrite: bool = False
) -> list[str]:
    """Return the arguments of `speden solve`. Collective, though the first rank does all of it."""
    if (crystal := re.fullmatch(r"crystal:(\d{1,18})", molecule)) is None:
        raise InputError(f"{molecule} has no Bragg peak.\nWith --bragg, give crystal:SEED.")
    folder = folder.absolute()
    words = [
        str(folder / CXI),
        "--bragg",
        "--size",
        f"{SIZE:g}",
        "--resolution",
        f"{experiment.resolution:g}",
    ]

    def write() -> None:
        scan = simulate_scan(int(crystal[1]), experiment)
        make_room(folder, overwrite)
        write_files(folder, scan, experiment)
        with whole_file(folder / ARGUMENTS) as draft:  # last, so that it marks a finished folder
            draft.write_bytes(os.fsencode(shlex.join(words) + "\n"))

    with claimed(team, folder):
        team.on_root(write)
    return words


def write_files(folder: Path, scan: SimulatedScan, experiment: ScanExperiment) -> None:
    dtype = "<f4" if experiment.photons is None else "<i4"
    header = CxiHeader(len(scan.frames), scan.good, scan.corner, experiment.wavelength, dtype, arm=scan.arm)
    with writing_cxi(folder / CXI, header) as writer:
        writer.add(pack_frames(header, 0, scan.frames, scan.rotations))
    truth = dict(vars(scan.crystal))
    truth.update(electrons=scan.crystal.density, resolution=experiment.resolution)
    with whole_file(folder / TRUTH) as draft, draft.open("wb") as file:
        np.savez_compressed(file, **truth)
