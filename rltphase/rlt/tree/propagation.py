"""Feasibility-based bound tightening: interval arithmetic through the constraints and back."""

import math

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.rlt.intervals import EPSILON, OUTWARD, MonomialRanges, times, whole, widened
from rltphase.rlt.polynomial import coefficient_matrix
from rltphase.rlt.program import Program
from rltphase.rlt.sums import group_sums

# Another round follows while some variable loses more than this share of its width.
MIN_SHRINK = 0.1
# Covers the rounding of a product of many factors, a quotient and a root.
ROUNDINGS = 256


class Propagator:
    """Tightens boxes of a program with a polynomial objective. The objective is one more row, below the cutoff."""

    def __init__(self, program: Program) -> None:
        monomials = [(), *program.monomials]
        bodies = [constraint.body for constraint in program.constraints] + [program.polynomial]
        terms = coefficient_matrix(bodies, {monomial: column for column, monomial in enumerate(monomials)}).tocoo()
        self._row, self._monomial, self._coefficient = terms.row.astype(np.intp), terms.col.astype(np.intp), terms.data
        self._both_rows = np.array([self._row, self._row + len(bodies)])
        self._rounding = (np.tile(np.bincount(self._row, minlength=len(bodies)), 2) + ROUNDINGS) * EPSILON
        sides = [(constraint.lower, constraint.upper) for constraint in program.constraints] + [(-math.inf, math.inf)]
        self._sides = np.array(sides).T[:, self._row]
        self._in_objective = self._row == len(bodies) - 1
        self._ranges = MonomialRanges(monomials, len(program.names))
        self._even = self._ranges.exponent.ravel() % 2 == 0
        self._integer = program.integer if program.integer.any() else None

    def tighten(self, box: FloatArray, cutoff: float = math.inf, rounds: int = 4) -> FloatArray | None:
        """A box (2, variables) with all feasible points of the given one up to the cutoff; None if there are none."""
        self._sides[1, self._in_objective] = cutoff
        with np.errstate(all="ignore"):
            for _ in range(rounds):
                width, open_ends = box[1] - box[0], np.isinf(box).sum()
                tighter = self._round(box)
                if tighter is None:
                    return None
                box = tighter
                if not (box[1] - box[0] < (1 - MIN_SHRINK) * width).any() and np.isinf(box).sum() == open_ends:
                    break
        return box

    def _round(self, box: FloatArray) -> FloatArray | None:
        factors = self._ranges.factors(box)
        slots = factors.shape[1]
        before = [factors[:, 0]]
        for slot in range(1, slots):
            before.append(times(before[-1], factors[:, slot]))
        ranges = before[-1]
        allowed = self._allowed_monomials(ranges)
        if (allowed[0] > ranges[1]).any() or (allowed[1] < ranges[0]).any():
            return None
        if not ((allowed[0] > ranges[0]) | (allowed[1] < ranges[1])).any():
            return box
        others = np.ones_like(factors)
        after = factors[:, -1]
        others[:, -1] = before[-2] if slots > 1 else 1.0
        for slot in range(slots - 2, -1, -1):
            others[:, slot] = times(before[slot - 1], after) if slot else after
            after = times(after, factors[:, slot]) if slot else after
        return self._narrowed(box, _quotient(allowed[:, None], others).reshape(2, -1))

    def _allowed_monomials(self, ranges: FloatArray) -> FloatArray:
        """(2, monomials) what each row leaves for each of its monomials, given the ranges of the others."""
        terms = np.sort(ranges[:, self._monomial] * self._coefficient, axis=0)
        infinite = np.isinf(terms)
        finite = np.where(infinite, 0.0, terms)
        rows, count = self._both_rows, len(self._rounding)
        error = (self._rounding * group_sums(rows.ravel(), np.abs(finite).ravel(), count)).reshape(2, -1)
        rest = group_sums(rows.ravel(), finite.ravel(), count)[rows] - finite + OUTWARD * error.sum(axis=0)[self._row]
        if infinite.any():
            open_ended = np.bincount(rows.ravel(), infinite.ravel(), count)[rows] > infinite
            rest = np.where(open_ended, OUTWARD * math.inf, rest)
        limits = (self._sides - rest[::-1]) / self._coefficient
        limits = np.where(self._coefficient > 0, limits, limits[::-1])
        allowed = OUTWARD * np.full(ranges.shape[1], math.inf)
        np.fmax.at(allowed[0], self._monomial, limits[0])
        np.fmin.at(allowed[1], self._monomial, limits[1])
        return allowed

    def _narrowed(self, box: FloatArray, factors: FloatArray) -> FloatArray | None:
        """The box within which the powers of single variables lie in factors : (2, slots × monomials)."""
        variable = self._ranges.variable.ravel()
        roots = widened(np.sign(factors) * np.abs(factors) ** (1 / self._ranges.exponent.ravel()), ROUNDINGS)
        box = np.concatenate([box, np.ones((2, 1))], axis=1)
        # An even power leaves two intervals, of which the box may reach only one.
        lower = np.where(self._even & (box[0, variable] <= -roots[0]), -roots[1], roots[0])
        lower = np.where(self._even & (roots[0] <= 0), -roots[1], lower)
        upper = np.where(self._even & (roots[0] > 0) & (box[1, variable] < roots[0]), -roots[0], roots[1])
        np.fmax.at(box[0], variable, lower)
        np.fmin.at(box[1], variable, upper)
        box = box[:, :-1] if self._integer is None else whole(box[:, :-1], self._integer)
        return box if (box[0] <= box[1]).all() else None


def _quotient(product: FloatArray, divisor: FloatArray) -> FloatArray:
    """An interval that holds every a for which a × b is in ``product`` for some b in ``divisor``."""
    apart = (divisor[0] > 0) | (divisor[1] < 0)
    touching = ((divisor[0] == 0) ^ (divisor[1] == 0)) & ((product[0] > 0) | (product[1] < 0))
    inverse = np.array([1 / divisor[1], 1 / divisor[0]])
    inverse[0, divisor[1] == 0], inverse[1, divisor[0] == 0] = -math.inf, math.inf
    quotient = times(np.broadcast_to(product, inverse.shape), inverse)
    return np.where(apart | touching, quotient, OUTWARD[:, :, None] * math.inf)
