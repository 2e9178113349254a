"""A user's models, placed in a run's box and brought onto its lattice and scale."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.base.fast_length import fast_length
from speden_hpc.comparison.lattice_fsc import unique_ball
from speden_hpc.comparison.superpose import RigidMove
from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.sampler import Sampler
from speden_hpc.priors.fit_lattice import fit_lattice
from speden_hpc.priors.other_frame import placed, placed_weights
from speden_hpc.priors.reference_models import B_PER_SQUARED_RESOLUTION, Model, Structure, Volume, read_model
from speden_hpc.priors.scale_to_data import Match, match
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.runtime.progress import log

TAILS = 3.0
"""Standard deviations of an added B factor's Gaussian, which must not wrap round the cell."""
KEPT_OF_MAP = 0.75
"""Box edges from the middle."""


def hemisphere_weights(vectors: Array, friedel: bool = True) -> Array:
    """For `unique_ball`: a half for each vector whose Friedel mate is there too."""
    return np.where(friedel & (vectors[:, 1] > 0), 1.0, 0.5)


def padded(lattice: Lattice, b_factor: float) -> Lattice:
    """In a cell with room for the tails of an added B factor."""
    tail = TAILS * math.sqrt(max(b_factor, 0) / 8) / math.pi
    x, y, z = (
        fast_length(n + min(n, tail / step)) if n > 1 else 1
        for n, step in zip(lattice.box, lattice.spacing, strict=True)
    )
    return replace(lattice, cell=(x, y, z))


