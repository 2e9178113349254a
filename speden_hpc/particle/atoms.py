"""A particle made of atoms."""

from dataclasses import dataclass, replace

import numpy as np

from speden_hpc.base.arrays import Array


@dataclass(frozen=True)
class Atoms:
    """N atoms of K kinds. Kind k scatters as Σ_j heights[k, j] · exp(−widths[k, j] · s²/4) electrons."""

    positions: Array
    """(N, 3), Å."""
    kinds: Array
    """(N,) integers: each atom's row of `heights` and `widths`."""
    heights: Array
    """(K, J), electrons."""
    widths: Array
    """(K, J), Å²; zero for a point."""
    b_factors: Array
    """(N,), Å²."""
    occupancies: Array
    """(N,). Negative or complex for atoms that scatter with another phase."""
    ball_radius: float = 0.0
    """Å. If positive, each atom is spread evenly over a ball of this radius."""
    resolution: float | None = None
    """Å: the resolution that the model's file states, if any."""

    @classmethod
    def points(cls, positions: Array, electrons: float, b_factor: float, ball_radius: float = 0.0) -> "Atoms":
        """Equal atoms with no form factor of their own, as in the paper."""
        count = len(positions)
        return cls(
            positions=np.asarray(positions, float),
            kinds=np.zeros(count, int),
            heights=np.full((1, 1), float(electrons)),
            widths=np.zeros((1, 1)),
            b_factors=np.full(count, float(b_factor)),
            occupancies=np.ones(count),
            ball_radius=ball_radius,
        )

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def electrons(self) -> Array:
        """(N,): what each atom adds to F(0)."""
        return self.heights.sum(1)[self.kinds] * self.occupancies

    @property
    def centre(self) -> Array:
        """The centre of charge."""
        return np.average(self.positions, axis=0, weights=np.abs(self.electrons))

    @property
    def diameter(self) -> float:
        """Of the sphere about the centre of charge that holds every atom's position, or every ball."""
        return 2 * (float(np.linalg.norm(self.positions - self.centre, axis=1).max()) + self.ball_radius)

    def moved(self, shift: Array) -> "Atoms":
        return replace(self, positions=self.positions + shift)

    def centred(self) -> "Atoms":
        return self.moved(-self.centre)

    def blurred(self, b_factor: float) -> "Atoms":
        return replace(self, b_factors=self.b_factors + b_factor)

    def subset(self, chosen: slice | Array) -> "Atoms":
        return replace(
            self,
            positions=self.positions[chosen],
            kinds=self.kinds[chosen],
            b_factors=self.b_factors[chosen],
            occupancies=self.occupancies[chosen],
        )
