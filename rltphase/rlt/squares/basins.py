"""Every basin of a least-squares fit below a level, with a proof that there is no other."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rltphase.base.arrays import FloatArray, IntArray
from rltphase.base.budget import Budget
from rltphase.rlt.accelerator import Boxes, Screening
from rltphase.rlt.options import SearchOptions
from rltphase.rlt.program import Program, ResidualFit
from rltphase.rlt.search import cover
from rltphase.rlt.solution import Cover, Map
from rltphase.rlt.squares.multistart import ROUGH, Multistart
from rltphase.rlt.squares.options import SquaresOptions
from rltphase.rlt.squares.residuals import Residuals
from rltphase.rlt.squares.screen import screen_for

if TYPE_CHECKING:
    from rltphase.rlt.accelerator import Accelerator
    from rltphase.rlt.solvers.guard import GuardedSolver

MARGIN = 1.3
"""A neighbourhood over the known extent of its basin. Boxes on its edge then lie well above the level."""
SAME_MINIMUM = 0.01
"""Of the box's width."""
PROFILE_STEP = 0.04
"""Of the box's width: a third of what ``NEAR`` usually comes to."""
NEAR = 0.35
"""Of a group's modulus, the least neighbourhood in each of its variables. For a complex number that is 30°."""


@dataclass(frozen=True, eq=False)
class Resolution:
    """What the caller knows of the variables' meaning. The basins are then resolved only to ``NEAR``, which is fast.

    groups : (variables,) a label that the parts of one complex number share.
    copies : whether two points are much the same solution, though far apart. A valley of such points is covered by a
        chain of small neighbourhoods and not by a wide one.
    """

    groups: IntArray
    copies: Callable[[FloatArray, FloatArray], bool]


@dataclass(frozen=True, eq=False)
class Basins:
    """If ``search.complete``, every point of the box below the level lies within ``radius`` of one of ``minima``.

    minima, radius : (basins, variables), lowest first. With a ``Resolution``, some are only points of a valley.
    """

    minima: FloatArray
    radius: FloatArray
    search: Cover


def find_basins(
    program: Program,
    level: float,
    starts: FloatArray,
    search_options: SearchOptions,
    options: SquaresOptions,
    *,
    resolution: Resolution | None = None,
    seed: int,
    budget: Budget,
    map: Map | None = None,
) -> Basins:
    """For a program without constraints that ``can_screen`` accepts.

    starts : (points, variables) known minima.
    """
    inner = screen_for(program, options, search_options, seed=seed, budget=budget)
    screen = _BasinScreen(program, level, inner, resolution, budget)
    screen.descend(starts)
    screen.trace_profiles()
    found = cover(program, search_options, level, resolution=0.0, budget=budget, accelerator=screen, map=map)
    radius = screen.radii(found.boxes) if found.complete else np.full(screen.minima.shape, np.inf)
    order = np.argsort(program.value(screen.minima), kind="stable")
    return Basins(screen.minima[order], radius[order], found)


