"""The `[prior]` table of the run file: what is known of the particle beforehand. See docs/priors.md."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from speden_hpc.base.schema import FileName, Length, Section

Strength = Annotated[float, Field(ge=0, le=1e6)]
Share = Annotated[float, Field(gt=0, lt=1)]
Positive = Annotated[float, Field(ge=1e-30, le=1e30)]


class _Table(Section):
    @model_validator(mode="before")
    @classmethod
    def _has_its_keys(cls, given: object) -> object:
        for name, field in cls.model_fields.items():
            if field.is_required() and isinstance(given, dict) and name not in given:
                raise ValueError(f"give its {name} too")
        return given


class Region(_Table):
    model: FileName | None = None
    """The map, structure or lattice from which the region is cut."""
    resolution: Length | None = None
    """Low-pass filter the model to this resolution first. A target then holds to the filtered model."""
    weights: FileName | None = None
    """A map or lattice of w' ≥ 0 (Eq. 6), as from `speden target`, in place of a region cut from the model.
    Beyond its faces, their values go on."""
    fraction: Share | None = None
    """The share of the box's sites that the region takes."""
    threshold: Share | None = None
    """Where the region ends, as a share of the model's highest density; 0.1 unless `fraction` is given."""
    strength: Strength = 0.1
    """The weight of the restraint, λ of Eq. 6."""

    @model_validator(mode="after")
    def _one_way_to_the_region(self) -> Self:
        given = [name for name in ("weights", "fraction", "threshold") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"give {given[0]} or {given[1]}, not both")
        if self.model is None and (self.resolution or self.fraction or self.threshold):
            raise ValueError("resolution, fraction and threshold apply to a model: give one")
        return self


class EmptySettings(Region):
    """Where there is no particle. With neither model nor weights: outside a sphere of diameter `size`."""


class TargetSettings(Region):
    """Where the density is known."""

    model: FileName
    """A map, structure or lattice of the known part."""


class LowResolutionSettings(_Table):
    """The whole particle at low resolution: phase extension."""

    model: FileName
    """A map, structure or lattice of the whole particle."""
    resolution: Length
    """The resolution to which the model is trusted."""
    strength: Strength = 1.0
    """The weight of the restraint, λ of Eq. 7."""


class PriorSettings(Section):
    scale: Positive | None = None
    """The data's amplitude for one electron: 1 on an absolute scale. By default each model is fitted."""
    start_resolution: Length | None = None
    """Low-pass filter `start` to this resolution first."""
    complete: bool = False
    """Whether `start` is a part that is certain, so that density may only be added to it."""
    lower: Annotated[float, Field(ge=-1e30, le=1e30)] = 0.0
    """The lower bound on a blob's electrons over the volume of a lattice site, in the units of the map."""
    upper: Positive | None = None
    """The upper bound, likewise. Leave it well above the map's peak, since the blobs are sharper."""
    electrons: Positive | None = None
    """The electrons in the particle. With `scale` this is a restraint; without, it sets the map's scale."""
    electrons_strength: Strength = 1.0
    """The weight λ of the restraint on `electrons`."""
    empty: EmptySettings | None = None
    """Restrain the density to zero outside the particle (solvent flattening). Give at most one of `weights`,
    `fraction` and `threshold`. With no model and no weights, the region is outside a sphere of `size`."""
    target: TargetSettings | None = None
    """Restrain the density to a model where that is dense. The region is chosen as for `[prior.empty]`."""
    low_resolution: LowResolutionSettings | None = None
    """Restrain the density at low resolution to a model (phase extension)."""

    @model_validator(mode="after")
    def _bounds_make_sense(self) -> Self:
        if self.upper is not None and self.upper <= self.lower:
            raise ValueError(f"upper ({self.upper:g}) must exceed lower ({self.lower:g})")
        if (self.lower or self.upper) and self.electrons and self.scale is None:
            raise ValueError("bounds in electrons need the data's scale: give prior.scale too")
        return self
