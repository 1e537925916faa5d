"""Any solver that Pyomo has, as a node solver. It must return duals, or every node falls back to HiGHS."""

import logging
import math
import threading
from contextlib import suppress

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr import LinearExpression
from pyomo.opt import TerminationCondition

from rltphase.base.budget import Budget
from rltphase.base.errors import InputError
from rltphase.rlt.solvers.problem import Answer, Basis, NodeProblem

_HINTS = {
    "cbc": "conda install -c conda-forge coincbc",
    "cplex": "pip install cplex, and choose pyomo:cplex_direct",
    "glpk": "conda install -c conda-forge glpk",
    "gurobi": "pip install gurobipy",
    "ipopt": "conda install -c conda-forge ipopt",
    "mosek": "pip install mosek",
    "xpress": "pip install xpress",
}
# Pyomo redirects the output of the whole process during a solve, so two solves at once would wait for each other.
_CAPTURE = threading.Lock()
_INFEASIBLE = (TerminationCondition.infeasible, TerminationCondition.infeasibleOrUnbounded)


def known_solvers() -> list[str]:
    return [name for name in pyo.SolverFactory if name != "rltphase" and not name.startswith("_")]


class PyomoSolver:
    def __init__(self, name: str) -> None:
        available = False
        # Pyomo's interfaces tell of a missing solver in many ways: by a flag, a logged warning or any exception.
        with _CAPTURE, LoggingIntercept(module="pyomo", level=logging.WARNING), suppress(Exception):
            self._solver = pyo.SolverFactory(name)
            available = bool(self._solver.available(exception_flag=False))
        if not available:
            hint = next((hint for key, hint in _HINTS.items() if key in name), "install it and put it on the PATH")
            raise InputError(f"Pyomo cannot find the solver {name}: {hint}")

    def solve(self, problem: NodeProblem, *, budget: Budget, cutoff: float, start: Basis | None) -> Answer:
        model = _node_model(problem)
        limit = {"timelimit": math.ceil(budget.remaining)} if budget.remaining < math.inf else {}
        with _CAPTURE, LoggingIntercept(module="pyomo", level=logging.WARNING):
            if hasattr(self._solver, "set_instance"):
                self._solver.set_instance(model)
            results = self._solver.solve(model, load_solutions=False, **limit)
            if results.solver.termination_condition in _INFEASIBLE:
                return Answer(infeasible=True)
            model.solutions.load_from(results)
        z = np.array([variable.value or 0.0 for variable in model.z.values()])
        duals = np.zeros(len(problem.rows))
        for (row, _), constraint in model.rows.items():
            duals[row] += model.dual.get(constraint, 0.0)
        return Answer(z, duals)

    def basis(self) -> None:
        return None


def _node_model(problem: NodeProblem) -> pyo.ConcreteModel:
    model, rows = pyo.ConcreteModel(), problem.rows
    bounds = [tuple(side if math.isfinite(side) else None for side in pair) for pair in problem.bounds.T.tolist()]
    model.z = pyo.Var(range(len(bounds)), bounds=dict(enumerate(bounds)))
    z = list(model.z.values())
    squares = sum(float(problem.curvature[column]) * z[column] ** 2 for column in problem.squares[0])
    model.cost = pyo.Objective(
        expr=LinearExpression(linear_coefs=problem.linear_cost.tolist(), linear_vars=z) + squares
    )
    # One constraint for each side: the interfaces disagree about the dual of a range.
    table = {}
    for row in range(len(rows)):
        entries = slice(rows.start[row], rows.start[row + 1])
        variables = [z[column] for column in rows.index[entries]] or z[:1]
        body = LinearExpression(linear_coefs=rows.value[entries].tolist() or [0.0], linear_vars=variables)
        if math.isfinite(rows.lower[row]):
            table[row, "lower"] = body >= float(rows.lower[row])
        if math.isfinite(rows.upper[row]):
            table[row, "upper"] = body <= float(rows.upper[row])
    model.rows = pyo.Constraint(list(table), rule=table)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model
