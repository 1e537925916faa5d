"""HiGHS as a persistent node solver: simplex with warm starts, interior point, and its active-set method for QPs."""

from typing import Any

import highspy
import numpy as np

from rltphase.base.budget import Budget
from rltphase.rlt.solvers.problem import Answer, Basis, NodeProblem, Rows

_STATUSES = np.array(
    [highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kUpper, highspy.HighsBasisStatus.kBasic], dtype=object
)
_SETTINGS: dict[str, Any] = {
    "output_flag": False,
    # Presolve would throw the basis away, and the rows are scaled already.
    "presolve": "off",
    "simplex_scale_strategy": 0,
    # Devex: steepest-edge weights for each new basis cost more than the few pivots that follow.
    "simplex_dual_edge_weight_strategy": 1,
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-11,
}
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4
# A solve has stalled after this many iterations for each row and column. The QP solver can cycle for ever.
STALL_ITERATIONS = 20
# A smaller problem is solved before a user who pressed Ctrl-C grows impatient.
WATCHED_COEFFICIENTS = 50_000


class HighsSolver:
    def __init__(self, *, interior_point: bool = False) -> None:
        self._method = "ipm" if interior_point else "simplex"
        self._highs: Any = highspy.Highs()  # Its type stubs lack some of the methods.
        for name, value in _SETTINGS.items():
            self._highs.setOptionValue(name, value)
        self._loaded: NodeProblem | None = None
        self._z = np.empty(0)

    def solve(self, problem: NodeProblem, *, budget: Budget, cutoff: float, start: Basis | None) -> Answer:
        highs = self._highs
        new_cost = self._update(problem, start)
        stalled = STALL_ITERATIONS * (len(problem.cost) + len(problem.rows))
        highs.setOptionValue("qp_iteration_limit" if problem.quadratic else "simplex_iteration_limit", stalled)
        highs.setOptionValue("solver", "choose" if problem.quadratic else self._method)
        highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX if new_cost else _DUAL_SIMPLEX)
        highs.setOptionValue("objective_bound", cutoff)
        # The limit is on the time of all solves together.
        highs.setOptionValue("time_limit", highs.getRunTime() + budget.remaining)
        self._run(budget, watch=len(problem.rows.value) > WATCHED_COEFFICIENTS)
        counter = "qp" if problem.quadratic else self._method
        status, count = highs.getInfoValue(f"{counter}_iteration_count")
        iterations = max(0, count) if status == highspy.HighsStatus.kOk else 0
        ending = highs.getModelStatus()
        if ending == highspy.HighsModelStatus.kUnbounded:
            return Answer(iterations=iterations, unbounded=True)
        if ending == highspy.HighsModelStatus.kInfeasible:
            _, found, ray = highs.getDualRay()
            return Answer(duals=ray if found else None, infeasible=True, iterations=iterations)
        solution = highs.getSolution()
        self._z = np.array(solution.col_value)
        return Answer(self._z, np.array(solution.row_dual), iterations=iterations)

    def basis(self) -> Basis | None:
        problem = self._loaded
        if problem is None or problem.quadratic or self._method != "simplex" or not len(problem.rows.value):
            return None
        status, basic = self._highs.getBasicVariables()
        if status != highspy.HighsStatus.kOk or len(self._z) != len(problem.cost):
            return None
        columns, rows = np.zeros(len(problem.cost), dtype=bool), np.zeros(len(problem.rows), dtype=bool)
        columns[basic[basic >= 0]] = True
        rows[-1 - basic[basic < 0]] = True
        return Basis(columns, rows, self._z >= problem.bounds[1])

    def _run(self, budget: Budget, *, watch: bool) -> None:
        """Python sees Ctrl-C only while it runs, so a long solve calls back into it."""

        def poll(event: Any) -> None:
            event.interrupt(budget.interrupted)

        hooks = (self._highs.cbSimplexInterrupt, self._highs.cbIpmInterrupt) if watch else ()
        for hook in hooks:
            hook.subscribe(poll)
        try:
            self._highs.run()
        finally:
            for hook in hooks:
                hook.unsubscribe(poll)

    def _update(self, problem: NodeProblem, start: Basis | None) -> bool:
        """Bring HiGHS's model in line with the problem. Returns whether it was kept, with another cost."""
        loaded, self._loaded = self._loaded, None
        if loaded is None or not _extends(problem, loaded):
            self._load(problem, start)
            self._loaded = problem
            return False
        if added := problem.blocks[len(loaded.blocks) :]:
            rows = Rows.stack(added)
            arrays = rows.lower, rows.upper, len(rows.value), rows.start[:-1], rows.index, rows.value
            _check(self._highs.addRows(len(rows), *arrays))
        columns = np.arange(len(problem.cost), dtype=np.int32)
        if problem.bounds is not loaded.bounds:
            _check(self._highs.changeColsBounds(len(columns), columns, *problem.bounds))
        if problem.cost is not loaded.cost:
            _check(self._highs.changeColsCost(len(columns), columns, problem.cost))
        self._loaded = problem
        return problem.cost is not loaded.cost

    def _load(self, problem: NodeProblem, start: Basis | None) -> None:
        rows, columns = problem.rows, len(problem.cost)
        shape = columns, len(rows), len(rows.value), int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
        vectors = problem.linear_cost, *problem.bounds, rows.lower, rows.upper
        continuous = np.zeros(columns, dtype=np.int32)
        _check(self._highs.passModel(*shape, 0.0, *vectors, rows.start, rows.index, rows.value, continuous))
        if problem.quadratic:
            curved = np.flatnonzero(problem.curvature)
            first = np.searchsorted(curved, np.arange(columns + 1))
            triangular = int(highspy.HessianFormat.kTriangular)
            _check(
                self._highs.passHessian(columns, len(curved), triangular, first, curved, 2 * problem.curvature[curved])
            )
        elif start is not None and self._method == "simplex":
            basis = highspy.HighsBasis()
            basis.col_status = _STATUSES[np.where(start.columns, 2, start.at_upper)].tolist()
            basis.row_status = _STATUSES[np.where(start.rows, 2, np.isinf(rows.lower))].tolist()
            basis.alien = False
            self._highs.setBasis(basis)


def _extends(problem: NodeProblem, loaded: NodeProblem) -> bool:
    return (
        problem.bounds.shape == loaded.bounds.shape
        and problem.blocks[: len(loaded.blocks)] == loaded.blocks
        and not (problem.quadratic or loaded.quadratic)
    )


def _check(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused the model")