class Importer:
    """All files are moved alike, so that they stay in one frame. Every method is collective."""

    def __init__(
        self,
        data: Dataset,
        model: DensityModel,
        scale: float | None,
        models: Sequence[str],
        parts: Sequence[str],
        weights: Sequence[str],
    ) -> None:
        """`parts` are those of the `models` that need not be the whole particle."""
        self._data = data
        self._team = data.team
        self._lattice = model.lattice
        self._dtype = model.dtype
        self._density_model = model
        self._b_factor = model.b_factor
        self._scale = scale
        self._parts = parts
        self._matches: dict[str, Match] = {}
        files = {name: self._checked(name) for name in dict.fromkeys([*models, *weights])}
        self.shift = self._centring([files[name] for name in dict.fromkeys(models)])
        self._files = {name: model.moved(self.shift) for name, model in files.items()}
        self._models = list(dict.fromkeys(models))
        self.placement: RigidMove | None = None
        """From the files' frame to the box's, once they have been rotated."""

    def place(
        self, find: Callable[[Model, float | None], RigidMove | None], name: str, resolution: float | None
    ) -> None:
        """Move all files as `find` moves the one named. Call it before any of them is used."""
        found = find(self._model(name), resolution)
        if found is None:
            return
        half_edge = KEPT_OF_MAP * max(np.array(self._lattice.box) * self._lattice.spacing)
        files = {
            name: placed_weights(self._team, file, found, half_edge)
            if isinstance(file, Volume) and name not in self._models
            else placed(self._team, self._model(name), found, half_edge)
            for name, file in self._files.items()
        }
        into_box = self._centring([files[name] for name in self._models])
        self._files = {name: file.moved(into_box) for name, file in files.items()}
        self.placement = RigidMove(found.matrix, found.points(self.shift) + into_box)
        self.shift = np.zeros(3)

    def b_factor_for(self, resolution: float | None) -> float:
        """The B factor that takes the data to a lower resolution."""
        about = self._data.about
        if resolution is not None and resolution > 2 * about.size:
            raise InputError(
                f"at a resolution of {resolution:g}, nothing is left of a particle of size {about.size:g}.\n"
                "Give a finer resolution in [prior], or check its unit."
            )
        return B_PER_SQUARED_RESOLUTION * max((resolution or 0) ** 2 - about.s_max**-2, 0)

    def match(self, name: str) -> Match:
        if name not in self._matches:
            found = self._matches[name] = match(
                self._data, self._scale, self._model(name), name in self._parts
            )
            log.info(
                "%s is scaled by %.4g, and is taken to be above the data's B factor by %.3g.",
                name,
                found.scale * self._data.amplitude_unit,
                found.added_b,
            )
        return self._matches[name]

    def factors(self, name: str, vectors: Array, added_b: float) -> Array:
        """On the data's scale, and with `added_b` added to their B factor; or more, if the model has more."""
        found = self.match(name)
        envelope = np.exp(-max(added_b - found.added_b, 0) / 4 * np.einsum("ij,ij->i", vectors, vectors))
        return self._model(name).factors(self._team, vectors) * (found.scale * envelope)

    def grid(self, added_b: float, s_max: float) -> tuple[Sampler, Array]:
        """The sampler and the vectors of a cell that holds the box and the tails of `added_b`."""
        lattice = padded(self._lattice, added_b + self._lattice.b_factor)
        vectors = unique_ball(self._team, lattice.periods, s_max, self._density_model.friedel)
        return Sampler(self._team, lattice, vectors, self._density_model.value_type, "on_grid"), vectors

    def grid_weights(self, vectors: Array) -> Array:
        return hemisphere_weights(vectors, self._density_model.friedel)

    def density(self, name: str, resolution: float | None) -> Density:
        """By `back`. The model is apodised as the data are."""
        b_factor = max(self._b_factor, self._lattice.b_factor)
        added_b = self.b_factor_for(resolution) + b_factor - self._b_factor
        sampler, vectors = self.grid(added_b, self._data.about.s_max)
        factors, kind = self.factors(name, vectors, added_b), self._density_model.kind
        return fit_lattice(sampler, factors, self.grid_weights(vectors), b_factor, kind=kind)

    def outline(self, name: str, resolution: float | None) -> Density:
        """The low-pass filtered density at each site, as a share of its highest, to cut a region from."""
        added_b = self.b_factor_for(resolution) + max(self._lattice.b_factor - self._b_factor, 0)
        sampler, vectors = self.grid(added_b, self._data.about.s_max)
        model, squares = self._model(name), np.einsum("ij,ij->i", vectors, vectors)
        own = 0.0 if isinstance(model, Structure) else max(self.match(name).added_b, 0)
        factors = model.factors(self._team, vectors) * np.exp(-max(added_b - own, 0) / 4 * squares)
        factors /= self._team.max(np.abs(factors).max(initial=0))
        values = sampler.spread(factors * self.grid_weights(vectors))
        values = values if self._density_model.kind == "positive" else np.abs(values)
        return values / self._team.max(values.max(initial=0))

    def weights(self, name: str) -> Density:
        """As a share of the highest."""
        volume, lattice = self._files[name], self._lattice
        if (
            isinstance(volume, Structure)
            or np.iscomplexobj(volume.weights)
            or len(volume.lattice.axes) != len(lattice.axes)
        ):
            raise InputError(
                f"{name} cannot hold the weights of a target.\n"
                f"Give a real map or lattice with {len(lattice.axes)} dimensions, as the data have."
            )
        if self._team.min(volume.weights.min(initial=0)) < 0:
            raise InputError(f"{name} has negative weights.\nGive zero where nothing is known.")
        values = volume.at_sites(self._team, lattice).astype(self._dtype)
        return values / (self._team.max(values.max(initial=0)) or 1.0)

    def _model(self, name: str) -> Model:
        """A map's surroundings would wrap round the cell, so they are cut off."""
        model, lattice = self._files[name], self._lattice
        if isinstance(model, Structure):
            return model
        edges = np.array(lattice.box) * lattice.spacing
        return model.cropped(self._team, np.where(np.array(lattice.box) > 1, KEPT_OF_MAP * edges, np.inf))

    def _checked(self, name: str) -> Model:
        about = self._data.about
        model = read_model(self._team, name, may_be_complex=not self._density_model.friedel)
        unit = "angstrom" if isinstance(model, Structure) else model.unit
        if unit not in (None, about.unit):
            raise InputError(
                f"lengths in {name} are in {unit}s, and those of {about.name} in {about.unit}s.\n"
                "Give the data's geometry, or a model in their unit."
            )
        if isinstance(model, Volume) and len(model.lattice.axes) < 3 and not about.flat:
            raise InputError(f"{name} is a projection, and {about.name} is 3D.\nGive a 3D model.")
        return model

    def _centring(self, models: Sequence[Model]) -> Array:
        """Zero if the models lie in the box as they are: a part's place says where the rest is."""
        lattice, size = self._lattice, self._data.about.size
        if not models:
            return np.zeros(3)
        ends, free = np.array([model.ends(self._team) for model in models]), np.array(lattice.box) > 1
        low, high = ends[:, 0].min(0) * free, ends[:, 1].max(0) * free
        edges = np.array(lattice.box) * lattice.spacing
        first, last = (
            np.array([lattice.places(a)[end, end] for a in range(3)]) * lattice.spacing for end in (0, -1)
        )
        if (np.minimum(low - first, last - high) >= -1e-6 * lattice.step).all():
            return np.zeros(3)
        if (high - low > edges).any():
            raise InputError(
                f"{' with '.join(model.name for model in models)} spans {(high - low).max():.4g}, but the "
                f"box for a size of {size:g} is {edges[0]:.4g} long.\nRaise --size, or check that the models "
                "share one frame, that a map's voxel size is right and that its faces cut no particle."
            )
        shift = (first + last - low - high) / 2
        log.info("The models are moved by (%.4g, %.4g, %.4g), into the box.", *shift)
        return shift
