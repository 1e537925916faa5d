"""What a search reports, while it runs and at its end."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.rlt.accelerator import Boxes

Status: TypeAlias = Literal["optimal", "infeasible", "unbounded", "time_limit", "node_limit", "interrupted"]


def relative_gap(objective: float | None, bound: float | None) -> float | None:
    """|objective − bound| / |objective|, or None where that is unknown or infinite."""
    if objective is None or bound is None:
        return None
    if objective == bound:
        return 0.0
    gap = abs(objective - bound) / abs(objective) if objective else math.inf
    return gap if math.isfinite(gap) else None


class Progress(NamedTuple):
    """The state of a search, in the program's own sense. None stands for what is not known yet."""

    seconds: float
    nodes: int
    objective: float | None
    bound: float | None

    @property
    def gap(self) -> float | None:
        return relative_gap(self.objective, self.bound)


@dataclass(frozen=True, eq=False)
class NodeReport:
    """What the callback gets after each node, or after each batch of nodes that needed no relaxation.

    boxes : the node's box, or the batch, as taken from the queue.
    """

    progress: Progress
    depth: int
    open_nodes: int
    boxes: Boxes


# A callback that returns True ends the search, with the status "interrupted".
Callback: TypeAlias = Callable[[NodeReport], bool | None]
# Like the built-in ``map``, but free to make its calls on other machines.
Map: TypeAlias = Callable[..., Iterator[Any]]
_COUNTS = (
    *("relaxations", "iterations", "cuts", "fallbacks", "local_solves", "evaluations"),
    *("unresolved", "branched", "branched_without_solver"),
)


@dataclass
class Statistics:
    """Counts and times of one search.

    rows, columns : of the whole relaxation, without cuts; 0 if no node needed it.
    root_gap : between the root's bound and the final objective.
    relaxations, iterations : node problems solved, and the iterations that they took.
    fallbacks : node problems on which the chosen solver failed, stalled or was inaccurate.
    local_solves, evaluations : of the heuristics, and the values of the objective that they took.
    branched : boxes that were split, by any part of the search.
    branched_without_solver : those of them that the node solver had not bounded.
    unresolved : boxes whose gap stayed open because they were too small to split, or because of rounding.
    """

    rows: int = 0
    columns: int = 0
    root_bound: float | None = None
    root_gap: float | None = None
    relaxations: int = 0
    iterations: int = 0
    cuts: int = 0
    fallbacks: int = 0
    local_solves: int = 0
    unresolved: int = 0
    seconds_by_part: dict[str, float] = field(default_factory=dict)
    trace: list[Progress] = field(default_factory=list, repr=False)
    branched: int = 0
    branched_without_solver: int = 0
    evaluations: int = 0

    def add(self, other: "Statistics") -> None:
        """Count in a worker's part of the search, or a block's."""
        for name in _COUNTS:
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.rows, self.columns = max(self.rows, other.rows), max(self.columns, other.columns)
        for part, seconds in other.seconds_by_part.items():
            self.seconds_by_part[part] = self.seconds_by_part.get(part, 0.0) + seconds

    def taken(self) -> "Statistics":
        """The counts and times so far, which start from zero again."""
        copy = replace(self)
        self.__dict__.update(dict.fromkeys(_COUNTS, 0), seconds_by_part={})
        return copy

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds_by_part[part] = self.seconds_by_part.get(part, 0.0) + time.perf_counter() - start


@dataclass(frozen=True, eq=False)
class Solution:
    """Why the search stopped, the best point that it found, and the bound that it proved, in the program's sense.

    x : the best point by variable name, in the program's order.
    """

    status: Status
    objective: float | None
    bound: float | None
    gap: float | None
    nodes: int
    seconds: float
    x: dict[str, float] | None
    statistics: Statistics = field(repr=False)

    @property
    def point(self) -> FloatArray | None:
        """(variables,) the values of ``x``."""
        return None if self.x is None else np.array(list(self.x.values()))

    def summary(self) -> dict[str, Any]:
        """Everything but the statistics, ready for JSON."""
        return {name: getattr(self, name) for name in ("status", "objective", "bound", "gap", "nodes", "seconds", "x")}


@dataclass(frozen=True, eq=False)
class Cover:
    """Boxes that hold every feasible point whose objective is below a level.

    complete : False if a limit ended the search. The boxes then include those still open, however wide.
    """

    boxes: Boxes
    complete: bool
    nodes: int
    seconds: float
    statistics: Statistics = field(repr=False)
