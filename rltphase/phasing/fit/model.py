"""A crystal and an instrument that together predict a dataset."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.geometry import Geometry
from rltphase.phasing.fit.instrument import Instrument


@dataclass(frozen=True)
class LaueZones:
    """count : the layers on either side that have free factors.
    tilt_mrad : an upper reflection with a spot of its own is a beam if its Bragg line lies within this.
    """

    count: int
    tilt_mrad: float


@dataclass(frozen=True, eq=False)
class Fit:
    """What refinement starts from and returns.

    factors : any that lie beyond ``reach`` are used but not refined. U′ follows from ``instrument.absorption`` if that
        is set; otherwise a U′ given here is refined freely.
    loss : the mean squared residual of the square roots, with the data scaled to sum to one at a typical tilt. NaN
        until refined. Losses can be compared on the same tilts only.
    penalty : what the restraint on the triplets adds to the loss; zero unless the fit is rough.
    held_out : (tilts, discs) the residuals on the held-out tilts, once it is cross-validated.
    reach : beams go out to this multiple of the outermost disc's g, and free factors at least as far; 1 means the
        recorded ones alone.
    laue : None for a projection.
    surface : the depth of the entrance surface below the origin, in periods. Only a space group keeps the two apart.
    """

    factors: StructureFactors
    thickness_nm: float
    instrument: Instrument = field(default_factory=Instrument)
    loss: float = math.nan
    reach: float = 1.0
    penalty: float = 0.0
    held_out: FloatArray | None = None
    laue: LaueZones | None = None
    surface: float | None = None

    @property
    def score(self) -> float:
        """What solutions are ranked by."""
        return self.loss + self.penalty

    @property
    def free_absorption(self) -> bool:
        """Whether U′ has unknowns of its own."""
        return self.factors.u_absorptive is not None and self.instrument.absorption is None

    @property
    def effects(self) -> tuple[str, ...]:
        """The effects in the model, by the names that the settings use."""
        names = tuple(name.removesuffix("_mrad") for name in self.instrument.effects)
        return (*names, "free_absorption") if self.free_absorption else names

    @property
    def terms(self) -> tuple[float, tuple[str, ...]]:
        """What fits of one model have in common."""
        return self.reach, self.effects

    def from_surface(self, geometry: Geometry) -> StructureFactors:
        """The factors with their origin in the entrance surface, as the propagator takes them."""
        period = np.array(geometry.zone_axis) / math.gcd(*geometry.zone_axis)
        return self.factors.shifted(-self.surface * period) if self.surface else self.factors

    def with_factors(self, factors: StructureFactors) -> "Fit":
        """Another crystal in the same experiment, yet to be refined."""
        return replace(self, factors=factors, loss=math.nan, held_out=None)

    def in_model_of(self, other: "Fit") -> "Fit":
        """This crystal and thickness with the beams and the instrument of ``other``, yet to be refined."""
        absorptive, own = None, self.factors
        if other.free_absorption and other.factors.u_absorptive is not None:
            ratio = np.linalg.norm(other.factors.u_absorptive) / np.linalg.norm(other.factors.u)
            absorptive = ratio * own.u if own.u_absorptive is None else own.u_absorptive
        return replace(other.with_factors(StructureFactors(own.hkl, own.u, absorptive)), thickness_nm=self.thickness_nm)

    def with_instrument(self, **changes: Any) -> "Fit":
        """The same crystal with some of the instrument's fields replaced, yet to be refined."""
        return replace(self, instrument=replace(self.instrument, **changes), loss=math.nan, held_out=None)

    def without(self, effect: str) -> "Fit":
        """The same crystal with one of ``effects`` left out, yet to be refined."""
        fit = self.with_factors(replace(self.factors, u_absorptive=None)) if effect.endswith("absorption") else self
        name = {"blur": "blur_mrad", "bend": "bend_mrad", "free_absorption": "absorption"}.get(effect, effect)
        return fit.with_instrument(**{name: getattr(Instrument, name)})

    def inverted(self) -> "Fit":
        """The crystal of opposite polarity."""
        return self.with_factors(self.factors.inverted())

    def twin(self) -> "Fit":
        """U → −U*, which only absorption and the curvature of the Ewald sphere tell from the crystal."""
        return self.with_factors(self.factors.twin())
