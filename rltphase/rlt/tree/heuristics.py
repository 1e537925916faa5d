"""Primal heuristics: from a node's relaxation to a better incumbent."""

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.base.budget import Budget
from rltphase.rlt.intervals import fractional
from rltphase.rlt.program import Program
from rltphase.rlt.relaxation.compiled import CompiledModel
from rltphase.rlt.relaxation.node import Relaxed
from rltphase.rlt.solution import Statistics
from rltphase.rlt.solvers.highs_mip import integer_solution
from rltphase.rlt.tree.incumbent import Incumbent

# After an attempt that did not pay, the next waits for so many times its cost, and this factor grows up to the most.
FIRST_WAIT, BACKOFF, MAX_WAIT = 0.25, 1.5, 8.0
# A node takes about as long as this many evaluations in a local solve.
EVALUATIONS_PER_NODE = 12
# A dive from a fractional point pays less often, as the tree and the MIP solver dive too.
DIVE_PENALTY = 8
# Every other local solve starts up to this share of each range away: a relaxation's point is often a saddle.
JITTER = 0.15
# HiGHS's MIP solver takes about as long to start as this many nodes. It runs again when their number has grown so much.
FIRST_MIP_NODE = 150
MIP_GROWTH = 4


class Schedule:
    """When to try something that may not pay. It counts work and not seconds, so that a search is repeatable."""

    def __init__(self) -> None:
        self._wait, self._next = FIRST_WAIT, 0.0

    def due(self, node: int) -> bool:
        return node >= self._next

    def record(self, node: int, cost: float, *, paid: bool) -> None:
        """cost : of the attempt, in nodes."""
        self._wait = max(FIRST_WAIT, self._wait / 4) if paid else min(self._wait * BACKOFF, MAX_WAIT)
        self._next = node + (0.0 if paid else self._wait * cost)


class Heuristics:
    def __init__(
        self, program: Program, model: CompiledModel, incumbent: Incumbent, statistics: Statistics, budget: Budget
    ) -> None:
        self._program, self._model, self._incumbent = program, model, incumbent
        self._statistics, self._budget = statistics, budget
        self._integer = np.flatnonzero(program.integer)
        self._local_solves, self._dives = Schedule(), Schedule()
        self._next_mip = FIRST_MIP_NODE
        self._first: Relaxed | None = None
        self._random = np.random.default_rng(0)

    def run(self, node: int, relaxed: Relaxed, box: FloatArray) -> None:
        """Try the relaxation's point, and whatever else is due at this count of nodes. box : (2, variables)."""
        frame, z, incumbent = relaxed.frame, relaxed.answer.z, self._incumbent
        point = frame.point(np.clip(0.5, *frame.bounds) if z is None else z)[: box.shape[1]]
        self._first = relaxed if node == 1 or self._first is None else self._first
        integral = not len(fractional(point, self._program.integer))
        schedule, cutoff = self._local_solves if integral else self._dives, incumbent.cutoff
        incumbent.offer(point)
        if incumbent.value < cutoff:
            incumbent.polish()
        elif schedule.due(node):
            before = self._statistics.evaluations
            self._descend(point, box)
            cost = (self._statistics.evaluations - before) / EVALUATIONS_PER_NODE
            schedule.record(node, cost if integral else DIVE_PENALTY * cost, paid=incumbent.value < cutoff)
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
