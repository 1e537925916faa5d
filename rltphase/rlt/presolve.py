"""Finding the bounds that a program implies but does not state, and refusing one that has none."""

import math
from dataclasses import replace

import numpy as np

from rltphase.base.arrays import BoolArray, FloatArray
from rltphase.base.budget import Budget
from rltphase.base.errors import InputError
from rltphase.rlt.errors import InfeasibleError, OutOfTimeError, UnboundedError
from rltphase.rlt.growth import bounds_by_growth
from rltphase.rlt.intervals import MonomialRanges
from rltphase.rlt.polynomial import coefficient_matrix
from rltphase.rlt.program import Program, ResidualFit
from rltphase.rlt.rays import descent_ray
from rltphase.rlt.solution import Statistics
from rltphase.rlt.solvers.guard import GuardedSolver
from rltphase.rlt.solvers.highs import HighsSolver
from rltphase.rlt.solvers.problem import NodeProblem, Rows
from rltphase.rlt.tree.propagation import Propagator

# Enough for bounds to travel along a long chain of constraints.
PROPAGATION_ROUNDS = 100
# Beyond this a term's square overflows.
MAX_MAGNITUDE = 1e150


def bounded(program: Program, budget: Budget | None = None) -> Program:
    """The program with finite bounds on every nonlinear variable, and with no way to improve for ever."""
    if (program.lower > program.upper).any() or any(c.lower > c.upper for c in program.constraints):
        raise InfeasibleError
    if any(not c.body and not c.lower <= 0 <= c.upper for c in program.constraints):
        raise InfeasibleError
    if np.isinf(program.box).any():
        program = _with_implied_bounds(program, budget or Budget())
        _refuse_descent_without_end(program, budget or Budget())
    _refuse_huge_terms(program)
    return program


def _with_implied_bounds(program: Program, budget: Budget) -> Program:
    needed = program.nonlinear.copy()
    if isinstance(program.objective, ResidualFit):
        needed[[variable for monomial in program.objective.monomials for variable in monomial]] = True
    propagator = Propagator(replace(program, objective={}))

    def propagated(box: FloatArray) -> FloatArray:
        if (box[0] > box[1]).any() or (tighter := propagator.tighten(box, rounds=PROPAGATION_ROUNDS)) is None:
            raise InfeasibleError
        return tighter

    box, open_ends = propagated(program.box), math.inf
    # A bound that one method finds can be what the other lacked.
    while np.isinf(box[:, needed]).any() and np.isinf(box).sum() < open_ends:
        open_ends = np.isinf(box).sum()
        box = propagated(bounds_by_growth(program, box))
        box = propagated(_bounds_by_lp(program, box, needed, budget))
    missing = [program.names[variable] for variable in np.flatnonzero(needed & np.isinf(box).any(axis=0))]
    if missing:
        user = "a fit needs" if isinstance(program.objective, ResidualFit) else "nonlinear terms need"
        raise InputError(f"no finite bounds are given or implied for {_listed(missing)}, as {user}")
    return replace(program, lower=box[0], upper=box[1])


def _linearized(program: Program, box: FloatArray) -> NodeProblem:
    """The constraints with a column for each monomial, tied only by its range. The variables come first."""
    count = len(program.names)
    monomials = [(variable,) for variable in range(count)] + [m for m in ((), *program.monomials) if len(m) != 1]
    matrix = coefficient_matrix([c.body for c in program.constraints], {m: j for j, m in enumerate(monomials)})
    lower, upper = np.array([(c.lower, c.upper) for c in program.constraints], dtype=float).reshape(-1, 2).T
    bounds = MonomialRanges(monomials, count)(box)
    return NodeProblem(np.zeros(len(monomials)), bounds, (Rows.of(matrix, lower, upper),))


def _solver(budget: Budget) -> GuardedSolver:
    return GuardedSolver(HighsSolver(), Statistics(), budget)


def _bounds_by_lp(program: Program, box: FloatArray, needed: BoolArray, budget: Budget) -> FloatArray:
    problem, solver, box = _linearized(program, box), _solver(budget), box.copy()
    for side, variable in np.argwhere(np.isinf(box) & needed):
        sign = -1.0 if side else 1.0
        least = solver.solve(problem.with_cost(sign * (np.arange(len(problem.cost)) == variable))).bound
        if least == math.inf:
            raise InfeasibleError
        if budget.exhausted:
            raise OutOfTimeError
        box[side, variable] = sign * least
    return box


def _refuse_descent_without_end(program: Program, budget: Budget) -> None:
    """Only linear variables can run off, so the question is one of linear programming."""
    if isinstance(program.objective, ResidualFit) or np.isfinite(program.box).all():
        return
    problem, solver = _linearized(program, program.box), _solver(budget)
    cost = np.zeros(len(problem.cost))
    for variable in np.flatnonzero(np.isinf(program.box).any(axis=0)):
        cost[variable] = program.objective.get((int(variable),), 0.0) * (1 if program.sense == "minimize" else -1)
    if (ray := descent_ray(problem.with_cost(cost), solver)) is None:
        return
    if solver.solve(problem).bound == math.inf:
        raise InfeasibleError
    names = _listed([program.names[variable] for variable in np.flatnonzero(cost * ray < 0)])
    raise UnboundedError(f"the program is unbounded if it is feasible: nothing limits {names}")


def _refuse_huge_terms(program: Program) -> None:
    reach = np.abs(MonomialRanges(program.monomials, len(program.names))(program.box)).max(axis=0)
    sizes = {m: size for m, size in zip(program.monomials, reach.tolist(), strict=True) if len(m) > 1}
    objective = dict.fromkeys(sizes, 1.0) if isinstance(program.objective, ResidualFit) else program.objective
    for body in (objective, *(constraint.body for constraint in program.constraints)):
        for monomial, coefficient in body.items():
            if max(1.0, abs(coefficient)) * sizes.get(monomial, 0.0) > MAX_MAGNITUDE:
                names = _listed([program.names[variable] for variable in dict.fromkeys(monomial)])
                raise InputError(
                    f"a term in {names} exceeds {MAX_MAGNITUDE:g} within the bounds; tighten or rescale them"
                )


def _listed(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
