"""The main loop of spatial branch and bound, for a program that is minimised."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.base.budget import Budget
from rltphase.rlt.accelerator import Accelerator, Boxes
from rltphase.rlt.errors import OutOfTimeError
from rltphase.rlt.options import SearchOptions
from rltphase.rlt.program import Program
from rltphase.rlt.solution import Statistics, Status
from rltphase.rlt.solvers.guard import GuardedSolver
from rltphase.rlt.solvers.problem import NodeSolver
from rltphase.rlt.tree import bernstein, tangent
from rltphase.rlt.tree.examiner import Examiner, Outcome
from rltphase.rlt.tree.frontier import Frontier, Node
from rltphase.rlt.tree.incumbent import Incumbent


class Tree:
    """Every feasible point below the cutoff lies in a box of ``frontier`` or of ``settled``, at all times.

    resolution : (variables,) a box that is no wider in any variable is settled.
    """

    def __init__(
        self,
        program: Program,
        options: SearchOptions,
        solver: NodeSolver,
        accelerator: Accelerator | None,
        budget: Budget,
        level: float | None = None,
        resolution: FloatArray | None = None,
    ) -> None:
        self._program, self._options, self._solver, self._budget = program, options, solver, budget
        self._accelerator, self._resolution = accelerator, resolution
        self.statistics = Statistics()
        self.incumbent = Incumbent(program, options, self.statistics, budget, level)
        # An accelerator finds its own incumbents, so there is nothing to dive for.
        self.frontier = Frontier("best" if accelerator and options.node_order == "hybrid" else options.node_order)
        self.frontier.push(Node(Boxes(program.lower[None], program.upper[None], np.array([-math.inf]))))
        self.settled: list[Boxes] = []
        self._settled_bound = math.inf
        self.nodes = 0

    @property
    def bound(self) -> float:
        """No feasible point is below this."""
        return min(self.frontier.bound, self._settled_bound, self.incumbent.cutoff)

    def run(self, observe: Callable[[Node], bool]) -> Status | None:
        """Work until no open box is below the cutoff, or return the limit that came first."""
        node_limit = 1 if self._options.root_only else self._options.node_limit or math.inf
        while self.frontier.bound < self.incumbent.cutoff:
            if self._budget.exhausted:
                return "interrupted" if self._budget.interrupted else "time_limit"
            if self.nodes >= node_limit:
                return "node_limit"
            if self._accelerator is None or self.frontier.peek(self.incumbent.cutoff).screened:
                node = self._relax_next()
            else:
                node = self._screen_next(self._accelerator, min(self._accelerator.batch_size, node_limit - self.nodes))
            if len(node.boxes) and observe(node) and self.frontier.bound < self.incumbent.cutoff:
                return "interrupted"
        return None

    @cached_property
    def _examiner(self) -> Examiner:
        with self.statistics.timing("model"):
            return Examiner(
                self._program,
                self._options,
                self._solver,
                self.incumbent,
                self.statistics,
                self._budget,
                self._resolution,
            )

    def _relax_next(self) -> Node:
        node = self.frontier.pop(self.incumbent.cutoff)
        boxes = node.boxes
        if boxes.bound[0] >= self.incumbent.cutoff:
            return Node(boxes[:0])
        box, bound = np.array([boxes.lower[0], boxes.upper[0]]), float(boxes.bound[0])
        self.nodes += 1
        if self.nodes == 1 and self.incumbent.improves_cutoff:
            bound = max(bound, self._prepare_root())
        try:
            outcome = (
                self._examiner.examine(box, bound, node.start) if bound < self.incumbent.cutoff else Outcome(bound, [])
            )
        except OutOfTimeError:
            outcome = Outcome(bound, [box])
        self.statistics.branched += len(outcome.children) > 1
        for box in outcome.children:
            child = Boxes(box[:1], box[1:], np.array([outcome.bound]))
            if len(outcome.children) == 1:
                self._stop_at(child, node)
            elif len(child := self._still_open(child)):
                self.frontier.push(Node(child, node.depth + 1, outcome.start))
        return node

    def _prepare_root(self) -> float:
        """Find a first incumbent, and a bound if that is cheap, before any time goes into the model."""
        program = self._program
        if self._options.bernstein and not self._options.root_only and bernstein.applies(program):
            with self.statistics.timing("bernstein"):
                return bernstein.bound(program, self.incumbent, self._budget)
        if self.incumbent.x is None:
            ends = np.where(np.isfinite(program.box), program.box, 0.0)
            # Off the centre, which is a stationary point of many a symmetric program.
            share = np.random.default_rng(0).uniform(0.4, 0.6, len(program.names))
            self.incumbent.descend(ends[0] + share * (ends[1] - ends[0]))
            self.incumbent.polish()
        if self._options.cuts == "none" or self._options.root_only:
            return -math.inf
        solver = GuardedSolver(self._solver, self.statistics, self._budget)
        return tangent.bound(program, self.incumbent, solver, self._budget)

    def _stop_at(self, box: Boxes, node: Node) -> None:
        """Keep a box that cannot be split. If a limit cut its relaxation short, it is still open."""
        if self._budget.exhausted:
            self.frontier.push(node._replace(boxes=box))
        else:
            self.statistics.unresolved += 1
            self._settle(box)

    def _screen_next(self, accelerator: Accelerator, most: float) -> Node:
        nodes = [self.frontier.pop(self.incumbent.cutoff)]
        count = len(nodes[0].boxes)
        while (
            self.frontier
            and not (top := self.frontier.peek(self.incumbent.cutoff)).screened
            and count + len(top.boxes) <= most
        ):
            count += len(top.boxes)
            nodes.append(self.frontier.pop(self.incumbent.cutoff))
        boxes, depth = Boxes.join([node.boxes for node in nodes]), max(node.depth for node in nodes)
        if count > most:
            self.frontier.push(Node(boxes[int(most) :], depth))
            boxes = boxes[: int(most)]
        boxes = boxes[boxes.bound < self.incumbent.cutoff]
        if len(boxes):
            self._screen(accelerator, Node(boxes, depth, nodes[0].start))
        return Node(boxes, depth)

    def _screen(self, accelerator: Accelerator, node: Node) -> None:
        with self.statistics.timing("screening"):
            screening = accelerator.screen(node.boxes, self.incumbent.cutoff, self.incumbent.x)
        if screening.points is not None:
            self.incumbent.offer(screening.points)
        if screening.settled is not None:
            self._settle(screening.settled)
        if screening.again is not None:
            again = self._still_open(screening.again)
            again = again[np.argsort(again.bound, kind="stable")]
            for first in reversed(range(0, len(again), accelerator.batch_size)):
                self.frontier.push(Node(again[first : first + accelerator.batch_size], node.depth + 1, node.start))
        relax = node.boxes[:0] if screening.relax is None else self._still_open(screening.relax)
        for row in range(len(relax)):
            self.frontier.push(Node(relax[row : row + 1], node.depth, node.start, screened=True))
        # A box that is passed on is counted when it is relaxed.
        self.nodes += max(0, (len(node.boxes) if screening.nodes is None else screening.nodes) - len(relax))

    def _still_open(self, boxes: Boxes) -> Boxes:
        """Drop the boxes at or above the cutoff, and settle those within the resolution."""
        boxes = boxes[~(boxes.bound >= self.incumbent.cutoff)]
        if self._resolution is None:
            return boxes
        narrow = (boxes.upper - boxes.lower - self._resolution).max(axis=1) <= 0
        self._settle(boxes[narrow])
        return boxes[~narrow]

    def _settle(self, boxes: Boxes) -> None:
        if len(boxes):
            self.settled.append(boxes)
            self._settled_bound = min(self._settled_bound, float(boxes.bound.min()))
