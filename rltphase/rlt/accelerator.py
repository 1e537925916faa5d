"""The hook by which knowledge of a program's structure works on boxes, in batches, before any node solver does."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from rltphase.base.arrays import BoolArray, FloatArray, IntArray

if TYPE_CHECKING:
    from rltphase.rlt.solvers.guard import GuardedSolver


@dataclass(frozen=True, eq=False)
class Boxes:
    """A batch of boxes.

    lower, upper : (boxes, variables).
    bound : (boxes,) proven lower bounds on the objective in each; −inf where none is known.
    """

    lower: FloatArray
    upper: FloatArray
    bound: FloatArray

    def __len__(self) -> int:
        return len(self.bound)

    def __getitem__(self, rows: IntArray | BoolArray | slice) -> "Boxes":
        return Boxes(self.lower[rows], self.upper[rows], self.bound[rows])

    @staticmethod
    def join(batches: Sequence["Boxes"]) -> "Boxes":
        return Boxes(
            np.concatenate([batch.lower for batch in batches]),
            np.concatenate([batch.upper for batch in batches]),
            np.concatenate([batch.bound for batch in batches]),
        )


@dataclass(frozen=True, eq=False)
class Screening:
    """What is left of a batch. Together the three kinds of box hold all its feasible points below the cutoff.

    again : boxes, contracted or split, that go back into the queue and will be screened again.
    relax : boxes for the RLT relaxation. Their children will be screened.
    settled : boxes that need no more work. Their bounds enter the certificate, and an enumeration lists them.
    points : (points, variables) candidates for the incumbent, which the search checks.
    nodes : how many boxes were examined, if not just those of the batch.
    branched : how many boxes were split. ``branched_without_solver`` counts those that the node solver had not bounded.
    """

    again: Boxes | None = None
    relax: Boxes | None = None
    settled: Boxes | None = None
    points: FloatArray | None = None
    nodes: int | None = None
    branched: int = 0
    branched_without_solver: int = 0


class Accelerator(Protocol):
    """Works on a program that is minimised. The certificate rests on its bounds as it does on the relaxation's."""

    batch_size: int

    def screen(
        self, boxes: Boxes, cutoff: float, incumbent: FloatArray | None, solver: "GuardedSolver | None" = None
    ) -> Screening:
        """Contract, bound, split or discard up to ``batch_size`` boxes.

        Any point whose objective is ``cutoff`` or more may be dropped. The cutoff is infinite without an incumbent.

        solver : the search's node solver, for relaxations of the accelerator's own.
        """
        ...


class Region(Protocol):
    """The neighbourhoods of some solutions. The caller knows what the variables mean, and so what is near."""

    def holds(self, boxes: Boxes) -> BoolArray:
        """(boxes,): which lie wholly inside."""
        ...

    def protruding(self, boxes: Boxes) -> IntArray:
        """(boxes,): for each that no bound can discard, as it holds a solution, the variable to split; else −1."""
        ...

    def admit(self, points: FloatArray) -> None:
        """Grow until each of points : (points, variables) lies well inside. All are below the level."""
        ...
