"""The accelerator for least-squares fits: it finds incumbents, and settles most boxes without a linear program."""

import math
from functools import cached_property

import numpy as np

from rltphase.base.arrays import BoolArray, FloatArray, IntArray
from rltphase.base.budget import Budget
from rltphase.rlt.accelerator import Boxes, Screening
from rltphase.rlt.options import SearchOptions
from rltphase.rlt.program import Program, ResidualFit
from rltphase.rlt.solvers.guard import GuardedSolver
from rltphase.rlt.squares.minorant import Minorant
from rltphase.rlt.squares.multistart import Multistart
from rltphase.rlt.squares.options import SquaresOptions
from rltphase.rlt.squares.residuals import Residuals
from rltphase.rlt.squares.sieve import Sieve, Survivors
from rltphase.rlt.squares.strengthening import Strengthening

STARTS_PER_VARIABLE = 4
POLISHED = 3
RESTART_GROWTH = 2.0
"""Local solves start from the open boxes whenever the number of screened boxes has grown by this factor."""
BATCH_MONOMIALS = 12_000
"""Boxes in a batch times the program's monomials: enough to hide NumPy's overhead, few enough for the cache."""
SCREEN_AGAIN = 0.4
"""A box that contraction left less of is screened again before it is split."""
BATCHES_BEFORE_STRENGTHENING = 2
"""An easy program ends within so many boxes, sooner than its semidefinite program would."""
SMALL_PROGRAM = 150
"""Up to this many monomials the root is relaxed: it is affordable, and its bound is above the screen's first ones."""
NARROW = 1e-7
"""Of the program's box. Narrower boxes go to the node solver: single precision has nothing more to say on them."""
SINGLE_RANGE = 1e12
"""Residuals up to this, and down to its inverse, can be squared and weighted in single precision."""


def screen_for(
    program: Program, options: SquaresOptions, search_options: SearchOptions, *, seed: int, budget: Budget
) -> "SquaresScreen | None":
    """The accelerator that the options ask for, if it applies. A root-only search wants the root's relaxation."""
    wanted = options.screening and not search_options.root_only
    return SquaresScreen(program, options, seed=seed, budget=budget) if wanted and can_screen(program) else None


def can_screen(program: Program) -> bool:
    """Whether the objective is a nonlinear sum of squares on a finite box, of a size that single precision holds."""
    fit = program.objective
    if not isinstance(fit, ResidualFit) or fit.norm != "l2" or all(len(factors) < 2 for factors in fit.monomials):
        return False
    reach = np.maximum(abs(program.lower), abs(program.upper))
    if not (reach < SINGLE_RANGE ** (1 / max(map(len, fit.monomials)))).all():
        return False
    columns = np.linalg.norm(fit.matrix, axis=0)
    size = sum(norm * reach[list(factors)].prod() for norm, factors in zip(columns, fit.monomials, strict=True))
    return bool(size > 1 / SINGLE_RANGE and max(size, columns.max(), np.linalg.norm(fit.target)) < SINGLE_RANGE)


