"""The slab route: rounds of fresh starts, and of moves from the best minima."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice
from typing import TypeAlias

import gemmi
import numpy as np

from rltphase.base.budget import Budget
from rltphase.base.options import OptionGroup, option
from rltphase.crystal.lattice import friedel_closure
from rltphase.data.dataset import Dataset
from rltphase.phasing.candidates import Candidate, Candidates
from rltphase.phasing.fit.accuracy import COARSEST
from rltphase.phasing.fit.descent import refine
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.observations import FAIR_FIT, Observations
from rltphase.phasing.fit.origin import in_setting
from rltphase.phasing.fit.sampling import seconds_per_step
from rltphase.phasing.fit.triplets import RESTRAINT
from rltphase.phasing.model_choice.beams import least_reach, with_reach
from rltphase.phasing.propose.moves import Moves, blended, most_promising
from rltphase.phasing.propose.starts import Starts
from rltphase.phasing.propose.thickness import flattened
from rltphase.rlt.solution import Map

logger = logging.getLogger(__name__)

EXPLORING_ITERATIONS, SETTLING_ITERATIONS, TOLERANCE = 22, 12, 4e-3
"""Enough to tell which minimum a descent is bound for."""
STARTS_PER_ROUND, MOVES_PER_ROUND = 4, (4, 2)
"""The moves go to the best minima that have some left."""
PATIENCE = 2
"""Rounds without a new leader that end the search, though too few starts agree. The wider model gets twice as many."""
NEW_LEAD = 0.98
"""Of the leader's loss. Short descents scatter by this much."""
CLEAR = 1.2
"""In the wider model, the leading false minima of a random crystal lie within a tenth of each other's loss."""
MOVES, RANDOM_MOVES = ("twin", "flatten", "blend", "floor", "columns", "inverse"), ("blend", "shake")
RANDOM_SECONDS, MOST_RANDOM = 0.04, 9
"""A minimum gets as many random moves as this much work allows for a step of each. With few discs, all the starts
that lean on peaks can share one false minimum, which about one such move in five leaves."""
LEADERS = 6
"""The most minima that are blended, or that a run hands on."""


@dataclass(frozen=True, kw_only=True)
class ThickSettings(OptionGroup):
    max_starts: int = option(48, "Most independent starts of the slab route's search.", minimum=1)
    agreeing_starts: int = option(3, "The slab route stops once this many starts have reached its best fit.", minimum=1)


Trial: TypeAlias = tuple[list[Fit], Dataset | None, frozenset[int]]
"""Starts, of which the most promising is taken; the tilts to explore, unless it is near a minimum; and the fresh starts
that it is owed to."""


def descend(
    common: Dataset, group: gemmi.SpaceGroup | None, hold: tuple[str, ...], budget: Budget, trial: Trial
) -> Fit:
    """Explore among the recorded beams, and without symmetry so that signs can turn. Then settle."""
    descent = partial(refine, budget=budget, accuracy=COARSEST, tolerance=TOLERANCE)
    (fit,), own = most_promising(common, trial[0], 1), trial[1]
    if own is not None:  # the tails of a wedge say nothing of its thickness
        hold += ("absorption", "thickness_spread", *(["thickness"] if fit.instrument.thickness_spread else []))
        narrow = replace(fit.with_factors(fit.factors.select(friedel_closure(own.hkl))), reach=least_reach(own))
        fit = with_reach(common, descent(own, narrow, iterations=EXPLORING_ITERATIONS, hold=hold), fit.reach)
    fit = fit.with_factors(in_setting(common, fit.factors, group))
    settle = partial(descent, iterations=SETTLING_ITERATIONS, hold=["thickness_spread"], restraint=RESTRAINT)
    return settle(common, fit, group=group)


