"""What is a scan's own: its scale, the error of its centre, its coherence, and a small rotation."""

from dataclasses import dataclass, field, replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.diffraction.rotations import matrices_of
from speden_hpc.model.blur import without_envelope
from speden_hpc.model.estimate import Estimate
from speden_hpc.model.fill import Fill
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.refine import Misfit

ROTATION_SPREAD = np.radians(1.0)
"""Of the prior on a scan's rotation: about what remounting or a diffractometer's misalignment leaves."""
PROVEN = 16.0
"""χ² of three numbers, which chance passes once in a thousand times."""


@dataclass(frozen=True)
class Alignment:
    scale: float = 1.0
    shift: Array = field(default_factory=lambda: np.zeros(3))
    """Of the vectors s, which is a slope of the phase."""
    rotation: Array = field(default_factory=lambda: np.zeros(3))
    """Of the same, in radians about each axis."""
    coherence_sigma: float = 0.0
    fill: Fill | None = None

    def factor(self, team: Team, lattice: Lattice, modulus: Density) -> Density:
        places = lattice.coordinates(team)
        slope = sum(along * part for along, part in zip(places, self.shift, strict=True))
        lit = modulus + 1e-6
        envelope = lit / without_envelope(team, lattice, lit, self.coherence_sigma)
        values = self.scale * envelope * np.exp(2j * np.pi * slope)
        return values.astype(np.result_type(modulus, np.complex64))

    def estimate(self, density: Density, b_factor: float) -> Estimate:
        return Estimate(density, b_factor, self.coherence_sigma, self.fill)

    def turned(self, data: Dataset) -> Dataset:
        if not self.rotation.any():
            return data
        vectors, matrix = data.observations.vectors, matrices_of(np.r_[1, self.rotation / 2][None])[0]
        turned = replace(data.observations, vectors=(vectors @ matrix.T).astype(vectors.dtype))
        return replace(data, observations=turned)


def realigned(now: Alignment, misfit: Misfit, estimate: Estimate, may_turn: bool) -> Alignment:
    """One Gauss–Newton step on the misfit of the intensities. A rotation must be proven. Collective."""
    team, sampler, observations = misfit.team, misfit.sampler, misfit.coherent(estimate)
    envelope, density = sampler.envelope(estimate.b_factor), estimate.density
    field = sampler.sample(density) * envelope
    moments = [sampler.sample((density * x).astype(density.dtype)) for x in sampler.lattice.coordinates(team)]
    slopes = np.array([-4 * np.pi * (field.conj() * each * envelope).imag for each in moments])
    model = np.abs(field).astype(float) ** 2
    columns = np.vstack([2 * model, slopes, np.cross(observations.vectors.T, slopes, axis=0)])
    background = observations.intensity - observations.signal
    weights = observations.weight / (
        np.maximum(model, observations.signal) + background + 0.1 / observations.weight
    )
    expected = observations.weight / (model + background + 0.1 / observations.weight)
    matrix = team.sum_array((columns * expected) @ columns.T)
    pull = team.sum_array(columns @ (expected * (observations.signal - model)))
    scatter = team.sum(weights @ (observations.signal - model) ** 2) / misfit.count
    if not (np.isfinite(matrix).all() and matrix[0, 0] > 0):
        return now
    matrix += np.diag(1e-9 * np.diag(matrix) + 1e-300)
    matrix[4:, 4:] += scatter / ROTATION_SPREAD**2 * np.eye(3)
    pull[4:] -= scatter / ROTATION_SPREAD**2 * now.rotation
    step, plain = np.linalg.solve(matrix, pull), np.r_[np.linalg.solve(matrix[:4, :4], pull[:4]), 0, 0, 0]
    is_turned = now.rotation.any() or (may_turn and (step - plain) @ pull > PROVEN * scatter)
    step = team.broadcast(step if is_turned else plain)
    scale = now.scale * float(np.exp(step[0].clip(-0.5, 0.5)))
    return replace(now, scale=scale, shift=now.shift + step[1:4], rotation=now.rotation + step[4:])
