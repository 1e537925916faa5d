"""Primal heuristics: from a node's relaxation to a better incumbent."""

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.base.budget import Budget
from rltphase.rlt.intervals import INTEGRALITY
from rltphase.rlt.program import Program
from rltphase.rlt.relaxation.compiled import CompiledModel
from rltphase.rlt.relaxation.node import Relaxed
from rltphase.rlt.solution import Statistics
from rltphase.rlt.solvers.highs_mip import integer_solution
from rltphase.rlt.tree.incumbent import Incumbent

# After a local solve that did not pay, the wait for the next grows by this factor, up to so many nodes.
LOCAL_BACKOFF = 1.3
MAX_WAIT = 64
# Every other local solve starts up to this share of each range away: a relaxation's point is often a saddle.
JITTER = 0.15
# HiGHS's MIP solver takes about as long to start as this many nodes. It runs again when their number has grown so much.
FIRST_MIP_NODE = 100
MIP_GROWTH = 4


class Schedule:
    """When to try something that may not pay. It counts nodes and not seconds, so that a search is repeatable."""

    def __init__(self, backoff: float, longest: float = MAX_WAIT) -> None:
        self._backoff, self._longest, self._wait, self._next = backoff, longest, 1.0, 0.0

    def due(self, node: int) -> bool:
        return node >= self._next

    def record(self, node: int, *, paid: bool) -> None:
        self._wait = max(1.0, self._wait / 2) if paid else min(self._wait * self._backoff, self._longest)
        self._next = node + self._wait - 1


class Heuristics:
    def __init__(
        self, program: Program, model: CompiledModel, incumbent: Incumbent, statistics: Statistics, budget: Budget
    ) -> None:
        self._program, self._model, self._incumbent = program, model, incumbent
        self._statistics, self._budget = statistics, budget
        self._integer = np.flatnonzero(program.integer)
        # A dive takes a local solve for each halving of the integers, where an integral point takes one.
        self._local_solves, self._dives = Schedule(LOCAL_BACKOFF), Schedule(MIP_GROWTH, np.inf)
        self._next_mip = FIRST_MIP_NODE
        self._first: Relaxed | None = None
        self._random = np.random.default_rng(0)

    def run(self, node: int, relaxed: Relaxed, box: FloatArray) -> None:
        """Try the relaxation's point, and whatever else is due at this count of nodes. box : (2, variables)."""
        frame, z, incumbent = relaxed.frame, relaxed.answer.z, self._incumbent
        point = frame.point(np.clip(0.5, *frame.bounds) if z is None else z)[: box.shape[1]]
        self._first = relaxed if node == 1 or self._first is None else self._first
        integral = (np.abs(point - point.round())[self._integer] <= INTEGRALITY).all()
        schedule, cutoff = self._local_solves if integral else self._dives, incumbent.cutoff
        incumbent.offer(point)
        if incumbent.value < cutoff:
            incumbent.polish()
        elif schedule.due(node):
            self._descend(point, box)
            schedule.record(node, paid=incumbent.value < cutoff)
        if len(self._integer) and node >= self._next_mip:
            self._next_mip = MIP_GROWTH * node
            self._solve_mip(self._first, node)

    def _descend(self, point: FloatArray, box: FloatArray) -> None:
        if self._statistics.local_solves % 2 == 0:
            self._incumbent.descend(point)
            return
        width = np.where(np.isinf(box).any(axis=0), 1 + np.abs(point), box[1] - box[0])
        shaken = JITTER * self._random.uniform(-1, 1, len(point)) * (self._program.curved & ~self._program.integer)
        if self._incumbent.descend(point + shaken * width, box):
            self._incumbent.polish()

    def _solve_mip(self, root: Relaxed, nodes: int) -> None:
        """The root's relaxation with integrality. Its point is only a start, and its bound is not used."""
        frame, integer = root.frame, self._integer
        factors = self._model.factors
        valid = factors.take(np.flatnonzero(self._model.valid_factors(frame))) if frame.open_ended else factors
        with self._statistics.timing("mip heuristic"):
            problem, limit = root.problem.with_rows(valid), frame.cost_at(self._incumbent.cutoff)
            lattice = 1 + integer, frame.origin[integer], frame.scale[integer]
            z = integer_solution(problem, *lattice, cutoff=limit, nodes=nodes, budget=self._budget)
        if z is not None:
            point = frame.point(z)[: len(self._program.names)]
            point[integer] = point[integer].round()
            self._incumbent.offer(point)
            self._incumbent.descend(point)
