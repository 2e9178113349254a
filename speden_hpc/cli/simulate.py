"""`speden simulate`."""

import argparse
import shlex
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from speden_hpc.cli.lengths import length

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("molecule", metavar="MOLECULE", help="a PDB or mmCIF file, paper:SEED, chain:ATOMS:SEED or gold:SEED")
    add("--out", metavar="DIR", type=Path, required=True, help="the folder for the shots and their truth")
    add("--shots", metavar="N", type=int, help="default: π × size / resolution")
    add(
        "--photons",
        metavar="N",
        type=float,
        help="mean per shot, with Poisson noise; default: exact intensities",
    )
    add("--resolution", metavar="LENGTH", type=length, help="default: size / 32, but no finer than 4 Å")
    add("--wavelength", metavar="LENGTH", type=length, help="default: resolution / 2")
    add("--oversampling", metavar="PIXELS", type=float, help="pixels across a speckle; default: 2.5")
    add(
        "--orientations",
        choices=("random", "series", "pattern"),
        help="random (default), a rotation series about y, or one flat 2D pattern",
    )
    add("--wedge", metavar="DEGREES", type=float, help="the missing wedge of a rotation series")
    add("--beamstop", metavar="SPECKLES", type=float, help="the radius masked round the beam")
    add("--gap", metavar="ROWS", type=int, help="rows of pixels lost between two modules")
    add("--jitter", metavar="SPREAD", type=float, help="the standard deviation of ln(fluence)")
    add("--assembly", metavar="NAME", help="build this biological assembly, usually 1")
    add(
        "--format", choices=("cxi", "emc"), default="cxi", help="CXI (default), or Dragonfly's sparse photons"
    )
    add("--seed", metavar="N", type=int, help="for orientations, fluence and noise; default: 0")
    add("--overwrite", action="store_true", help="replace an earlier simulation in DIR")


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from speden_hpc.commands.simulate import TRUTH, load_molecule, write_simulation
    from speden_hpc.runtime.progress import log, logging_to
    from speden_hpc.simulate.experiment import Experiment
    from speden_hpc.simulate.shots import Simulation

    given = {field.name: getattr(arguments, field.name) for field in fields(Experiment)}
    if arguments.wedge and arguments.orientations is None:
        given["orientations"] = "series"
    experiment = Experiment(**{name: value for name, value in given.items() if value is not None})
    with logging_to(team, None):
        with team.together():
            simulation = Simulation(load_molecule(arguments.molecule, arguments.assembly), experiment)
        words = write_simulation(
            team, simulation, arguments.out, arguments.format, overwrite=arguments.overwrite
        )
        setup = simulation.setup
        log.info(
            "%d atoms, %g Å across, to %g Å at a wavelength of %g Å, on %d × %d pixels.",
            len(simulation.atoms), setup.size, setup.resolution, setup.wavelength, *setup.shape,
        )  # fmt: skip
        log.info("The truth, for speden compare, is %s. To solve the shots:", arguments.out / TRUTH)
        log.info("speden solve %s", shlex.join(words))
