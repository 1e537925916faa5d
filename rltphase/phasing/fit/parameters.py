"""A fit as one vector of real unknowns, and the chain rule from the coupling matrix back to that vector."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import lru_cache
from typing import Any

import gemmi
import numpy as np
from scipy import sparse, special

from rltphase.base.arrays import ComplexArray, FloatArray, IntArray
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.lattice import friedel_closure, in_zone, locate
from rltphase.crystal.laue import bragg_tilt_mrad, first_on_each_spot, upper_reflections
from rltphase.crystal.symmetry import FactorBasis
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.instrument import Instrument
from rltphase.phasing.fit.model import Fit, LaueZones

_POSITIVE, _FRACTION, _ANY = (np.log, np.exp), (special.logit, special.expit), (np.copy, np.copy)
CODINGS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "scale": _POSITIVE,
    "disc_scale": _POSITIVE,
    "blur_mrad": _POSITIVE,
    "thickness_spread": _FRACTION,
    "background": _ANY,
    "halo": _ANY,
    "absorption": _POSITIVE,
    "bend_mrad": _ANY,
    "tilt_correction": _ANY,
}
"""The refined fields of the instrument, each with its map to unbounded unknowns and back."""

FACTOR_REACH = 1.5
"""A model that goes beyond the discs at all frees its factors at least this far. They couple recorded beams to each
other, so they matter even where no further beams can be afforded, and they cost nothing to propagate."""
LEAST_REACH = 1.01
"""Next to no further beams, but further factors."""
FEW_FACTORS = 300
"""While there are no more factors than this, all that couple a beam to a recorded one are free."""
UPPER_SHARE = 0.85
"""Of that radius, in each higher Laue zone. The outermost factors there cost the most unknowns and matter least."""


def beams_of(dataset: Dataset, reach: float, laue: LaueZones | None = None) -> IntArray:
    """000, the recorded reflections and their mates; for ``reach`` > 1, the lattice to that multiple of their g."""
    beams = np.concatenate([np.zeros((1, 3), dtype=np.int64), friedel_closure(dataset.hkl)])
    if reach <= 1:
        return beams
    geometry, g_max = dataset.geometry, reach * outermost_g(dataset)
    wider = dataset.lattice.within(g_max)
    beams = np.concatenate([beams, wider[locate(beams, wider) < 0]])
    if laue is None:
        return beams
    upper = upper_reflections(geometry, g_max, laue.count)
    excited = friedel_closure(upper[bragg_tilt_mrad(geometry, upper) < laue.tilt_mrad])
    return first_on_each_spot(geometry, np.concatenate([beams, excited]))


def outermost_g(dataset: Dataset) -> float:
    """In 1/Å, among the discs of the zero layer."""
    return float(dataset.geometry.g_length(in_zone(dataset.geometry, dataset.hkl)).max())


def basis_of(hkl: IntArray, group: gemmi.SpaceGroup | None) -> FactorBasis:
    """``FactorBasis.of``, remembered: a search asks for the same few hundreds of times."""
    return _basis(hkl.astype(np.int64).tobytes(), None if group is None else group.xhm())


@lru_cache(16)
def _basis(hkl: bytes, group: str | None) -> FactorBasis:
    return FactorBasis.of(np.frombuffer(hkl, np.int64).reshape(-1, 3), gemmi.SpaceGroup(group) if group else None)


def free_reflections(dataset: Dataset, reach: float, laue: LaueZones | None = None) -> IntArray:
    """(n, 3): the reflections whose factors are unknowns when the beams go out to ``reach``."""
    affordable = (FEW_FACTORS / len(dataset.hkl)) ** 0.5
    free = beams_of(dataset, max(reach, FACTOR_REACH, min(affordable, reach + 1)) if reach > 1 else 1)[1:]
    if laue is None:
        return free
    radius = max(min(reach, FACTOR_REACH), min(UPPER_SHARE * affordable, reach**2))
    upper = upper_reflections(dataset.geometry, radius * outermost_g(dataset), laue.count)
    return np.concatenate([free, upper[locate(free, upper) < 0]])


class Parameters:
    """The vector has named blocks: ``u``, ``u_absorptive``, ``thickness``, ``surface`` and the instrument's fields.

    The factors enter as U × t / t₀, since thin samples fix that product far better than either part, and the thickness
    as its logarithm. Without the direct beam the root of the scale joins that product. Blocks named in ``hold`` keep
    their starting values.

    couplings : (d, 3) the reflections on which the propagator takes U + iU′.
    """

    def __init__(
        self,
        dataset: Dataset,
        start: Fit,
        group: gemmi.SpaceGroup | None,
        couplings: IntArray,
        hold: Collection[str],
    ) -> None:
        self._start, self._layer = start, dataset.geometry.layer(couplings)
        self.basis = basis_of(free_reflections(dataset, start.reach, start.laue), group)
        known = friedel_closure(start.factors.hkl)
        hkl = np.concatenate([self.basis.hkl, known[locate(self.basis.hkl, known) < 0]])
        self._given = start.factors.select(hkl)
        rows = locate(couplings, hkl)
        used = np.flatnonzero(rows >= 0)
        self._to_couplings = sparse.csr_array(
            (np.ones(len(used)), (rows[used], used)), shape=(len(couplings), len(hkl))
        )
        self._values = self._starting_values()
        free = [name for name in self._values if name not in hold]
        ends = np.cumsum([self._values[name].size for name in free])
        self.blocks = {name: slice(end - self._values[name].size, end) for name, end in zip(free, ends, strict=True)}
        self.start: FloatArray = np.concatenate([self._values[name].ravel() for name in free])
        self._with_scale = "scale" in self.blocks and bool(dataset.diffracted.all())

    def fit(self, x: FloatArray) -> Fit:
        values = self._values | {name: x[at].reshape(self._values[name].shape) for name, at in self.blocks.items()}
        changes = {name: decode(values[name]) for name, (_, decode) in CODINGS.items() if name in values}
        instrument = replace(self._start.instrument, **changes)
        thickness_nm = self._start.thickness_nm * float(np.exp(values["thickness"]))
        shrink = self._shrink(thickness_nm, instrument) if "u" in self.blocks else 1.0
        u = self._filled(self._given.u, values["u"] * shrink)
        absorptive = None
        if instrument.absorption is not None:
            absorptive = u * instrument.absorption
        elif self._given.u_absorptive is not None:
            absorptive = self._filled(self._given.u_absorptive, values["u_absorptive"])
        factors = StructureFactors(self._given.hkl, u, absorptive)
        surface = float(values["surface"]) if "surface" in values else None
        return Fit(factors, thickness_nm, instrument, reach=self._start.reach, laue=self._start.laue, surface=surface)

    def potential(self, fit: Fit) -> ComplexArray:
        """(d,): U + iU′ on the couplings, for a result of ``fit``."""
        factors = fit.factors
        total = factors.u if factors.u_absorptive is None else factors.u + 1j * factors.u_absorptive
        return self._to_couplings @ total * self._to_surface(fit)

    def by_factors(self, fit: Fit, by_potential: ComplexArray) -> dict[str, FloatArray]:
        """The derivatives (samples, size) in the blocks that shape the potential, from its ∂/∂Re + i ∂/∂Im."""
        by_block = {}
        if fit.surface is not None:
            by_block["surface"] = (by_potential.conj() @ (-2j * np.pi * self._layer * self.potential(fit))).real[
                :, None
            ]
            by_potential = by_potential / self._to_surface(fit)
        by_u, ratio = by_potential @ self._to_couplings, fit.instrument.absorption
        if ratio is not None:
            by_block["absorption"] = (by_u.conj() @ (1j * ratio * fit.factors.u)).real[:, None]
            by_u = by_u * (1 - 1j * ratio)
        elif fit.free_absorption:
            by_block["u_absorptive"] = self._on_unknowns(-1j * by_u)
        if "u" in self.blocks:
            free = slice(len(self.basis.hkl))
            by_block["u"] = self._on_unknowns(by_u) * self._shrink(fit.thickness_nm, fit.instrument)
            by_block["thickness"] = -(by_u[:, free].conj() @ fit.factors.u[free]).real[:, None]
            if self._with_scale:
                by_block["scale"] = by_block["thickness"] / 2
        return by_block

    def factor_changes(self, steps: FloatArray, hkl: IntArray) -> ComplexArray:
        """(samples, n): what small ``steps`` (samples, unknowns) from the start do to U on the free ``hkl`` (n, 3)."""
        by_u = steps[:, self.blocks["u"]] @ self.basis.matrix[locate(self.basis.hkl, hkl)].T
        common = steps[:, self.blocks["thickness"]] + (steps[:, self.blocks["scale"]] / 2 if self._with_scale else 0)
        return by_u - common * self._given.at(hkl)

    def pack(self, by_block: dict[str, FloatArray], *, per_tilt: bool) -> FloatArray:
        """(samples, unknowns) from derivatives (samples, size) by name, or their sum in one row; zero if missing."""
        present = {name: values for name, values in by_block.items() if name in self.blocks}
        packed = np.zeros((max(map(len, present.values()), default=1) if per_tilt else 1, len(self.start)))
        for name, values in present.items():
            packed[:, self.blocks[name]] = values if per_tilt else values.sum(axis=0)
        return packed

    def _starting_values(self) -> dict[str, FloatArray]:
        instrument, free = self._start.instrument, slice(len(self.basis.hkl))
        members = abs(self.basis.matrix).T  # an equivalent that the start lacks must not halve the others
        share = members @ (self._given.u[free] != 0) / members.sum(axis=1)
        u = self.basis.unknowns(self._given.u[free]) / np.where(share, share, 1)
        values: dict[str, FloatArray] = {"u": u, "thickness": np.zeros(())}
        if self._start.free_absorption and self._given.u_absorptive is not None:
            values["u_absorptive"] = self.basis.unknowns(self._given.u_absorptive[free])
        if self._start.surface is not None:
            values["surface"] = np.array(self._start.surface)
        for name, (encode, _) in CODINGS.items():
            if (value := getattr(instrument, name)) is not None:
                values[name] = np.asarray(encode(value), dtype=float)
        if instrument.tilt_scale or instrument.disc_scale is not None:
            values.pop("scale", None)  # the other scales leave it undetermined
        return values

    def _to_surface(self, fit: Fit) -> ComplexArray | float:
        return np.exp(-2j * np.pi * fit.surface * self._layer) if fit.surface else 1.0

    def _shrink(self, thickness_nm: float, instrument: Instrument) -> float:
        """U over its unknown."""
        brighter = (instrument.scale or 1.0) / (self._start.instrument.scale or 1.0) if self._with_scale else 1.0
        return self._start.thickness_nm / (thickness_nm * brighter**0.5)

    def _filled(self, given: ComplexArray, unknowns: FloatArray) -> ComplexArray:
        return np.concatenate([self.basis.matrix @ unknowns, given[len(self.basis.hkl) :]])

    def _on_unknowns(self, by_u: ComplexArray) -> FloatArray:
        return (by_u[:, : len(self.basis.hkl)].conj() @ self.basis.matrix).real
