"""The node solver's bound on a box of a least-squares fit, from the model of ``formulate_squares``."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.repn import generate_standard_repn

from rltphase.base.arrays import FloatArray
from rltphase.rlt.accelerator import Boxes
from rltphase.rlt.solvers.guard import Checked, GuardedSolver
from rltphase.rlt.solvers.problem import Basis, NodeProblem, Rows
from rltphase.rlt.solvers.safe import dual_bound
from rltphase.rlt.squares.duals import nearest
from rltphase.rlt.squares.enclosure import DOUBLE, Enclosure, TaylorModel
from rltphase.rlt.squares.minorant import Minorant
from rltphase.rlt.squares.model import formulate_squares

ROWS_PER_VARIABLE = 4
"""The most bound factors and squares in a node. On phasing programs, more rows or rounds save few nodes."""
MIN_VIOLATION = 1e-3


@dataclass(frozen=True, eq=False)
class Solved:
    """The relaxation of one box. Its columns are v, r and s, and its first rows give r in terms of v.

    length : no point of the box has a shorter residual, in units of that at the cutoff.
    """

    length: float
    problem: NodeProblem
    answer: Checked


class SquaresRelaxation:
    """Compiles the Pyomo model once, and eliminates its w anew for each box.

    taylor : of a projection of the minorant's residuals. unit : their length at the cutoff.
    """

    def __init__(self, minorant: Minorant, taylor: TaylorModel, unit: float, *, quadratic: bool) -> None:
        self._minorant, self._unit, residuals = minorant, unit, taylor.residuals
        # The collector would walk the growing model again and again, to no purpose.
        with PauseGC():
            scaled = residuals.of_rows(residuals.rows / unit, residuals.target / unit)
            model = formulate_squares(scaled, taylor.terms, quadratic=quadratic)
            # Remainders of dropped monomials are further columns between −1 and 1, which no other row holds.
            remainders = [None] * (len(taylor.shares) - len(taylor.terms))
            columns = [*model.v.values(), *remainders, *model.r.values(), *model.s.values()]
            self._pool = _read([*model.bound_factors.values(), *model.squares.values()], columns)
            self._tangents = _read(model.tangents.values(), columns)
            fit = _read(model.residuals.values(), [*model.w.values(), *model.r.values()])
        self._terms, self._count = len(taylor.shares), len(fit)
        rows = fit.matrix(len(model.w) + len(fit)).toarray()[:, : len(model.w)].T
        self._taylor = taylor.of(residuals.of_rows(np.ascontiguousarray(rows), fit.lower), 1 / unit)
        self._pool_matrix = self._pool.matrix(len(columns))
        self._cost = np.repeat([0.0, 1.0], [len(columns) - self._count, self._count])
        self._squares = self._terms + np.arange(2 * self._count).reshape(2, -1)
        self._quadratic = bool(generate_standard_repn(model.objective.expr).quadratic_vars)
        self.rows, self.columns = len(fit) + len(self._pool) + len(self._tangents), len(columns)

    def bounds(self, boxes: Boxes, cutoff: float, solver: GuardedSolver) -> FloatArray:
        """(boxes,) proven lower bounds on the objective."""
        floor = self._minorant.floor(boxes.lower, boxes.upper)
        limits = np.sqrt(np.maximum(cutoff - floor, 0)) / self._unit
        lengths = np.array([solved.length for solved in self.solve(boxes, limits, solver)])
        return np.maximum(boxes.bound, floor + (lengths * self._unit) ** 2 * (1 - 8 * DOUBLE))

    def solve(self, boxes: Boxes, limits: FloatArray, solver: GuardedSolver) -> Iterable[Solved]:
        """The work on each box stops once its residual is proved as long as its limit."""
        enclosure = self._taylor.enclose(boxes.lower, boxes.upper)
        for box, point in enumerate(nearest(enclosure, limits)):
            yield self._solve(enclosure, box, point, float(limits[box]), solver)

    def _solve(self, enclosure: Enclosure, box: int, point: FloatArray, limit: float, solver: GuardedSolver) -> Solved:
        """point : (k,) the screen's guess at the shortest residual, which gives the first rows and the first basis."""
        generators, centre, slack = enclosure.generators[box].astype(float), enclosure.centre[box], enclosure.slack[box]
        slopes, count = generators @ point, self._count
        z = np.concatenate([-np.sign(slopes), point, point**2])
        problem = self._first_problem(generators, centre).with_rows(self._cuts(point))
        problem = problem.with_rows(self._tangents, self._violated(z, abs(slopes)))
        basic = np.arange(len(problem.rows)) >= 2 * count
        start = Basis(np.arange(len(z)) >= self._terms, basic, z > 0)
        answer = solver.solve(problem, (limit + slack) ** 2 * (1 + 1e-9), start)
        square = max(0.0, answer.bound, self._with_exact_squares(problem, answer))
        return Solved(max(np.sqrt(square) - slack, 0.0), problem, answer)

    def _first_problem(self, generators: FloatArray, centre: FloatArray) -> NodeProblem:
        """r's bounds are its whole range, so that the problem is feasible and no solver is asked for a ray."""
        reach = (abs(centre) + abs(generators).sum(axis=0)) * (1 + 1e-9) + 1
        ones = np.ones(self._terms)
        bounds = np.block([[-ones, -reach, 0 * reach], [ones, reach, 2 * reach**2]])
        # Powers of two scale the rows without rounding.
        scale = np.ldexp(1.0, -np.frexp(np.maximum(abs(generators).max(axis=0), 1))[1])
        matrix = np.hstack([generators.T, -np.eye(self._count)]) * scale[:, None]
        used = matrix != 0
        rows = Rows(used.sum(axis=1), used.nonzero()[1], matrix[used], -centre * scale, -centre * scale)
        return NodeProblem(self._cost, bounds, (rows,), self._squares if self._quadratic else self._squares[:, :0])

    def _cuts(self, point: FloatArray) -> Rows:
        """The tangent of each r² at point : (k,). A QP needs none."""
        count = 0 if self._quadratic else self._count
        point = point[:count]
        values = np.column_stack([-2 * point, np.ones(count)]).ravel()
        lower, upper = -(point**2) * (1 + DOUBLE), np.full(count, np.inf)
        return Rows(np.full(count, 2), self._squares.T[:count].ravel(), values, lower, upper)

    def _violated(self, z: FloatArray, slopes: FloatArray) -> Rows:
        """The rows of the pool that z breaks, and that would cost most to mend by the slopes : (terms,) of |r|."""
        pool = self._pool
        violation = pool.lower - self._pool_matrix @ z
        worth = violation * np.minimum.reduceat(slopes[pool.index], pool.start[:-1])
        broken = np.flatnonzero(violation > MIN_VIOLATION)
        most = ROWS_PER_VARIABLE * self._taylor.residuals.variables
        return pool.take(broken[np.argsort(-worth[broken], kind="stable")[:most]])

    def _with_exact_squares(self, problem: NodeProblem, answer: Checked) -> float:
        """The multipliers of an LP also bound the QP, and better than its tangents do."""
        if answer.duals is None or self._quadratic:
            return 0.0
        rows = problem.rows
        tangent = rows.index[rows.start[1:] - 1] >= self._squares[1, 0]
        exact = replace(problem, blocks=(rows,), squares=self._squares)
        return dual_bound(exact, np.where(tangent, 0.0, answer.duals)).value


def _read(constraints: Iterable[Any], variables: list[Any]) -> Rows:
    """Constraints on a ``LinearExpression`` that are equalities or have only a lower side."""
    column = {id(variable): index for index, variable in enumerate(variables)}
    length, index, value, lower, equal = [], [], [], [], []
    for constraint in constraints:
        side, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        used = body.linear_vars
        length.append(len(used))
        index += [column[id(variable)] for variable in used]
        value += body.linear_coefs
        lower.append(side - body.constant)
        equal.append(upper is not None)
    arrays = np.array(length, dtype=np.int32), np.array(index, dtype=np.int32), np.array(value, dtype=float)
    return Rows(*arrays, np.array(lower, dtype=float), np.where(equal, lower, np.inf))