class SquaresScreen:
    """An ``Accelerator`` for one search of a program that ``can_screen`` accepts.

    Its bounds ignore constraints, so if there are any, each box that survives goes to the node solver.

    minima : the local minima that it has come across, in batches.
    """

    def __init__(
        self, program: Program, options: SquaresOptions | None = None, *, seed: int = 0, budget: Budget | None = None
    ) -> None:
        assert isinstance(program.objective, ResidualFit)
        self._program, self._fit, self._options = program, program.objective, options or SquaresOptions()
        self._rng, self._budget = np.random.default_rng(seed), budget or Budget()
        self._reach = np.maximum(abs(program.lower), abs(program.upper))
        self.batch_size = int(np.clip(BATCH_MONOMIALS // len(self._fit.monomials), 4, 128))
        self.minima: list[FloatArray] = []
        self._sieve: Sieve | None = None
        self._strengthening: Strengthening | None = None
        self._incumbent: FloatArray | None = None
        self._screened = 0
        self._next_restart = float(self.batch_size)
        # A relaxation costs about as much as screening the square of its monomials in boxes. But only a relaxation
        # sees constraints: the screen would split an infeasible box with a low objective for ever.
        interval, monomials = self._options.screened_per_relaxation, len(self._fit.monomials)
        self._interval = 1 if program.constraints else interval or monomials**2
        relax_root = interval is None and monomials <= SMALL_PROGRAM
        self._since_relaxation = self._interval - 1 if relax_root else 0

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self._fit, len(self._reach))

    @cached_property
    def _multistart(self) -> Multistart:
        return Multistart(self._residuals, self._program.lower, self._program.upper, self._budget)

    def screen(
        self, boxes: Boxes, cutoff: float, incumbent: FloatArray | None, solver: GuardedSolver | None = None
    ) -> Screening:
        if not self.minima:
            starts = self._multistart.random_starts(self._rng, STARTS_PER_VARIABLE * len(self._reach))
            return Screening(again=boxes, points=self._descend(starts), nodes=0)
        if cutoff == math.inf:
            return Screening(relax=boxes)
        if cutoff <= self._fit.constant:
            return Screening()
        best = self.minima[0][0] if incumbent is None else incumbent
        if self._strengthening is None and self._wants_strengthening():
            self._strengthening = Strengthening(self._residuals, self._fit.constant, self._reach, cutoff, best)
            self._sieve = None
        if self._strengthening is None:
            return self._sift(boxes, cutoff, best)
        if self._strengthening.running:  # a round at a time, so that the search reports the bound as it rises
            self._strengthening.advance(cutoff, self._budget)
            return Screening(again=self._strengthening.applied(boxes, cutoff), nodes=0)
        boxes = self._strengthening.applied(boxes, cutoff)
        return self._sift(boxes, cutoff, best) if len(boxes) else Screening()

    def _wants_strengthening(self) -> bool:
        return self._options.strengthening and self._screened >= BATCHES_BEFORE_STRENGTHENING * self.batch_size

    def _sift(self, boxes: Boxes, cutoff: float, best: FloatArray) -> Screening:
        self._screened += len(boxes)
        sieve = self._sieve_for(cutoff, best)
        if (survivors := sieve.sift(boxes, cutoff)) is None:
            return Screening()
        left = survivors.boxes
        points = self._candidates(sieve, (left.lower + left.upper) / 2, cutoff)
        relax = self._for_node_solver(left, survivors)
        split = ~relax & (survivors.shrinkage >= SCREEN_AGAIN)
        again = Boxes.join([left[~relax & ~split], *_halves(left[split], survivors.variable[split])])
        count = int(split.sum())
        return Screening(again, left[relax], points=points, branched=count, branched_without_solver=count)

    def _sieve_for(self, cutoff: float, best: FloatArray) -> Sieve:
        """What counts as small depends on the cutoff, so the sieve is rebuilt when that has come much closer."""
        if self._sieve is None or self._sieve.outgrown(cutoff):
            stronger = self._strengthening and self._strengthening.minorant(float(self._program.value(best)) - cutoff)
            minorant = stronger or Minorant(self._residuals, self._fit.constant)
            self._sieve, self._incumbent = Sieve(minorant, self._reach, cutoff, self._options), None
        if self._incumbent is None or (best != self._incumbent).any():
            self._incumbent = best
            self._sieve.make_exact_at(best)
        return self._sieve

    def _candidates(self, sieve: Sieve, middles: FloatArray, cutoff: float) -> FloatArray | None:
        """A point that seems below the cutoff either is so, or shows a direction that the sieve lacks."""
        seeming = sieve.seeming(middles)
        if seeming.min() < cutoff:
            best = middles[seeming.argmin()]
            if self._program.value(best) < cutoff:
                self.minima.append(self._multistart.polish(best[None]))
                return self.minima[-1]
            sieve.make_exact_at(best)
        if self._screened < self._next_restart:
            return None
        self._next_restart = RESTART_GROWTH * self._screened
        return self._descend(middles[np.argsort(seeming, kind="stable")[: 2 * middles.shape[1]]])

    def _descend(self, starts: FloatArray) -> FloatArray:
        self.minima.append(self._multistart.minima(starts, POLISHED))
        return self.minima[-1]

    def _for_node_solver(self, boxes: Boxes, survivors: Survivors) -> BoolArray:
        """The boxes that the screen cannot split, and at intervals the one with the weakest bound."""
        width = (boxes.upper - boxes.lower)[np.arange(len(boxes)), survivors.variable]
        chosen = width <= NARROW * (self._program.upper - self._program.lower)[survivors.variable]
        due, self._since_relaxation = divmod(self._since_relaxation + len(boxes), self._interval)
        chosen[np.argsort(boxes.bound, kind="stable")[:due]] = True
        return chosen


def _halves(boxes: Boxes, variable: IntArray) -> tuple[Boxes, Boxes]:
    at = np.arange(boxes.lower.shape[1]) == variable[:, None]
    middle = (boxes.lower + boxes.upper) / 2
    return (
        Boxes(boxes.lower, np.where(at, middle, boxes.upper), boxes.bound),
        Boxes(np.where(at, middle, boxes.lower), boxes.upper, boxes.bound),
    )
