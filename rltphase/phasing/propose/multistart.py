"""Rounds of fresh starts, and of moves from the best minima, in one cheap model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice
from typing import TypeAlias

import gemmi
import numpy as np

from rltphase.base.budget import Budget
from rltphase.data.dataset import Dataset
from rltphase.phasing.candidates import Candidate, Candidates
from rltphase.phasing.estimate import views
from rltphase.phasing.fit.accuracy import COARSEST
from rltphase.phasing.fit.descent import refine
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import misfit
from rltphase.phasing.fit.origin import in_setting
from rltphase.phasing.fit.sampling import seconds_per_step
from rltphase.phasing.fit.triplets import RESTRAINT
from rltphase.phasing.model_choice.beams import next_reach, with_reach
from rltphase.phasing.propose.moves import Moves, most_promising
from rltphase.phasing.propose.starts import COMMON_SHARE, OWN_TILTS, Starts
from rltphase.phasing.propose.thickness import TYPICAL_ABSORPTION
from rltphase.rlt.solution import Map

EXPLORING_ITERATIONS, SETTLING_ITERATIONS, TOLERANCE = 25, 14, 4e-3
STARTS_PER_ROUND, MOVES_PER_ROUND = 4, (3, 2, 1)
"""The moves go to the best few minima that have some left."""
MOST_SETTLING_ROUNDS = 24
"""Without fresh starts. Each better minimum that a move finds must be tried in its turn."""
MOVES, RANDOM_MOVES = ("twin", "columns", "rephase", "inverse", "floor"), ("omit", "omit", "shake")
RANDOM_SECONDS, MOST_RANDOM = 0.04, 9
"""A minimum gets as many random moves as this much work allows for a step of each. With few discs, all the starts
that lean on peaks can share one false minimum, which about one such move in five leaves."""
RACING_RATIO = 1.6
"""An exploration goes on if it is within this factor of the best one, or in the better half of all."""


@dataclass(frozen=True, eq=False)
class Job:
    """One descent. It depends on nothing else, so any process may run it.

    starts : it takes the one that fits best as it stands.
    fixed : what it never refines.
    own : tilts that it explores first, with ``hold`` fixed too; None for a start that is near a minimum.
    cutoff : an exploration whose loss on the common tilts is above this is dropped.
    phases_only : keep only the phases that the exploration finds, and never drop it.
    """

    starts: list[Fit]
    common: Dataset
    group: gemmi.SpaceGroup | None
    budget: Budget
    fixed: tuple[str, ...] = ()
    own: Dataset | None = None
    hold: tuple[str, ...] = ()
    cutoff: float = math.inf
    phases_only: bool = False


Outcome: TypeAlias = tuple[Fit | None, float | None]
"""The minimum, unless it was dropped, and the loss after exploring."""


def descend(job: Job) -> Outcome:
    """Explore without symmetry, since a sign that a group fixes cannot turn, and then settle within the group."""
    descent = partial(refine, budget=job.budget, accuracy=COARSEST, tolerance=TOLERANCE)
    (fit,), explored = most_promising(job.common, job.starts, 1), None
    if job.own is not None:
        found = descent(job.own, fit, iterations=EXPLORING_ITERATIONS, hold=job.hold + job.fixed)
        u = abs(fit.factors.at(found.factors.hkl)) * np.exp(1j * np.angle(found.factors.u))
        fit = fit.with_factors(replace(found.factors, u=u)) if job.phases_only else found
    fit = fit.with_factors(in_setting(job.common, fit.factors, job.group))
    if job.own is not None and not job.phases_only and (explored := misfit(job.common, fit, COARSEST)) > job.cutoff:
        return None, explored
    settle = partial(descent, iterations=SETTLING_ITERATIONS, hold=job.fixed, restraint=RESTRAINT)
    return settle(job.common, fit, group=job.group), explored


class Multistart:
    """A search that ends once ``agreeing`` of at most ``most`` starts have reached a minimum that withstands its moves.

    template : a job with the tilts, group and budget of all descents.
    started, work : the fresh starts made, and the seconds of a step summed over all descents.
    """

    likeness: float | None = None
    moves: tuple[str, ...] = MOVES

    def __init__(self, starts: Starts, template: Job, most: int, agreeing: int) -> None:
        self._starts, self._template, self._most, self._needed = starts, template, most, agreeing
        self._moves = Moves(starts.common, None, starts.rng, starts.amplitudes[0])
        self._seconds = seconds_per_step(starts.common, self.fresh(0))
        self._random = list(islice(cycle(RANDOM_MOVES), int(np.clip(RANDOM_SECONDS / self._seconds, 1, MOST_RANDOM))))
        self._explored: list[float] = []
        self._settling_rounds = 0
        self._widened: Fit | None = None
        self.minima = Candidates(starts.common, self.likeness)
        self.started, self.work, self.finished = 0, 0.0, False

    @property
    def agreeing(self) -> int:
        """The starts that reached the best minimum, or one so like it that this model cannot tell them apart."""
        leaders = list(self.minima)[: self._needed + 1]
        return len({n for entry in leaders if self.minima.alike(entry.fit, leaders[0].fit) for n in entry.starts})

    def widened(self) -> Fit:
        """The best minimum, with absorption and further beams if they help. Heavy columns need them."""
        best, common = self.minima.best, self._starts.common
        if self._widened is None or best.first_time("widened"):
            best.tried.add("widened")
            start = with_reach(common, best.fit, next_reach(common, best.fit.reach) or best.fit.reach)
            job = replace(self._template, starts=[start.with_instrument(absorption=TYPICAL_ABSORPTION)])
            self._widened = descend(job)[0] or best.fit
        return min(self._widened, best.fit, key=lambda fit: fit.loss)

    def fresh(self, number: int) -> Fit:
        """All that a start may take from the others is the best one's thickness."""
        start = self._starts.fresh(number)
        borrowed = number and len(self.minima) and self._starts.rng.random() < 1 / 3
        return replace(start, thickness_nm=self.minima.best.fit.thickness_nm) if borrowed else start

    def view(self) -> Dataset:
        return self._starts.view()

    def run_round(self, map: Map) -> None:
        wanted = STARTS_PER_ROUND if self.agreeing < self._needed else 0
        numbers = range(self.started, min(self.started + wanted, self._most))
        trials = [(self._exploring([self.fresh(number)]), frozenset({number})) for number in numbers]
        leaders = (entry for entry in self.minima if len(self.moves) + len(self._random) - 1 not in entry.tried)
        shares = zip(leaders, MOVES_PER_ROUND, strict=False) if numbers else [(self.minima.best, STARTS_PER_ROUND)]
        for minimum, count in shares:
            trials += islice(self._untried(minimum), count)
        for (fit, explored), (_, origins) in zip(map(descend, [job for job, _ in trials]), trials, strict=True):
            self._explored += [] if explored is None else [explored]
            if fit is not None:
                self.minima.add(fit, "slab", origins)
        self.started, self.work = self.started + len(numbers), self.work + len(trials) * self._seconds
        self._settling_rounds += not numbers
        self.finished = not trials or self._settling_rounds > MOST_SETTLING_ROUNDS

    def _untried(self, minimum: Candidate) -> Iterator[tuple[Job, frozenset[int]]]:
        """Moves from ``minimum``, each struck off as it is drawn, and the starts that it is owed to."""
        for index, name in enumerate([*self.moves, *self._random]):
            if not minimum.first_time(index):
                continue
            origins = sorted(minimum.starts)
            if name in RANDOM_MOVES:  # luck, which only one of the starts has had
                origins = [origins[index % len(origins)]]
            if name == "omit":
                own = views.half_the_discs(self._starts.quiet(OWN_TILTS, COMMON_SHARE), self._starts.rng)
                job = replace(self._template, starts=[minimum.fit], own=own, hold=("scale", "thickness"))
                yield replace(job, phases_only=True), frozenset(origins)
            elif starts := self._moves.starts(name, minimum.fit):
                near = name in ("twin", "columns", "inverse")
                yield replace(self._template, starts=starts) if near else self._exploring(starts), frozenset(origins)

    def _exploring(self, starts: list[Fit]) -> Job:
        losses = self._explored or [math.inf]
        cutoff = max(float(np.median(losses)), RACING_RATIO * min(losses))
        return replace(self._template, starts=starts, own=self.view(), hold=self._starts.hold, cutoff=cutoff)