class _BasinScreen:
    """A screen that also settles the boxes inside the neighbourhood of a known minimum."""

    def __init__(
        self, program: Program, level: float, inner: "Accelerator | None", resolution: Resolution | None, budget: Budget
    ) -> None:
        assert isinstance(program.objective, ResidualFit)
        self._program, self._level, self._inner, self._resolution = program, level, inner, resolution
        self._budget = budget
        self._residuals = Residuals(program.objective, len(program.names))
        self._multistart = Multistart(self._residuals, program.lower, program.upper, budget)
        self.batch_size = inner.batch_size if inner else 1
        self.minima = self._reach = np.empty((0, len(program.names)))

    def screen(
        self, boxes: Boxes, cutoff: float, incumbent: FloatArray | None, solver: "GuardedSolver | None" = None
    ) -> Screening:
        middles = (boxes.lower + boxes.upper) / 2
        self.descend(middles[self._outside(middles, middles) * MARGIN > 1])
        inside = self._outside(boxes.lower, boxes.upper) <= 1
        if inside.all() or self._inner is None:
            return Screening(settled=boxes[inside], relax=boxes[~inside])
        best = self.minima[self._program.value(self.minima).argmin()] if len(self.minima) else None
        screening = self._inner.screen(boxes[~inside], cutoff, best, solver)
        if screening.points is not None:
            self.descend(screening.points[self._outside(screening.points, screening.points) > 1])
        return replace(screening, settled=boxes[inside])

    def descend(self, points: FloatArray) -> None:
        """Extend the basins to hold each of points : (points, variables) that is below the level."""
        points = points[self._program.value(points) < self._level]
        for point, minimum in zip(points, self._multistart.polish(points), strict=True):
            if self._outside(minimum[None], minimum[None])[0] * MARGIN > 1:
                self._basin_of(minimum)
            if self._outside(point[None], point[None])[0] * MARGIN <= 1:
                continue
            basin = (abs(point - self.minima) / self._reach).max(axis=1).argmin()
            if self._resolution is not None and self._resolution.copies(point, self.minima[basin]):
                basin = self._basin_of(point)
            else:
                # Its own basin grows, and not a neighbour's, which could then reach across a change of sign.
                basin = (abs(minimum - self.minima) / self._reach).max(axis=1).argmin()
            self._reach[basin] = np.maximum(self._reach[basin], MARGIN * abs(point - self.minima[basin]))

    def trace_profiles(self) -> None:
        """Follow each basin's valleys to the level: push one variable at a time, and let the others adapt.

        The middles of boxes would find the same extent, but only after many splits.
        """
        program, count = self._program, len(self._program.names)
        points = np.repeat(self.minima, 2 * count, axis=0)
        steps = np.tile(np.vstack([np.eye(count), -np.eye(count)]), (len(self.minima), 1))
        steps *= PROFILE_STEP * (program.upper - program.lower)
        while len(points) and not self._budget.exhausted:
            moved = np.clip(points + steps, program.lower, program.upper)
            lower, upper = (np.where(steps != 0, moved, side) for side in program.box)
            moved = self._residuals.descend(moved, lower, upper, tolerance=ROUGH, steps=8, budget=self._budget)
            below = (program.value(moved) < self._level) & (((moved - points) * steps).sum(axis=1) > 0)
            points, steps = moved[below], steps[below]
            self.descend(points[self._outside(points, points) * MARGIN > 1])

    def radii(self, boxes: Boxes) -> FloatArray:
        """(basins, variables): how far the boxes reach from the minimum that each is nearest to.

        This rests on the boxes alone, since copies of the screen in other processes find neighbourhoods of their own.
        """
        strays = boxes[self._outside(boxes.lower, boxes.upper) > 1]
        for minimum in self._multistart.polish((strays.lower + strays.upper) / 2):
            if self._program.value(minimum) < self._level or not len(self.minima):
                self._basin_of(minimum)
        radius = np.zeros_like(self.minima)
        for lower, upper in zip(boxes.lower, boxes.upper, strict=True):
            farthest = np.maximum(abs(lower - self.minima), abs(upper - self.minima))
            basin = (farthest / self._reach).max(axis=1).argmin()
            radius[basin] = np.maximum(radius[basin], np.nextafter(farthest[basin], np.inf))
        return radius

    def _outside(self, lower: FloatArray, upper: FloatArray) -> FloatArray:
        """(boxes,): by what factor the nearest neighbourhood would have to grow to hold each."""
        factors = np.full(len(lower), np.inf)
        for minimum, reach in zip(self.minima, self._reach, strict=True):
            factors = np.minimum(factors, (np.maximum(abs(lower - minimum), abs(upper - minimum)) / reach).max(axis=1))
        return factors

    def _basin_of(self, minimum: FloatArray) -> int:
        """A new basin starts as the box round the Gauss-Newton ellipsoid, or small if that is degenerate."""
        width = np.maximum(self._program.upper - self._program.lower, np.finfo(float).tiny ** 0.5)
        known = np.flatnonzero((abs(self.minima - minimum) <= SAME_MINIMUM * width).all(axis=1))
        if known.size:
            return int(known[0])
        jacobian = self._residuals.jacobian(minimum[None])[0]
        depth = self._level - float(self._program.value(minimum))
        extent = np.sqrt(abs(depth * np.diag(np.linalg.pinv(jacobian @ jacobian.T, hermitian=True))))
        reach = MARGIN * np.clip(extent, SAME_MINIMUM * width, width / 10)
        if self._resolution is not None:
            groups = self._resolution.groups
            reach = np.maximum(reach, NEAR * np.sqrt(np.bincount(groups, minimum**2))[groups])
        self.minima, self._reach = np.vstack([self.minima, minimum]), np.vstack([self._reach, reach])
        return len(self.minima) - 1
