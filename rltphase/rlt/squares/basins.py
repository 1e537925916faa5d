"""Every basin of a least-squares fit below a level, with a proof that there is no other."""

from dataclasses import dataclass, replace

import numpy as np

from rltphase.base.arrays import BoolArray, FloatArray
from rltphase.base.budget import Budget
from rltphase.rlt.accelerator import Boxes, Screening
from rltphase.rlt.options import SearchOptions
from rltphase.rlt.program import Program, ResidualFit
from rltphase.rlt.search import cover
from rltphase.rlt.solvers.guard import GuardedSolver
from rltphase.rlt.squares.multistart import Multistart
from rltphase.rlt.squares.options import SquaresOptions
from rltphase.rlt.squares.residuals import Residuals
from rltphase.rlt.squares.screen import SquaresScreen

MARGIN = 1.3
"""A neighbourhood over the known extent of its basin. Boxes on its edge then lie well above the level."""
SAME_MINIMUM = 0.01
"""Of the box's width."""


@dataclass(frozen=True, eq=False)
class Basins:
    """If ``complete``, every point of the box below the level lies within ``radius`` of one of ``minima``.

    minima, radius : (basins, variables), lowest first.
    """

    minima: FloatArray
    radius: FloatArray
    complete: bool
    nodes: int


def find_basins(
    program: Program,
    level: float,
    starts: FloatArray,
    search_options: SearchOptions,
    options: SquaresOptions,
    *,
    seed: int,
    budget: Budget,
) -> Basins:
    """For a program without constraints that ``can_screen`` accepts. starts : (points, variables) known minima."""
    screen = _BasinScreen(program, level, SquaresScreen(program, options, seed=seed, budget=budget), budget)
    screen.note(starts)
    found = cover(program, search_options, level, resolution=0.0, budget=budget, accelerator=screen)
    order = np.argsort(program.value(screen.minima), kind="stable")
    complete = found.complete and bool(screen.covers(found.boxes.lower, found.boxes.upper, MARGIN).all())
    return Basins(screen.minima[order], MARGIN * screen.extent[order], complete, found.nodes)


class _BasinScreen:
    """A screen that also settles the boxes inside the neighbourhood of a known minimum."""

    def __init__(self, program: Program, level: float, inner: SquaresScreen, budget: Budget) -> None:
        assert isinstance(program.objective, ResidualFit)
        self._program, self._level, self._inner = program, level, inner
        self._residuals = Residuals(program.objective, len(program.names))
        self._multistart = Multistart(self._residuals, program.lower, program.upper, budget)
        self.batch_size = inner.batch_size
        self.minima = self.extent = np.empty((0, len(program.names)))

    def screen(
        self, boxes: Boxes, cutoff: float, incumbent: FloatArray | None, solver: GuardedSolver | None = None
    ) -> Screening:
        self.note((boxes.lower + boxes.upper) / 2)
        inside = self.covers(boxes.lower, boxes.upper, MARGIN)
        if inside.all():
            return Screening(settled=boxes)
        screening = self._inner.screen(boxes[~inside], cutoff, incumbent, solver)
        for point in self._below_level(screening.points):
            self._basin_of(point)
        return replace(screening, settled=boxes[inside], nodes=None)

    def note(self, points: FloatArray) -> None:
        """Extend the basins to hold each of points : (points, variables) that is below the level."""
        for point in self._below_level(points):
            if not self.covers(point[None], point[None], 1.0)[0]:
                basin = self._basin_of(self._multistart.polish(point[None])[0])
                self.extent[basin] = np.maximum(self.extent[basin], abs(point - self.minima[basin]))

    def covers(self, lower: FloatArray, upper: FloatArray, margin: float) -> BoolArray:
        """(boxes,): which lie within ``margin`` times the extent of one basin."""
        farthest = np.maximum(abs(lower[:, None] - self.minima), abs(upper[:, None] - self.minima))
        return np.asarray(np.any(np.all(farthest <= margin * self.extent, axis=2), axis=1))

    def _below_level(self, points: FloatArray | None) -> FloatArray:
        return self.minima[:0] if points is None else points[self._program.value(points) < self._level]

    def _basin_of(self, minimum: FloatArray) -> int:
        """A new basin starts as the box round the Gauss-Newton ellipsoid, or small if that is degenerate."""
        width = self._program.upper - self._program.lower
        known = np.flatnonzero((abs(self.minima - minimum) <= SAME_MINIMUM * width).all(axis=1))
        if known.size:
            return int(known[0])
        jacobian = self._residuals.jacobian(minimum[None])[0]
        depth = self._level - float(self._program.value(minimum))
        extent = np.sqrt(abs(depth * np.diag(np.linalg.pinv(jacobian @ jacobian.T, hermitian=True))))
        self.minima = np.vstack([self.minima, minimum])
        self.extent = np.vstack([self.extent, np.clip(extent, SAME_MINIMUM * width, width / 10)])
        return len(self.minima) - 1
