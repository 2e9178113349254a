"""The tools from file to file. Each function is collective, and returns a line that says what it did."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from speden_hpc import __version__
from speden_hpc.base.errors import InputError
from speden_hpc.commands import eden_steps
from speden_hpc.io.containers.mrc import write_map
from speden_hpc.io.files.hkl import Reflections, read_reflections, write_reflections
from speden_hpc.io.files.result_cxi import is_result, write_result
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.real_space import grid_of, regridded
from speden_hpc.parallel.team import Team
from speden_hpc.priors.reference_models import read_lattice_file, read_model

Cell = tuple[float, ...] | None


@dataclass(frozen=True)
class Job:
    team: Team
    source: str
    out: Path
    overwrite: bool = False

    def back(self, resolution: float | None, cell: Cell, kind: eden_steps.LatticeKind) -> str:
        self._check_out()
        lattice, weights = eden_steps.back(self.team, self._reflections(cell, phased=True), resolution, kind)
        self._write_lattice(lattice, weights, None)
        box = " × ".join(map(str, lattice.box))
        total = self.team.sum(weights.sum(dtype=float))
        return f"{self.out} has {total:.5g} electrons on a {kind} lattice of {box}, {lattice.step:.4g} apart."

    def forth(self, resolution: float | None, cell: Cell, centre: bool) -> str:
        self._check_out()
        model = read_model(self.team, self.source)
        model = model.moved(-model.ends(self.team).mean(0)) if centre else model
        found = eden_steps.forth(self.team, model, resolution, cell)
        self.team.on_root(lambda: write_reflections(self.out, found))
        edges = " × ".join(f"{edge:.5g}" for edge in found.cell or ())
        return f"{self.out} has {len(found.indices)} reflections of a cell of {edges}."

    def smear(self, resolution: float, cell: Cell) -> str:
        self._check_out()
        if self.team.on_root(lambda: is_result(self.source)):
            if cell is not None:
                raise InputError(f"{self.source} is a lattice, which has its own cell.\nLeave out --cell.")
            volume = read_lattice_file(self.team, self.source)
            weights, added_b = eden_steps.smear_lattice(self.team, volume, resolution)
            self._write_lattice(volume.lattice, weights, volume.unit, tuple(volume.offset))
        else:
            smeared, added_b = eden_steps.smear_reflections(self._reflections(cell, phased=False), resolution)
            self.team.on_root(lambda: write_reflections(self.out, smeared))
        if not added_b:
            return f"{self.out} is a copy: {self.source} is no sharper than {resolution:g}."
        return f"{self.out} is low-pass filtered by B = {added_b:.4g}."

    def target(self, dense: bool, fraction: float | None, threshold: float) -> str:
        self._check_out()
        volume = read_lattice_file(self.team, self.source)
        weights = eden_steps.target_weights(
            self.team, volume, dense=dense, fraction=fraction, threshold=threshold
        )
        self._write_lattice(volume.lattice, weights, volume.unit, tuple(volume.offset))
        count = int(self.team.sum(weights.sum(dtype=float)))
        sites = volume.lattice.sites
        kind = "known" if dense else "empty"
        return f"{self.out} marks {count} of {sites} sites ({count / sites:.1%}) as {kind}."

    def regrid(self, oversampling: int, periodic: bool) -> str:
        self._check_out()
        volume = read_lattice_file(self.team, self.source)
        lattice = volume.lattice
        voxels = lattice.sites // lattice.channels * oversampling ** len(lattice.axes)
        eden_steps.check_values(self.team, voxels, "Give a lower --oversampling, or more ranks.")
        values = regridded(self.team, lattice, volume.weights, oversampling, periodic, keeps_ripple=True)
        voxel, origin = grid_of(lattice, oversampling)
        write_map(self.team, self.out, values, voxel, origin + volume.offset, f"SPEDEN {__version__}: regrid")
        return f"{self.out} has voxels of {lattice.step / oversampling:.4g}."

    def _reflections(self, cell: Cell, phased: bool) -> Reflections:
        with self.team.together():
            found = read_reflections(self.source, phased)
        if not (cell or found.cell):
            raise InputError(f"{self.source} names no cell.\nGive its edges with --cell A,B,C.")
        return replace(found, cell=cell or found.cell)

    def _write_lattice(
        self,
        lattice: Lattice,
        weights: Density,
        unit: str | None,
        centre: tuple[float, ...] = (0.0, 0.0, 0.0),
    ) -> None:
        write_result(self.team, self.out, lattice, weights, unit=unit or "angstrom", centre=centre)

    def _check_out(self) -> None:
        def check() -> None:
            out = self.out
            if os.path.isdir(out) or not os.path.isdir(out.parent):
                raise InputError(
                    f"cannot write {out}.\nGive --out the name of a file in a folder that exists."
                )
            if os.path.exists(out) and not os.path.isfile(out):
                raise InputError(f"{out} is not an ordinary file.\nChoose another --out.")
            if os.path.lexists(out) and not self.overwrite:
                raise InputError(f"{out} exists already.\nChoose another --out, or add --overwrite.")

        self.team.on_root(check)
