"""The intensity of each disc as a polynomial of degree q_max in real unknowns."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import sympy
from numpy.typing import ArrayLike
from scipy import sparse
from sympy.polys.rings import PolyElement

from rltphase.base.arrays import FloatArray, IntArray
from rltphase.base.budget import Budget
from rltphase.crystal.geometry import Geometry
from rltphase.crystal.symmetry import FactorBasis
from rltphase.paths.algebra import FactorAlgebra
from rltphase.paths.amplitudes import ExitWaves, polled


@dataclass(frozen=True, eq=False)
class _Interference:
    """|ψ|² of one disc: the invariants ``columns`` have the coefficients Re(mixing @ (c[left] × conj(c[right])))."""

    left: IntArray
    right: IntArray
    mixing: sparse.csr_array
    columns: IntArray


class IntensitySeries:
    """I(disc, tilt) = Σ coefficient(disc, tilt) × invariant(x), over pairs of paths with q₁ + q₂ ≤ ``q_max``.

    An invariant is the real or the imaginary part of a product of factors around a closed loop: |U|², a triplet, a
    quartet. Factors that ``basis`` does not list are zero, and its unknowns x are in 1/Å².

    invariants : SymPy polynomials in x with integer coefficients, each of one degree.
    """

    def __init__(self, basis: FactorBasis, discs: IntArray, q_max: int, budget: Budget | None = None) -> None:
        """Raises ``TimeoutError`` if the budget ends first."""
        self.q_max, self._algebra = q_max, FactorAlgebra(basis)
        # Each path interferes with one of at least one event, except in the direct beam.
        self._waves = ExitWaves(self._algebra, discs, q_max - 1 if discs.any(axis=1).all() else q_max, budget)
        self.invariants: list[PolyElement] = []
        self._parts: dict[PolyElement, list[tuple[int, complex]]] = {}
        self._conjugate = cache(self._algebra.conjugate)
        by_disc: list[defaultdict[int, list[int]]] = [defaultdict(list) for _ in discs]
        for index, (disc, monomial) in enumerate(self._waves.terms):
            by_disc[disc][sum(monomial.LM)].append(index)
        self._discs = [self._interference(by_order, q_max) for by_order in polled(by_disc, budget)]

    @cached_property
    def monomials(self) -> tuple[tuple[int, ...], ...]:
        """The real monomials by rising degree, each as its unknowns' indices: x₀²x₃ is (0, 0, 3)."""
        found = {_indices(exponents) for invariant in self.invariants for exponents in invariant}
        return tuple(sorted(found, key=lambda monomial: (len(monomial), monomial)))

    @cached_property
    def expansion(self) -> sparse.csr_array:
        """(invariants, monomials): the coefficients of ``invariants``."""
        column = {monomial: index for index, monomial in enumerate(self.monomials)}
        columns = [column[_indices(exponents)] for invariant in self.invariants for exponents in invariant]
        values = [float(number) for invariant in self.invariants for number in invariant.values()]
        starts = np.cumsum([0, *map(len, self.invariants)])
        return sparse.csr_array((values, columns, starts), shape=(len(self.invariants), len(column)))

    def designs(
        self, geometry: Geometry, tilt_mrad: FloatArray, thickness_nm: float
    ) -> Iterator[tuple[IntArray, FloatArray]]:
        """For each disc, the indices (k,) of its invariants and their coefficients (tilts, k)."""
        waves = self._waves.coefficients(geometry, tilt_mrad, thickness_nm)
        for disc in self._discs:
            yield disc.columns, (disc.mixing @ (waves[disc.left] * waves[disc.right].conj())).real.T

    def values(self, x: FloatArray) -> FloatArray:
        """(..., invariants) at the unknowns x : (..., unknowns)."""
        return (self.expansion @ np.array([x[..., list(monomial)].prod(axis=-1) for monomial in self.monomials])).T

    def intensities(self, geometry: Geometry, tilt_mrad: FloatArray, thickness_nm: float, x: FloatArray) -> FloatArray:
        """(tilts, discs): fractions of the incident intensity at the unknowns x."""
        values = self.values(x)
        designs = self.designs(geometry, tilt_mrad, thickness_nm)
        return np.column_stack([design @ values[columns] for columns, design in designs])

    def expressions(self, geometry: Geometry, tilt_mrad: ArrayLike, thickness_nm: float) -> list[sympy.Expr]:
        """Each disc's intensity at one tilt (2,)."""
        ring = self._algebra.real_ring.clone(domain=sympy.RR)
        return [
            sum((self.invariants[k].set_ring(ring) * float(c) for k, c in zip(columns, row, strict=True)), ring.zero)
            .as_expr()
            for columns, (row,) in self.designs(geometry, np.reshape(tilt_mrad, (1, 2)), thickness_nm)
        ]  # fmt: skip

    def _interference(self, by_order: dict[int, list[int]], q_max: int) -> _Interference:
        """A pair of terms and its mirror image add up to twice a real part, so each is taken once."""
        pairs = [
            (left, right)
            for first in by_order
            for second in by_order
            if first + second <= q_max and second <= first
            for left in by_order[first]
            for right in by_order[second]
            if right <= left
        ]
        entries, weights = [], []
        for pair, (left, right) in enumerate(pairs):
            loop = self._waves.terms[left][1] * self._conjugate(self._waves.terms[right][1])
            for invariant, unit in self._real_parts(loop):
                entries.append((invariant, pair))
                weights.append(unit if left == right else 2 * unit)
        invariants, pair_indices = np.array(entries, dtype=np.intp).reshape(-1, 2).T
        columns, rows = np.unique(invariants, return_inverse=True)
        mixing = sparse.csr_array((weights, (rows, pair_indices)), shape=(len(columns), len(pairs)), dtype=complex)
        lefts, rights = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return _Interference(lefts, rights, mixing, columns)

    def _real_parts(self, loop: PolyElement) -> list[tuple[int, complex]]:
        """A complex monomial as Σ unit × invariant. It shares its two invariants with its conjugate."""
        if loop not in self._parts:
            parts = []
            for polynomial, unit in zip(self._algebra.real_and_imaginary(loop), (1 + 0j, 1j), strict=True):
                if polynomial:
                    parts.append((len(self.invariants), unit))
                    self.invariants.append(polynomial)
            self._parts[self._conjugate(loop)] = [(index, unit.conjugate()) for index, unit in parts]
            self._parts[loop] = parts
        return self._parts[loop]


def _indices(exponents: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(index for index, power in enumerate(exponents) for _ in range(power))
