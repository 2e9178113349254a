"""The transform of a density at scattering vectors that lie off the grid."""

import math
from typing import Any, Literal

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.jit.compiled import compiled
from speden_hpc.base.jit.lengths import squared_lengths
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.nufft import ordering
from speden_hpc.model.nufft.interpolation import exact_taps, linear_taps, roll_off
from speden_hpc.model.nufft.kernel import SPARE_FRACTIONS, TAPS, Step, sweep, weight_tables
from speden_hpc.model.nufft.pruned_fft import PlaneTransform, SlabTransform
from speden_hpc.parallel.fft import aligned_zeros
from speden_hpc.parallel.team import Team

Interpolation = Literal["exact", "trilinear", "on_grid"]


class Sampler:
    """This rank's scattering vectors, ready for passes over a density that all ranks share.

    `exact` gives S(s) = Σ n · exp(2πi s·r). `trilinear` gives the modulus of Eq. 2, interpolated as
    in Eq. 5. `on_grid` gives S(s) to rounding, for vectors on the cell's own grid only.
    A rank fetches the planes that its vectors touch, so ranks should hold separate ranges of |s_y|.

    `dtype` is the density's. A complex one, a + ib, goes through the real transform along y as two volumes.
    Their planes A and B then give two sets: A − iB for the vectors with s_y ≥ 0, and A + iB for the others.
    """

    def __init__(
        self, team: Team, lattice: Lattice, vectors: Array, dtype: Any, interpolation: Interpolation = "exact"
    ) -> None:
        self.team = team
        self.lattice = lattice
        self._values = np.dtype(dtype)
        self._sides = 2 if self._values.kind == "c" else 1
        self.dtype = dtype = np.finfo(dtype).dtype
        """Real, in the density's precision."""
        self.vectors = vectors
        self._complex = np.result_type(dtype, np.complex64)
        count = len(vectors)
        low, high = ordering.extent(vectors, lattice.periods)
        self._rows, planes, self._columns = (
            range(a - 1, b + TAPS - 1) for a, b in zip(low, high, strict=True)
        )
        planes = planes if count else range(0)
        self._planes = list(planes) * self._sides
        self.order: Array = np.empty(count, np.int32 if count < 2**31 else np.int64)
        """The vectors' numbers in the order of a pass."""
        self._cells = np.empty(count, np.int32)
        self._fractions = np.zeros((count + SPARE_FRACTIONS, 3), dtype)
        shape = high - low + TAPS
        self._starts = ordering.arrange(
            vectors, lattice.periods, low, shape, self._sides, self.order, self._cells, self._fractions
        )
        taps, gains = _taps_and_gains(lattice, interpolation)
        self._tables = weight_tables(taps, dtype)
        self._slab = SlabTransform(team, lattice, planes, gains, dtype)
        self._needed = ordering.windows(self._starts, self._cells, len(self._rows), len(self._columns))
        self._plane = PlaneTransform(lattice, self._planes, self._rows, self._columns, self._needed, dtype)
        self._lag = math.ceil((TAPS - 1) / self._plane.block) * self._plane.block
        ring = (self._lag + self._plane.block, len(self._rows), 2 * len(self._columns))
        self._ring, self._gradient_ring = np.zeros(ring, dtype), np.zeros(ring, dtype)
        self._phasors = np.zeros(ring, dtype).view(self._complex) if interpolation == "trilinear" else None
        self._tiles = aligned_zeros((2, len(self._rows), len(self._columns), TAPS), self._complex)
        self._nothing = np.zeros((2, 0), dtype)

    def zeros(self) -> Density:
        return self.lattice.zeros(self.team, self._values)

    def envelope(self, b_factor: float) -> Array:
        """What turns this sampler's values into structure factors of blobs with `b_factor`."""
        rest = b_factor - (0 if self._phasors is None else self.lattice.b_factor)
        return np.exp(-rest / 4 * squared_lengths(self.vectors))

    def columns(self, *values: Array) -> Array:
        """One number for each vector from each of `values`, in the order of a pass."""
        columns = np.empty((len(values), len(self.order)), self.dtype)
        for column, value in zip(columns, values, strict=True):
            column[:] = value.take(self.order)
        return columns

    def sample(self, density: Density) -> Array:
        field = np.empty((2, len(self.order)), self.dtype)
        self._run(Step.SAMPLE, density, None, field=field)
        values = np.empty(len(self.order), self._complex)
        _in_given_order(field, self.order, self.vectors, values.view(self.dtype))
        return values

    def spread(self, values: Array) -> Density:
        """The adjoint of the exact `sample`: Σ values · exp(−2πi s·r) at each site, or its real part."""
        field = self.columns(values.real, np.where(self.vectors[:, 1] >= 0, -values.imag, values.imag))
        density = self.zeros()
        self._run(Step.SPREAD, None, density, field=field)
        return density

    def amplitude_cost(self, density: Density, gradient: Density | None, data: Array) -> float:
        """This rank's ½ Σ w (|S| − Fo)², for `columns(Fo, w)`. Its gradient is added to `gradient`."""
        return self._run(Step.AMPLITUDE, density, gradient, data)

    def poisson_cost(self, density: Density, gradient: Density | None, data: Array) -> float:
        """Likewise Σ μ − N − N ln(μ/N), with μ = E|S|² + b, for `columns(N, E, b)`."""
        return self._run(Step.POISSON, density, gradient, data)

    def project_data(self, density: Density, gradient: Density, data: Array, multipliers: Array) -> float:
        """The data's half of an ADMM iteration, for `columns(Fo, w, stiffness)`.

        `multipliers` is (2, vectors), and is updated. The step for the density is added to `gradient`.
        Returns this rank's share of ½ Σ w (|F| − Fo)².
        """
        return self._run(Step.ADMM, density, gradient, data, multipliers)

    def _run(
        self,
        step: Step,
        density: Density | None,
        gradient: Density | None,
        columns: Array | None = None,
        field: Array | None = None,
    ) -> float:
        """One pass, which adds to `gradient` and returns this rank's cost. Collective."""
        count, block, slots = len(self._planes), self._plane.block, len(self._ring)
        planes = self._to_planes(density)
        columns, field = (self._nothing if given is None else given for given in (columns, field))
        cost = 0.0
        scattered = self._gradient_ring[: 0 if gradient is None else slots]
        for first in range(0, count + self._lag, block):
            if first < count and density is not None:
                self._expand(planes[first : first + block], first, first % slots)
            cost += sweep(
                step.value,
                self._ring.view(self._complex),
                scattered.view(self._complex),
                self._tiles,
                first,
                first + block,
                self._needed,
                self._starts,
                self._cells,
                self._fractions,
                self._tables,
                columns,
                field,
            )
            done = first - self._lag  # no later observation touches this block
            if done >= 0 and gradient is not None:
                self._contract(planes[done : done + block], done, done % slots)
        if gradient is not None:
            self._add_from_planes(planes, gradient)
        return cost

    def _to_planes(self, density: Density | None) -> Array:
        if density is None:
            return self._slab.blank(self._sides)
        if self._sides == 1:
            return self._slab.forward(density)
        planes = self._slab.blank(2)
        upper, lower = np.split(planes, 2)
        real_part, imaginary_part = self._slab.forward(density.real), self._slab.forward(density.imag)
        imaginary_part *= 1j
        np.subtract(real_part, imaginary_part, out=upper)
        np.add(real_part, imaginary_part, out=lower)
        return planes

    def _add_from_planes(self, planes: Array, gradient: Density) -> None:
        if self._sides == 1:
            self._slab.add_adjoint(planes, gradient)
            return
        upper, lower = np.split(planes, 2)
        difference = upper - lower
        difference *= 1j
        upper += lower
        for part, its_planes in ((gradient.real, upper), (gradient.imag, difference)):
            change = np.zeros(gradient.shape, self.dtype)
            self._slab.add_adjoint(its_planes, change)
            part += change

    def _expand(self, planes: Array, first: int, slot: int) -> None:
        band = self._ring[slot : slot + len(planes)]
        self._plane.expand(planes, first, band)
        if self._phasors is not None:
            values = band.view(self._complex)
            indices = (self._planes[first : first + len(planes)], self._rows, self._columns)
            y, x, z = (
                np.exp(
                    -self.lattice.b_factor / 4 * (np.array(h) / period) ** 2 if period else np.zeros(len(h))
                )
                for h, period in zip(indices, self.lattice.periods[[1, 0, 2]], strict=True)
            )
            blob, moduli = y[:, None, None] * x[:, None] * z, np.abs(values)
            phases = np.divide(values, moduli, out=np.ones_like(values), where=moduli > 1e-30)
            self._phasors[slot : slot + len(planes)], values[:] = blob * phases, blob * moduli

    def _contract(self, planes: Array, first: int, slot: int) -> None:
        band = self._gradient_ring[slot : slot + len(planes)]
        if self._phasors is not None:
            band.view(self._complex)[:] = band[:, :, ::2] * self._phasors[slot : slot + len(planes)]
        self._plane.contract(planes, first, band)
        band.fill(0)


@compiled
def _in_given_order(field: Array, order: Array, vectors: Array, values: Array) -> None:
    """`values` holds real and imaginary parts in turn. A pass works on the conjugate where s_y ≥ 0."""
    for k in range(len(order)):
        values[2 * order[k]], values[2 * order[k] + 1] = field[0, k], field[1, k]
    for m in range(len(order)):
        values[2 * m + 1] = -values[2 * m + 1] if vectors[m, 1] >= 0 else values[2 * m + 1]


def _taps_and_gains(lattice: Lattice, interpolation: Interpolation) -> tuple[Array, list[Array]]:
    """The interpolation weights, and the factors along each axis that undo their roll-off."""
    places = [lattice.places(axis) / lattice.cell[axis] for axis in range(3)]
    if interpolation != "exact":
        return linear_taps(), [np.ones_like(x) for x in places]
    taps = exact_taps(max(lattice.box[axis] / lattice.cell[axis] for axis in lattice.axes))
    return taps, [
        1 / roll_off(taps, x) if axis in lattice.axes else np.full_like(x, 1 / taps[-1].sum())
        for axis, x in enumerate(places)
    ]
