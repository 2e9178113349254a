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
    """A map, structure or lattice."""
    resolution: Length | None = None
    """Smear the model to this first."""
    weights: FileName | None = None
    """A map or lattice of w' (Eq. 6), in place of a region cut from the model."""
    fraction: Share | None = None
    """The share of the box's sites that the region takes."""
    threshold: Share | None = None
    """Where the region ends, as a share of the model's highest density; 0.1 unless `fraction` is given."""
    strength: Strength = 0.1
    """λ of Eq. 6."""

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
    """A map, structure or lattice."""
    resolution: Length
    """To which the model is trusted."""
    strength: Strength = 1.0
    """λ of Eq. 7."""


class PriorSettings(Section):
    scale: Positive | None = None
    """The data's amplitude for one electron: 1 on an absolute scale. By default each model is fitted."""
    start_resolution: Length | None = None
    """Smear `start` to this."""
    complete: bool = False
    """Whether `start` is a part that is certain, so that density may only be added to it."""
    lower: Annotated[float, Field(ge=-1e30, le=1e30)] = 0.0
    """The least density, in the units of the map."""
    upper: Positive | None = None
    """The greatest density, likewise."""
    electrons: Positive | None = None
    """In the whole particle. With `scale` it is a restraint; without, it sets the scale of the map."""
    electrons_strength: Strength = 1.0
    """λ of that restraint."""
    empty: EmptySettings | None = None
    """The empty target."""
    target: TargetSettings | None = None
    """The density target."""
    low_resolution: LowResolutionSettings | None = None
    """The phase-extension target."""

    @model_validator(mode="after")
    def _bounds_make_sense(self) -> Self:
        if self.upper is not None and self.upper <= self.lower:
            raise ValueError(f"upper ({self.upper:g}) must exceed lower ({self.lower:g})")
        if (self.lower or self.upper) and self.electrons and self.scale is None:
            raise ValueError("bounds in electrons need the data's scale: give prior.scale too")
        return self
