"""The distinct solutions that have been met. Routes and moves add to them, and none is ever dropped."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np

from rltphase.base.arrays import ComplexArray
from rltphase.crystal.alignment import compare_factors
from rltphase.crystal.lattice import friedel_closure
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.cross_validation import CrossValidation
from rltphase.phasing.fit.model import Fit

SAME_CORRELATION, SAME_PHASE_DEG, SAME_THICKNESS = 0.99, 30.0, 0.05
"""What ``solved`` vouches for. Two fits are one solution if, with their origins aligned, their potentials correlate
this well, no strong phase differs by more, and their thicknesses agree to this share."""
KINDRED = 0.8
"""Potentials that correlate less are different crystals, and not one crystal with other weak phases."""
NEW_MINIMUM = 0.95
"""Below this share of its loss a known solution is worth moving from again: a few weak reflections have come free."""


@dataclass(eq=False)
class Candidate:
    """The best fit of one solution.

    source : the route that first led to it.
    starts : the numbers of the independent starts that did.
    tried : what has been done with it in its present state, such as moves and refinement in a model.
    """

    fit: Fit
    source: str
    starts: frozenset[int] = frozenset()
    tried: set[Hashable] = field(default_factory=set)

    def first_time(self, step: Hashable) -> bool:
        """Note ``step`` as tried, and say whether it is new."""
        new = step not in self.tried
        self.tried.add(step)
        return new


class Candidates:
    """In order of their scores, which must all be on the same tilts."""

    def __init__(self, dataset: Dataset) -> None:
        self._geometry, self._hkl = dataset.geometry, friedel_closure(dataset.hkl)
        self._in_zone = dataset.geometry.layer(self._hkl) == 0
        indices = dataset.lattice.indices(self._hkl[self._in_zone])
        self._shape = 8 * abs(indices).max(axis=0)
        self._cells = tuple((indices % self._shape).T)
        self._all: list[Candidate] = []

    def __iter__(self) -> Iterator[Candidate]:
        return iter(self._all.copy())

    def __len__(self) -> int:
        return len(self._all)

    @property
    def best(self) -> Candidate:
        return self._all[0]

    def add(self, fit: Fit, source: str, starts: frozenset[int] = frozenset()) -> Candidate:
        """Enter ``fit`` as a new solution, or as the better fit of a known one."""
        candidate = next((known for known in self._all if self.same(fit, known.fit)), None)
        if candidate is None:
            self._all.append(candidate := Candidate(fit, source))
        elif fit.score < candidate.fit.score:
            if fit.score < NEW_MINIMUM * candidate.fit.score:
                candidate.tried.clear()
            candidate.fit = fit
        candidate.starts |= starts
        self._all.sort(key=lambda entry: entry.fit.score)
        return candidate

    def replace(self, candidate: Candidate, fit: Fit) -> Candidate:
        """Follow ``candidate`` to where a descent in another model has taken it. There it may join another."""
        if fit is candidate.fit:
            return candidate
        self._all.remove(candidate)
        return self.add(fit, candidate.source, candidate.starts)

    def rescore(self, scored: Callable[[Fit], Fit]) -> None:
        """For a change of the tilts or the restraint, which leaves every solution where it is."""
        for candidate in self._all:
            candidate.fit = scored(candidate.fit)
        self._all.sort(key=lambda entry: entry.fit.score)

    def ties(self, validation: CrossValidation) -> list[Candidate]:
        """The rivals that the test does not rule out, the nearest first."""
        return [rival for rival in self._all[1:] if not validation.rules_out(self.best.fit, rival.fit)]

    def same(self, first: Fit, second: Fit) -> bool:
        if abs(first.thickness_nm / second.thickness_nm - 1) > SAME_THICKNESS:
            return False
        return self.alike(first, second, SAME_CORRELATION, SAME_PHASE_DEG)

    def alike(self, first: Fit, second: Fit, correlation: float = 0.95, phase_deg: float = 180.0) -> bool:
        """Whether the potentials agree this well, once their origins are aligned."""
        one, other = (fit.factors.select(self._hkl) for fit in (first, second))
        if self._highest_on_grid(one.u, other.u) < 0.85 * correlation:  # the grid misses a peak by less
            return False
        match = compare_factors(self._geometry, one, other)
        return match.correlation >= correlation and match.worst_strong_phase_error_deg <= phase_deg

    def _highest_on_grid(self, first: ComplexArray, second: ComplexArray) -> float:
        first, second, overlap = first[self._in_zone], second[self._in_zone], np.zeros(self._shape, complex)
        overlap[self._cells] = first * second.conj()
        return float(np.fft.fft2(overlap).real.max() / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300))
