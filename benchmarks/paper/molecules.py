"""The paper's synthetic data, and one solution of them from a run file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.commands.compare import compare
from speden_hpc.commands.simulate import simulate
from speden_hpc.comparison.lattice_fsc import half_ball
from speden_hpc.io.files.hkl import Reflections, write_reflections
from speden_hpc.io.files.truth import write_truth
from speden_hpc.model.real_space import grid_of, regridded
from speden_hpc.parallel.team import Team
from speden_hpc.particle.atoms import Atoms
from speden_hpc.particle.density_map import DensityMap
from speden_hpc.particle.structure_factors import structure_factors
from speden_hpc.run.job import solve
from speden_hpc.run.runfile import load_settings
from speden_hpc.simulate.molecules import paper_molecule

CONFIGS = Path(__file__).resolve().parents[2] / "configs" / "paper"
EDGE = 16.8
RESOLUTION = 4.0
ATOMS = 15
ROOM = 2
"""Sites added round a box before it is regridded, for the tails of blobs at its faces."""
INCOMMENSURATE = np.array([0.93, 1.01, 1 / (0.93 * 1.01)])
"""The edges of a cell of the same volume, whose whole indices are fractional in the cube's."""


@dataclass(frozen=True)
class Score:
    """The paper's measures, with neither scale nor blur fitted."""

    rms: float
    rms_eden: float
    phase_error: float
    r_factor: float
    """Against the observations."""
    count_error: float
    count_radius: float

    @property
    def is_correct(self) -> bool:
        return self.rms < 0.2 and self.phase_error < 20


def grid_vectors(edges: Array, resolution: float = RESOLUTION) -> Array:
    """A cell's reflections, one of each Friedel pair, with 000. An edge of zero is a flat axis."""
    # They pass the resolution a little, so that it sets the run's lattice and the last reflection does not.
    x, y, z = (s := half_ball(Team(), edges, 1.05 / resolution)).T
    return s[(y > 0) | (x > 0) | ((x == 0) & (z >= 0))]


def fractional_vectors(oversampling: float) -> Array:
    return grid_vectors(oversampling * EDGE * INCOMMENSURATE)


def pattern_vectors(seed: int, patterns: int) -> Array:
    """The pixels of patterns in random orientations, on Ewald spheres at 2 Å, with 000."""
    shots = simulate(paper_molecule(seed), shots=patterns, seed=seed).shots()
    pixels = shots.detector.vectors[shots.detector.good]
    rotated = [(pixels @ batch.rotations).reshape(-1, 3) for batch in shots.batches(0, patterns)]
    return np.concatenate([np.zeros((1, 3)), *rotated])


def solved(team: Team, run_file: str, inputs: list[str], values: dict[str, Any]) -> tuple[DensityMap, float]:
    """The map, on every rank, and its R factor."""
    settings = load_settings([str(CONFIGS / run_file), *inputs], values)
    solution = solve(team, settings, quiet=True, overwrite=True)
    x, y, z = [(ROOM * (n > 1),) * 2 for n in solution.lattice.box]
    weights = np.pad(np.concatenate(team.gather_all(solution.weights)), (x, (0, 0), y, z))
    lattice = replace(solution.lattice, box=(len(weights), *weights.shape[2:]))
    density = DensityMap(regridded(Team(), lattice, weights, 2), *grid_of(lattice, 2))
    return density, solution.summary["r_work"]


def score(density: DensityMap | Atoms, atoms: Atoms, r_factor: float | None = None) -> Score:
    found = compare(density, atoms, fit=False, rotate=False)
    assert found.count_error is not None and found.count_radius is not None
    r_factor = found.r_factor if r_factor is None else r_factor
    return Score(
        found.rms, found.rms_eden, found.phase_error, r_factor, found.count_error, found.count_radius
    )


@dataclass(frozen=True)
class Case:
    """One particle, with a folder for its files. Every method is collective."""

    team: Team
    folder: Path
    atoms: Atoms

    def model(self, known: int | None = None) -> str:
        """A file of the first `known` atoms, or of all."""
        path = self.folder / ("whole.npz" if known is None else f"known-{known}.npz")
        self._write(lambda: write_truth(path, self.atoms.subset(slice(known)), np.ones(1)))
        return str(path)

    def observed(self, name: str, vectors: Array, edge: float = 3 * EDGE) -> str:
        """A list of exact amplitudes, indexed in a cube of this edge."""
        path = self.folder / f"{name}.fobs"
        listed = Reflections(vectors * edge, np.abs(structure_factors(self.atoms, vectors)), cell=(edge,) * 3)
        self._write(lambda: write_reflections(path, listed))
        return str(path)

    def solve(self, run_file: str, data: str, known: int, **values: Any) -> tuple[DensityMap, float]:
        """From the first `known` atoms, with the whole particle as the model of the run file's targets."""
        prior = load_settings([str(CONFIGS / run_file)], {}).prior
        whole = self.model()
        given = {
            f"prior.{table}.model": whole for table in ("empty", "low_resolution") if getattr(prior, table)
        }
        given["start"] = self.model(known) if known else "auto"
        return solved(self.team, run_file, [data], given | values)

    def scored(self, run_file: str, data: str, known: int, **values: Any) -> Score:
        density, r_factor = self.solve(run_file, data, known, **values)
        return self.team.on_root(lambda: score(density, self.atoms, r_factor))

    def _write(self, write: Any) -> None:
        self.team.on_root(lambda: (self.folder.mkdir(parents=True, exist_ok=True), write()))


def molecule(team: Team, folder: Path, seed: int) -> Case:
    return Case(team, folder / f"molecule-{seed}", paper_molecule(seed))
