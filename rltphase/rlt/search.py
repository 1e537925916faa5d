"""Global optimisation of a polynomial program, and enumeration of all its points below a level."""

import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.base.budget import Budget
from rltphase.base.errors import InputError
from rltphase.rlt.accelerator import Accelerator, Boxes
from rltphase.rlt.errors import InfeasibleError, OutOfTimeError
from rltphase.rlt.options import SearchOptions
from rltphase.rlt.program import Program
from rltphase.rlt.solution import Callback, Cover, Map, Solution, Statistics, Status, relative_gap
from rltphase.rlt.solvers.problem import NodeSolver


def search(
    program: Program,
    options: SearchOptions | None = None,
    *,
    budget: Budget | None = None,
    starts: Iterable[FloatArray] = (),
    callback: Callback | None = None,
    accelerator: Accelerator | None = None,
    node_solver: NodeSolver | None = None,
    map: Map | None = None,
) -> Solution:
    """Spatial branch and bound.

    starts : points (variables,) to try first. Without an accelerator, a local solve begins at each.
    node_solver : used instead of the one that the options name.
    """
    # Pyomo, HiGHS and SciPy's optimisers take a second to load, which a program that never searches need not pay.
    from rltphase.rlt.presolve import bounded
    from rltphase.rlt.solvers.registry import named_solver
    from rltphase.rlt.tree.loop import Tree
    from rltphase.rlt.tree.monitor import Monitor

    options = options or SearchOptions()
    node_solver = node_solver or named_solver(options.solver)
    started, budget = time.perf_counter(), (budget or Budget()).within(options.time_limit)
    try:
        minimised = _minimised(bounded(program, budget))
    except InfeasibleError:
        return Solution("infeasible", None, None, None, 0, time.perf_counter() - started, None, Statistics())
    except OutOfTimeError:
        ending: Status = "interrupted" if budget.interrupted else "time_limit"
        return Solution(ending, None, None, None, 0, time.perf_counter() - started, None, Statistics())
    tree = Tree(minimised, options, node_solver, accelerator, budget)
    for start in starts:
        tree.incumbent.offer(start)
        if accelerator is None and not budget.exhausted:
            tree.incumbent.descend(start)
    monitor = Monitor(tree, 1.0 if program.sense == "minimize" else -1.0, started, callback)
    status: Status | None = tree.run(monitor.observe)
    point = tree.incumbent.x
    if status is None and tree.bound < tree.incumbent.cutoff:
        status = "node_limit"
    end = monitor.finish()
    tree.statistics.root_gap = relative_gap(end.objective, tree.statistics.root_bound)
    x = None if point is None else dict(zip(program.names, point.tolist(), strict=True))
    status = status or ("infeasible" if point is None else "optimal")
    return Solution(status, end.objective, end.bound, end.gap, end.nodes, end.seconds, x, tree.statistics)


def cover(
    program: Program,
    options: SearchOptions,
    level: float,
    *,
    resolution: FloatArray | float,
    budget: Budget | None = None,
    callback: Callback | None = None,
    accelerator: Accelerator | None = None,
    map: Map | None = None,
) -> Cover:
    """Boxes that hold every feasible point below ``level``, for a program that is minimised.

    resolution : (variables,) or one number. A box is split until it is no wider, or the accelerator settles it.
    """
    from rltphase.rlt.presolve import bounded
    from rltphase.rlt.solvers.registry import named_solver
    from rltphase.rlt.tree.loop import Tree
    from rltphase.rlt.tree.monitor import Monitor

    if program.sense != "minimize":
        raise InputError("only a program that is minimised can be covered below a level")
    node_solver = named_solver(options.solver)
    started, budget = time.perf_counter(), (budget or Budget()).within(options.time_limit)
    whole = Boxes(program.lower[None], program.upper[None], np.array([-np.inf]))
    none = whole[:0]
    try:
        tree = Tree(bounded(program, budget), options, node_solver, accelerator, budget, level, np.asarray(resolution))
    except InfeasibleError:
        return Cover(none, True, 0, time.perf_counter() - started, Statistics())
    except OutOfTimeError:
        return Cover(whole, False, 0, time.perf_counter() - started, Statistics())
    monitor = Monitor(tree, 1.0, started, callback)
    limit = tree.run(monitor.observe)
    boxes = Boxes.join([none, *tree.settled, *(node.boxes for node in tree.frontier.nodes())])
    return Cover(boxes[boxes.bound < level], limit is None, tree.nodes, monitor.finish().seconds, tree.statistics)


def _minimised(program: Program) -> Program:
    if program.sense == "minimize":
        return program
    negative = {monomial: -coefficient for monomial, coefficient in program.polynomial.items()}
    return replace(program, objective=negative, sense="minimize")
