"""`speden simulate`: from a molecule's name to shots, in memory or in a folder."""

import os
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np

from speden_hpc.base.atomic_write import whole_file
from speden_hpc.base.errors import InputError, SpedenError
from speden_hpc.io.files.pdb import read_structure
from speden_hpc.io.files.truth import is_truth, read_truth, write_truth
from speden_hpc.io.sources.cxi.write import CxiHeader, pack_frames, writing_cxi
from speden_hpc.io.sources.dragonfly.write import pack_photons, write_detector, writing_photons
from speden_hpc.parallel.gather import collect_in_turn
from speden_hpc.parallel.team import Team
from speden_hpc.particle.atoms import Atoms
from speden_hpc.runtime.folder_lock import claimed
from speden_hpc.runtime.progress import Progress
from speden_hpc.simulate.experiment import Experiment
from speden_hpc.simulate.molecules import NAMES, bent, built_in, is_built_in
from speden_hpc.simulate.read_out import read_out
from speden_hpc.simulate.shot_truth import Kind
from speden_hpc.simulate.shots import Simulation, dense, sparse

CXI = "shots.cxi"
RUN = "run-{}.cxi"
PHOTONS = "photons.emc"
DETECTOR = "detector.h5"
ORIENTATIONS = "orientations.txt"
TRUTH = "truth.npz"
ARGUMENTS = "solve.args"
TRUTH_OF = "truth-{}.npz"
MOST_PARTICLES = 100
NUMBERED = [name.format(number) for name in (RUN, TRUTH_OF) for number in range(1, 101)]
OUTPUTS = (ARGUMENTS, TRUTH, CXI, PHOTONS, DETECTOR, ORIENTATIONS, *NUMBERED)
PARTICLE = re.compile(r"(.+?)(?:\^(-?[0-9]{1,3}(?:\.[0-9]{1,9})?))?(?:=([0-9]{0,9}\.?[0-9]{1,9}))?")


def load_molecule(name: str, assembly: str | None = None) -> Atoms:
    """A built-in particle, a PDB or mmCIF file, or a truth file; centred on its charge."""
    is_file = os.path.isfile(name)
    if not is_file and not is_built_in(name):
        raise InputError(f"there is no file {name}.\nGive a PDB or mmCIF file, {NAMES}.")
    if is_file and not is_truth(name):
        return read_structure(name, assembly).centred()
    if assembly is not None:
        raise InputError(f"{name} has no assemblies.\nLeave out --assembly, or give a PDB or mmCIF file.")
    return read_truth(name).centred() if is_file else built_in(name)


def load_particle(name: str, assembly: str | None = None) -> tuple[Atoms, float]:
    """`MOLECULE^DEGREES=SHARE`, of which the last two parts may be left out; with that share, or 1."""
    match = None if os.path.isfile(name) else PARTICLE.fullmatch(name)
    molecule, degrees, share = match.groups() if match else (name, None, None)
    if share is not None and not float(share) > 0:
        raise InputError(f"{name} has a share of zero.\nGive a larger one, or leave that particle out.")
    atoms = load_molecule(molecule, assembly)
    return atoms if degrees is None else bent(atoms, float(degrees)), float(share or 1)


def simulate(molecule: str | Atoms, **experiment: Any) -> Simulation:
    """With the fields of `Experiment`. It needs no files and no communication; see `Simulation.shots`."""
    settings = Experiment(**experiment)
    return Simulation(load_molecule(molecule) if isinstance(molecule, str) else molecule, settings)


def write_simulation(
    team: Team,
    simulation: Simulation,
    folder: Path,
    format: Literal["cxi", "emc"] = "cxi",
    *,
    overwrite: bool = False,
) -> list[str]:
    """Write the shots and the truth, and return the arguments of `speden solve` for them. Collective."""
    setup = simulation.setup
    if format == "emc" and not setup.experiment.photons:
        raise InputError("Dragonfly's format holds whole photons.\nGive --photons, or use --format cxi.")
    if format == "emc" and setup.experiment.is_pattern:
        raise InputError("Dragonfly's format cannot hold a flat pattern.\nUse --format cxi.")
    if format == "emc" and (setup.experiment.runs or setup.experiment.gain):
        raise InputError("--runs and --gain are for frames as they are recorded.\nUse --format cxi.")
    folder = folder.absolute()
    with claimed(team, folder):
        team.on_root(lambda: make_room(folder, overwrite))
        words = (_write_cxi if format == "cxi" else _write_emc)(team, simulation, folder)
        words += ["--size", f"{setup.size:.12g}", "--resolution", f"{setup.resolution:.12g}"]
        if setup.experiment.symmetry is not None and not setup.experiment.is_pattern:
            words += ["--symmetry", setup.experiment.symmetry]

        def finish() -> None:
            _write_truth(folder, simulation)
            with whole_file(folder / ARGUMENTS) as draft:  # last, so that it marks a finished folder
                draft.write_bytes(os.fsencode(shlex.join(words) + "\n"))

        team.on_root(finish)
    return words


