"""The exit wave of each beam as a polynomial in the structure factors, one order of scattering after another."""

import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import numpy as np
from scipy import sparse
from sympy.polys.rings import PolyElement

from rltphase.base.arrays import ComplexArray, FloatArray, IntArray
from rltphase.base.budget import Budget
from rltphase.crystal.geometry import Geometry
from rltphase.paths.algebra import Beam, FactorAlgebra
from rltphase.paths.coefficients import DepthRule

ORIGIN: Beam = (0, 0, 0)
CHUNK_ELEMENTS = 400_000
"""Complex numbers in the largest work array: few enough to stay near the cache."""
Item = TypeVar("Item")


def polled(items: Iterable[Item], budget: Budget | None) -> Iterator[Item]:
    """The items, or ``TimeoutError`` once the budget has ended."""
    for item in items:
        if budget is not None and budget.exhausted:
            raise TimeoutError
        yield item


@dataclass(frozen=True, eq=False)
class _Order:
    """The terms (beam, monomial) of one order, as sums over the terms of the order before.

    leaving : (exit terms, earlier terms × discs) the phases of the events that end in a disc.
    onward : (inner terms, earlier terms) the phases of those from which a disc can still be reached.
    beam : (inner terms,) rows of ``ExitWaves.beams``.
    """

    leaving: sparse.csr_array
    onward: sparse.csr_array
    beam: IntArray


class ExitWaves:
    """ψ of each disc as Σ coefficient(tilt) × monomial, over all paths of at most ``events`` scattering events.

    A path may pass through any beam, recorded or not.

    terms : the (disc index, monomial) of each coefficient, by rising order.
    """

    def __init__(self, algebra: FactorAlgebra, discs: IntArray, events: int, budget: Budget | None = None) -> None:
        self.discs = discs
        self._disc_index = {tuple(hkl): index for index, hkl in enumerate(discs.tolist())}
        self._beam_index: dict[Beam, int] = {ORIGIN: 0}
        self.terms: list[tuple[int, PolyElement]] = []
        if ORIGIN in self._disc_index:
            self.terms.append((self._disc_index[ORIGIN], algebra.one))
        self._orders: list[_Order] = []
        inner = [(ORIGIN, algebra.one)]
        for useful in reversed(_beams_within_reach(algebra, set(self._disc_index), events)):
            inner = self._add_order(algebra, inner, useful, budget)
        self.beams = np.array(list(self._beam_index))

    def coefficients(self, geometry: Geometry, tilt_mrad: FloatArray, thickness_nm: float) -> ComplexArray:
        """(terms, tilts)."""
        errors = geometry.excitation_errors(np.concatenate([self.beams, self.discs]), tilt_mrad).T
        rule = DepthRule.resolving(geometry.path_length(thickness_nm), float(np.ptp(errors, axis=0).max()))
        widest = max(1, *(len(order.beam) for order in self._orders))
        chunks = min(len(tilt_mrad), 1 + widest * len(rule.depth) * len(tilt_mrad) // CHUNK_ELEMENTS)
        return np.hstack([np.vstack(list(self._exits(rule, part))) for part in np.array_split(errors, chunks, axis=1)])

    def _exits(self, rule: DepthRule, errors: FloatArray) -> Iterator[ComplexArray]:
        """(terms of one order, tilts) for each order, given the errors (beams then discs, tilts)."""
        tilts, nodes = errors.shape[1], len(rule.depth)
        free_waves = rule.free_waves(errors[: len(self.beams)])
        exit_weights = rule.exit_weights(errors[len(self.beams) :]).transpose(1, 2, 0)
        waves = free_waves[:1]
        if ORIGIN in self._disc_index:
            yield np.ones((1, tilts), dtype=complex)
        for order in self._orders:
            yield order.leaving @ (waves.transpose(1, 0, 2) @ exit_weights).reshape(tilts, -1).T
            source = order.onward @ waves.reshape(-1, tilts * nodes)
            waves = rule.scatter(source.reshape(-1, tilts, nodes), free_waves[order.beam])

    def _add_order(
        self, algebra: FactorAlgebra, earlier: list[tuple[Beam, PolyElement]], useful: set[Beam], budget: Budget | None
    ) -> list[tuple[Beam, PolyElement]]:
        """Scatter each earlier term once more. Returns the terms in the ``useful`` beams, for the next order."""
        times = cache(operator.mul)
        leaving, onward = _Sums(), _Sums()
        for column, (beam, monomial) in enumerate(polled(earlier, budget)):
            for step in algebra.steps:
                target = tuple(map(operator.sub, beam, step.hkl))
                if (disc := self._disc_index.get(target)) is not None:
                    leaving.add((disc, times(monomial, step.symbol)), column * len(self.discs) + disc, step.phase)
                if target in useful:
                    onward.add((target, times(monomial, step.symbol)), column, step.phase)
        self.terms += leaving.keys
        beams = [self._beam_index.setdefault(beam, len(self._beam_index)) for beam, _ in onward.keys]
        matrices = leaving.matrix(len(earlier) * len(self.discs)), onward.matrix(len(earlier))
        self._orders.append(_Order(*matrices, np.array(beams, dtype=np.intp)))
        return list(onward.keys)


class _Sums:
    """A sparse matrix under construction, with one row for each key."""

    def __init__(self) -> None:
        self.keys: dict[tuple, int] = {}
        self._rows: list[int] = []
        self._columns: list[int] = []
        self._values: list[complex] = []

    def add(self, key: tuple, column: int, value: complex) -> None:
        self._rows.append(self.keys.setdefault(key, len(self.keys)))
        self._columns.append(column)
        self._values.append(value)

    def matrix(self, width: int) -> sparse.csr_array:
        return sparse.csr_array((self._values, (self._rows, self._columns)), (len(self.keys), width), dtype=complex)


def _beams_within_reach(algebra: FactorAlgebra, discs: set[Beam], events: int) -> list[set[Beam]]:
    """Item k holds the beams from which between one and k events lead to a disc."""
    reach: list[set[Beam]] = [set()]
    for _ in range(events - 1):
        reach.append({tuple(map(operator.add, beam, step.hkl)) for beam in discs | reach[-1] for step in algebra.steps})
    return reach
