"""Successive linear programming with an exact penalty and a trust region, as pooling problems are solved in practice.

SLSQP gives up where the constraints' linearizations contradict each other or lose rank, as they do when a flow is zero.
Here every step's LP has a solution, so the point comes near a feasible one, and SLSQP can finish from there.
"""

import math

import numpy as np
from scipy import sparse

from rltphase.base.arrays import FloatArray
from rltphase.base.budget import Budget
from rltphase.rlt.evaluation import Evaluator
from rltphase.rlt.solvers.highs import HighsSolver
from rltphase.rlt.solvers.problem import NodeProblem, Rows

MAX_STEPS = 30
# The price of a violation, with the slopes of the objective and of every row scaled to 1, and its rise at a standstill.
FIRST_PENALTY, PENALTY_GROWTH, MAX_PENALTY = 10.0, 30.0, 1e4
# The usual rule for a trust region: it halves below the first share of the predicted gain, doubles above the second.
POOR, GOOD = 0.25, 0.75
# The scaled violation, and the predicted gain, at which the steps end: the tolerance of the LPs.
NEAR = 1e-8


def approach(
    evaluator: Evaluator, x: FloatArray, box: FloatArray, scale: FloatArray, budget: Budget
) -> tuple[FloatArray, int]:
    """A point of box : (2, variables) that is nearer to feasible and optimal than x, and the steps that it took.

    scale : (variables,) the size of a long step in each.
    """
    rows = len(evaluator.lower)
    norms = abs(evaluator.sparse_jacobian(x) * scale).max(axis=1).toarray().ravel() if rows else np.empty(0)
    norms, unit = np.where(norms > 0, norms, 1.0), np.abs(evaluator.objective(x)[1] * scale).max() or 1.0
    solver, basis, radius, penalty = HighsSolver(), None, 0.5, FIRST_PENALTY
    slacks = sparse.csr_array(sparse.hstack([sparse.eye_array(rows), -sparse.eye_array(rows)]))

    def violation(point: FloatArray) -> float:
        return float(np.abs(evaluator.excess(point) / norms).sum())

    steps = 0
    while (steps := steps + 1) < MAX_STEPS:
        (value, gradient), broken = evaluator.objective(x), violation(x)
        matrix = sparse.hstack([evaluator.sparse_jacobian(x) * scale * (1 / norms[:, None]), slacks], format="csr")
        cost = np.append(gradient * scale / unit, np.full(2 * rows, penalty))
        if budget.exhausted or not (
            np.isfinite(matrix.data).all() and np.isfinite(cost).all() and math.isfinite(broken)
        ):
            break
        sides = (np.array([evaluator.lower, evaluator.upper]) - evaluator.bodies(x)) / norms
        bounds = np.hstack([np.clip((box - x) / scale, -radius, radius), np.repeat([[0.0], [math.inf]], 2 * rows, 1)])
        problem = NodeProblem(cost, bounds, (Rows.of(matrix, *sides),))
        try:
            z = solver.solve(problem, budget=budget, cutoff=math.inf, start=basis).z
        except RuntimeError:  # HiGHS refuses slopes that are too large.
            break
        if z is None or len(z) != len(cost):
            break
        basis, predicted = solver.basis(), penalty * broken - cost @ z
        if predicted <= NEAR * penalty:
            if broken <= NEAR or penalty >= MAX_PENALTY:
                break
            penalty, radius = penalty * PENALTY_GROWTH, 0.5
            continue
        trial = np.clip(x + scale * z[: len(x)], *box)
        gained = (value - evaluator.objective(trial)[0]) / unit + penalty * (broken - violation(trial))
        x = trial if gained > 0 else x
        step = np.abs(z[: len(x)]).max()
        radius = 2 * radius if gained > GOOD * predicted else radius if gained > POOR * predicted else step / 2
    return x, steps