def _write_truth(folder: Path, simulation: Simulation) -> None:
    truth = simulation.truth()
    shots = {
        "orientations": truth.orientations,
        "shot_kinds": truth.kinds,
        "sizes": truth.sizes,
        "shifts": truth.shifts,
        "misoriented": truth.misoriented,
        "background_levels": truth.background_levels,
        "background": simulation.background.reshape(
            *simulation.background.shape[:-1], *simulation.setup.shape
        ),
        "operators": simulation.operators,
    }
    is_open = simulation.setup.experiment.frame_is_open
    if len(simulation.particles) == 1:
        write_truth(folder / TRUTH, simulation.atoms, truth.fluence, shots, frame_is_open=is_open)
        return
    shots["classes"] = simulation.classes(0, len(truth.kinds)) * (truth.kinds == Kind.SINGLE)
    for number, atoms in enumerate(simulation.particles, 1):
        write_truth(folder / TRUTH_OF.format(number), atoms, truth.fluence, shots, frame_is_open=is_open)


def make_room(folder: Path, overwrite: bool) -> None:
    """Remove all of an earlier simulation, so that no old file is taken to belong with a new one."""
    found = [folder / name for name in OUTPUTS if os.path.lexists(folder / name)]
    if found and not overwrite:
        names = ", ".join(path.name for path in found)
        raise InputError(f"{folder} already holds {names}.\nChoose another --out, or add --overwrite.")
    for path in found:
        try:
            path.unlink()
        except OSError as error:
            raise SpedenError(f"cannot replace {path}: {error.strerror}.\nChoose another --out.") from error


def _write_cxi(team: Team, simulation: Simulation, folder: Path) -> list[str]:
    setup, experiment = simulation.setup, simulation.setup.experiment
    count = experiment.runs or 1
    firsts = [-(-run * setup.shots // count) for run in range(count + 1)]
    paths = [folder / (RUN.format(run + 1) if experiment.runs else CXI) for run in range(count)]
    headers = [
        CxiHeader(
            shots=firsts[run + 1] - firsts[run],
            good=simulation.detector.good.reshape(setup.shape),
            corner=setup.corner,
            wavelength=setup.wavelength,
            dtype="<i4" if experiment.photons else "<f4",
            is_pattern=experiment.is_pattern,
            is_oriented=not experiment.unoriented,
            run=run + 1 if experiment.runs else None,
        )
        for run in range(count)
    ]

    def pack(index: int) -> object:
        batch = simulation.block(index)
        frames = read_out(dense(batch), setup, index) if experiment.gain else dense(batch)
        runs = setup.runs_of(range(batch.first, batch.first + len(batch)))
        return {
            run: pack_frames(
                headers[run],
                max(batch.first - firsts[run], 0),
                frames[runs == run],
                batch.rotations[runs == run],
            )
            for run in np.unique(runs).tolist()
        }

    _stream(team, simulation, _writing_runs(paths, headers), pack)
    return list(map(str, paths))


@contextmanager
def _writing_runs(paths: list[Path], headers: list[CxiHeader]) -> Iterator[SimpleNamespace]:
    with ExitStack() as stack:
        writers = [stack.enter_context(writing_cxi(*each)) for each in zip(paths, headers, strict=True)]
        yield SimpleNamespace(add=lambda parts: [writers[run].add(packed) for run, packed in parts.items()])


def _write_emc(team: Team, simulation: Simulation, folder: Path) -> list[str]:
    setup = simulation.setup
    detector = simulation.detector
    orientations = None if setup.experiment.unoriented else folder / ORIENTATIONS

    def pack(index: int) -> object:
        batch = simulation.block(index)
        quaternions = simulation.stated_orientations(batch.first, batch.first + len(batch))
        return pack_photons(sparse(batch), quaternions)

    writing = writing_photons(folder / PHOTONS, orientations, setup.shots, len(detector.good))
    _stream(team, simulation, writing, pack)
    team.on_root(lambda: write_detector(folder / DETECTOR, detector, setup.wavelength, setup.corner[2]))
    words = [str(folder / PHOTONS), "--detector", str(folder / DETECTOR)]
    if orientations is not None:
        words += ["--orientations", str(orientations)]
    return [*words, "--wavelength", f"{setup.wavelength:.12g}"]


def _stream(
    team: Team, simulation: Simulation, writing: AbstractContextManager[Any], pack: Callable[[int], object]
) -> None:
    """All ranks make and pack blocks of shots; the first writes them."""
    total = simulation.setup.shots
    # The outer block tells every rank if the first fails to finish the file.
    with Progress(team, "shots", total) as progress, team.together(), ExitStack() as stack:
        with team.together():
            writer: Any = stack.enter_context(writing) if team.is_root else None

        def take(packed: object) -> None:
            writer.add(packed)
            progress.advance(min(simulation.block_shots, total - progress.done))

        collect_in_turn(team, simulation.blocks, pack, take)