class SlabSearch:
    """It begins with flat slabs in the plainest model, and turns to ``Starts.widened`` if those leave doubt.

    map : runs a round's descents, in any process. The result does not depend on it.
    started : the fresh starts made.
    """

    def __init__(self, starts: Starts, group: gemmi.SpaceGroup | None, map: Map = map) -> None:
        self._starts, self._group, self._map = starts, group, map
        self._moves = Moves(starts.common, None, starts.rng, starts.amplitudes[0])
        count = np.clip(RANDOM_SECONDS / seconds_per_step(starts.common, starts.fresh(0)), 2, MOST_RANDOM)
        self._names = [*MOVES, *islice(cycle(RANDOM_MOVES), int(count))]
        self._minima, self._wide, self.started = Candidates(starts.common), False, 0

    def run(self, settings: ThickSettings, budget: Budget) -> list[Candidate]:
        """Until enough starts have reached a minimum that withstands its moves, or none new has led for a while.

        Returns the leading minima that are new. A further call takes the agreement so far for a false one.
        """
        starts, resumed, leader, stale, reported = self._starts, bool(self.started), None, 0, ""
        descent = partial(descend, starts.common, self._group, starts.hold, budget)
        while not (resumed and starts.hopeless):
            wanted = resumed or self._agreeing() < settings.agreeing_starts
            patience = 1 if self._wide and self._clear() and not resumed else PATIENCE * (1 + (resumed or self._wide))
            if self.started and not (self._wide or starts.thin) and self._doubtful(wanted, stale >= patience):
                trials, leader = self._widen(), None
            elif not (trials := self._round(settings.max_starts if wanted and stale < patience else 0)):
                break
            for fit, (*_, origins) in zip(self._map(descent, trials), trials, strict=True):
                self._minima.add(fit, "slab" if fit.instrument.thickness_spread is None else "wedge", origins)
            best = self._minima.best.fit
            new = leader is None or (best.score < NEW_LEAD * leader.score and not self._minima.alike(leader, best))
            leader, stale = (best, 0) if new else (leader, stale + 1)
            line = f"loss {best.loss:.2g} at {best.thickness_nm:.3g} nm, reached by {self._agreeing()}"
            if line != reported:
                logger.info("Slab search: %s of %d starts", reported := line, self.started)
            if budget.exhausted or starts.hopeless or stale > 2 * patience:
                break
        leading = (entry for entry in list(self._minima)[:LEADERS] if entry.first_time("handed on"))
        return [replace(entry, fit=entry.fit.without("outliers")) for entry in leading]

    def _round(self, most_starts: int) -> list[Trial]:
        """Fresh starts, and moves from the two best minima that have some left. Without starts, from the best alone."""
        numbers = range(self.started, min(self.started + STARTS_PER_ROUND, most_starts))
        trials: list[Trial] = [([self._fresh(number)], self._starts.view(), frozenset({number})) for number in numbers]
        self.started += len(numbers)
        leaders = (entry for entry in self._minima if len(self._names) - 1 not in entry.tried)
        for minimum, count in zip(leaders if numbers else [self._minima.best], MOVES_PER_ROUND, strict=False):
            trials += islice(self._untried(minimum), count)
        return trials

    def _widen(self) -> list[Trial]:
        """The two best minima in the wider model, flat and as wedges, which the starts that agreed have not tried."""
        logger.info("Slab search: adding absorption, further beams and wedges")
        shapes = [(entry, wedge) for entry in list(self._minima)[:2] for wedge in (False, True)]
        self._minima, self._wide = Candidates(self._starts.common), True
        return [([self._starts.widened(e.fit, wedge)], None, frozenset() if wedge else e.starts) for e, wedge in shapes]

    def _clear(self) -> bool:
        """Whether the best minimum stands out from all that are unlike it."""
        best, *others = (entry.fit for entry in self._minima)
        return next((fit.score > CLEAR * best.score for fit in others if not self._minima.alike(fit, best, 0.8)), False)

    def _doubtful(self, wanted: bool, stale: bool) -> bool:
        """Whether the plain model has had its chance. A bad fit has one round, or two if the thickness is sure."""
        common, data = self._starts.common, Observations.of(self._starts.common)
        if data.unexplained(self._minima.best.fit.loss * data.count, common.diffracted) < FAIR_FIT:
            return wanted and (stale or self.started >= 3 * STARTS_PER_ROUND)
        return not wanted or self.started >= (1 + self._starts.sharp) * STARTS_PER_ROUND

    def _fresh(self, number: int) -> Fit:
        """All that a start may take from the others is the shape of the best one's slab."""
        start = self._starts.fresh(number)
        start = self._starts.widened(start, number % 4 == 0) if self._wide else start
        if not len(self._minima) or number % 4 not in ((1, 3) if self._wide else (1,)):
            return start
        best = self._minima.best.fit
        shape = {name: getattr(best.instrument, name) for name in ("thickness_spread", "absorption")}
        return replace(start.with_instrument(**shape), thickness_nm=best.thickness_nm)

    def _untried(self, minimum: Candidate) -> Iterator[Trial]:
        """Moves from ``minimum``, each struck off as it is drawn. A random one is owed to one start only."""
        for index, name in enumerate(self._names):
            if minimum.first_time(index) and (starts := self._moved(name, minimum)):
                origins = sorted(minimum.starts)
                origins = [origins[index % len(origins)]] if name in RANDOM_MOVES and origins else origins
                yield starts, self._starts.view() if name in ("floor", *RANDOM_MOVES) else None, frozenset(origins)

    def _moved(self, name: str, minimum: Candidate) -> list[Fit]:
        fit, starts = minimum.fit, self._starts
        if name == "flatten":
            return [] if fit.instrument.thickness_spread is None else flattened(starts.common, fit)
        if name != "blend":
            return self._moves.starts(name, fit)
        others = [entry.fit for entry in list(self._minima)[:LEADERS] if entry is not minimum]
        chosen = starts.rng.permutation(len(others))[: starts.rng.integers(1, 4)]
        return [blended(starts.common, fit, [others[index] for index in chosen])] if others else []

    def _agreeing(self) -> int:
        """The starts that reached the best minimum, or one so like it that this model cannot tell them apart."""
        leaders = list(self._minima)[:LEADERS]
        return len({n for entry in leaders if self._minima.alike(entry.fit, leaders[0].fit) for n in entry.starts})
