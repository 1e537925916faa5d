"""Solving a ``Program``: substitute, search, and check the answer in the program as it was given."""

import time
from collections.abc import Sequence
from dataclasses import replace

from rltphase.base.arrays import FloatArray
from rltphase.base.budget import Budget
from rltphase.rlt.elimination import reduce
from rltphase.rlt.options import SearchOptions
from rltphase.rlt.program import Program
from rltphase.rlt.search import search
from rltphase.rlt.solution import Callback, Map, NodeReport, Solution
from rltphase.rlt.squares.options import SquaresOptions
from rltphase.rlt.squares.screen import screen_for


def solve_program(
    program: Program,
    options: SearchOptions,
    squares: SquaresOptions,
    budget: Budget,
    starts: Sequence[FloatArray] = (),
    callback: Callback | None = None,
    map: Map | None = None,
) -> Solution:
    """Search what is left after substitution, screened if it is a fit, and answer in the program's own variables."""
    started, budget = time.perf_counter(), budget.within(options.time_limit)
    reduction = reduce(program)

    def watch(report: NodeReport) -> bool | None:
        return None if callback is None else callback(replace(report, boxes=reduction.boxes(report.boxes)))

    screen = screen_for(reduction.program, squares, options, seed=0, budget=budget)
    starts, preparation = [start[reduction.kept] for start in starts], time.perf_counter() - started
    solution = search(
        reduction.program, options, budget=budget, starts=starts, callback=watch, accelerator=screen, map=map
    )
    point = None if solution.point is None else reduction.point(solution.point)
    x = None if point is None else dict(zip(program.names, point.tolist(), strict=True))
    return replace(solution, x=x, seconds=preparation + solution.seconds)
