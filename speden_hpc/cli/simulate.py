"""`speden simulate`."""

import argparse
import shlex
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from speden_hpc.base.errors import InputError
from speden_hpc.cli.lengths import length

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "molecule",
        metavar="MOLECULE",
        nargs="+",
        help="a PDB or mmCIF file, chain:ATOMS:SEED, paper:SEED, gold:SEED, virus:SEED or crystal:SEED; "
        "several make a mixture, each with ^DEGREES to bend it and =SHARE",
    )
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
    add("--oversampling", metavar="PIXELS", type=float, help="across a Shannon pixel, 1 / size; default: 2.5")
    add(
        "--orientations",
        choices=("random", "series", "pattern"),
        help="random (default), a rotation series about y, or one flat 2D pattern",
    )
    add("--wedge", metavar="DEGREES", type=float, help="the missing wedge of a rotation series")
    add("--beamstop", metavar="RADIUS", type=float, help="masked round the beam, in Shannon pixels")
    add("--gap", metavar="ROWS", type=int, help="rows of pixels lost between two modules")
    add(
        "--fluence-spread",
        "--jitter",
        metavar="SPREAD",
        type=float,
        help="the standard deviation of ln(fluence)",
    )
    add("--assembly", metavar="NAME", help="build this biological assembly, usually 1")
    add("--symmetry", metavar="GROUP", help="assemble copies of MOLECULE under Cn, Dn, T, O or I")
    add(
        "--format", choices=("cxi", "emc"), default="cxi", help="CXI (default), or Dragonfly's sparse photons"
    )
    add("--seed", metavar="N", type=int, help="for orientations, fluence, flaws and noise; default: 0")
    add("--overwrite", action="store_true", help="replace an earlier simulation in DIR")

    add = parser.add_argument_group("flaws", "Each goes into the truth, and not into the data.").add_argument
    add("--background", metavar="RATIO", type=float, help="photons of stray light, over the particle's")
    add("--angle-error", metavar="DEGREES", type=float, help="the r.m.s. error of the written orientations")
    add("--misoriented", metavar="SHARE", type=float, help="of shots written with a random orientation")
    add("--unoriented", action="store_true", help="write no orientations")
    add("--junk", metavar="SHARE", type=float, help="of shots that are droplets, pairs or blanks")
    add("--size-spread", metavar="SPREAD", type=float, help="the standard deviation of ln(size)")
    add("--centre-wander", metavar="PIXELS", type=float, help="r.m.s. shift of the beam along each axis")

    add = parser.add_argument_group("runs as they are recorded").add_argument
    add("--runs", metavar="N", type=int, help="files, each with stray light of a shape of its own")
    add("--blanks", metavar="SHARE", type=float, help="of frames that missed; --junk is of the rest")
    add("--centre-error", metavar="PIXELS", type=float, help="from the beam to where each file puts it")
    add("--gain", metavar="UNITS", type=float, help="write detector units, so many to a photon, with noise")

    add = parser.add_argument_group("a Bragg scan", "Of crystal:SEED, 300 nm across.").add_argument
    add("--bragg", action="store_true", help="rock through a Bragg peak; --photons is then for all frames")
    add("--phase-rms", metavar="RADIANS", type=float, help="of the smooth displacement; default: 0.8")
    add("--dislocation", action="store_true", help="add a dislocation")
    add("--frames-per-fringe", metavar="N", type=float, help="default: 2.5")


def _typed(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None and value is not False}


def _refuse(typed: Iterable[str], reason: str, advice: str) -> None:
    if flags := " and ".join(f"--{name.replace('_', '-')}" for name in sorted(typed)):
        raise InputError(f"{flags} {reason}.\n{advice}")


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from speden_hpc.simulate.experiment import Experiment
    from speden_hpc.simulate.scan import ScanExperiment

    of_shots, of_scan = ({field.name for field in fields(kind)} for kind in (Experiment, ScanExperiment))
    if not arguments.bragg:
        _refuse(_typed(arguments, of_scan - of_shots), "can be used only for a scan", "Add --bragg.")
        _run_shots(arguments, team)
        return
    from speden_hpc.commands.simulate_scan import write_scan
    from speden_hpc.runtime.progress import log, logging_to

    others = [
        *_typed(arguments, {"assembly", *of_shots - of_scan}),
        *["format"] * (arguments.format != "cxi"),
    ]
    _refuse(others, "cannot be used for a scan", "Leave that out, or leave out --bragg.")
    if len(arguments.molecule) > 1:
        raise InputError(f"a scan is of one crystal, not {len(arguments.molecule)}.\nGive one.")
    experiment = ScanExperiment(**_typed(arguments, of_scan))
    with logging_to(team, None):
        words = write_scan(
            team, arguments.molecule[0], experiment, arguments.out, overwrite=arguments.overwrite
        )
        log.info("To solve the scan:\nspeden solve %s", shlex.join(words))


def _run_shots(arguments: argparse.Namespace, team: "Team") -> None:
    from speden_hpc.commands.simulate import MOST_PARTICLES, TRUTH, TRUTH_OF, load_particle, write_simulation
    from speden_hpc.runtime.progress import log, logging_to
    from speden_hpc.simulate.experiment import Experiment
    from speden_hpc.simulate.shots import Simulation

    given = {field.name: getattr(arguments, field.name) for field in fields(Experiment)}
    if arguments.wedge and arguments.orientations is None:
        given["orientations"] = "series"
    experiment = Experiment(**{name: value for name, value in given.items() if value is not None})
    with logging_to(team, None):
        with team.together():
            if len(arguments.molecule) > MOST_PARTICLES:
                raise InputError(
                    f"{len(arguments.molecule)} particles are too many.\nGive up to {MOST_PARTICLES}."
                )
            (first, unit), *others = (load_particle(name, arguments.assembly) for name in arguments.molecule)
            simulation = Simulation(first, experiment, [(atoms, share / unit) for atoms, share in others])
        words = write_simulation(
            team, simulation, arguments.out, arguments.format, overwrite=arguments.overwrite
        )
        setup = simulation.setup
        log.info(
            "%d atoms, %g Å across, to %g Å at a wavelength of %g Å, on %d × %d pixels.",
            len(simulation.atoms),
            setup.size,
            setup.resolution,
            setup.wavelength,
            *setup.shape,
        )
        truth = arguments.out / (TRUTH_OF.format("N") if others else TRUTH)
        log.info("The truth, for speden compare, is %s. To solve the shots:", truth)
        log.info("speden solve %s", shlex.join(words))
