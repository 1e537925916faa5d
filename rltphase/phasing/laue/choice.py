"""Adding the layers that help on held-out tilts, and ranking the candidates again with them."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from rltphase.base.budget import Budget
from rltphase.data.dataset import Dataset
from rltphase.phasing.candidates import Candidates
from rltphase.phasing.fit.cross_validation import CrossValidation
from rltphase.phasing.fit.model import Fit, LaueZones
from rltphase.phasing.laue import moves
from rltphase.phasing.laue.projection import layers_within, on_all_discs, widest_tilt
from rltphase.phasing.model_choice.beams import REACHES, next_reach, reach_within
from rltphase.phasing.model_choice.selection import ModelChoice
from rltphase.phasing.ranking import GAIN, MOST_ROUNDS
from rltphase.phasing.task import Task

logger = logging.getLogger(__name__)

Move: TypeAlias = Callable[[Dataset, Fit], Iterable[Fit]]

REACH = 1.3
"""Layers are tried one by one while their lines meet the tilts for spots out to this multiple of the outermost g.
The beams of the search go at least as far."""
LONG_PERIOD, FAR_REACH = 12.0, 2.0
"""Where no line crosses a disc, the first layer is tried only from this period in Å on, for spots out to this reach."""
CLOSE_FIT = 1e-3
"""With less of the curves' variation unexplained, layers without lines are not worth their unknowns."""
MOST_FACTORS = 2500
"""Beyond this the uncertainties take minutes."""
LINE_MARGIN = 1.5
"""Upper beams with spots of their own take part if their lines lie within this multiple of the widest tilt."""
SEARCH_BEAMS = 100
"""Moves are tried with about this many beams. The best fit gets further ones afterwards."""
TILTS = 240
"""To fit, and as many to hold out. A line is a few per cent of a disc, and needs some ten tilts on it."""
MOST_RIVALS = 6
"""The rivals that the projection has not clearly ruled out get Laue zones of their own, up to this many."""


def with_laue_zones(
    task: Task, candidates: Candidates, validation: CrossValidation, budget: Budget, restraint: float
) -> tuple[Candidates, CrossValidation, Mapping[str, float]]:
    """The candidates on all discs and tilts, the validation that ranked them, and the gain of each step of the model.

    candidates, validation : of the projection. They come back as they are if no layer can matter.
    restraint : as it was before any tie. One that was tightened against the lines' misfit would keep the layers empty.
    """
    dataset, asked = task.dataset, task.settings.refinement.chosen_zones
    needed = max(asked or 0, dataset.highest_layer)
    crossing = layers_within(dataset, 1.0) if asked is None else 0
    distant = asked is None and dataset.geometry.period > LONG_PERIOD and layers_within(dataset, FAR_REACH) > 0
    if budget.exhausted or not (needed or crossing or (distant and not validation.at_noise(candidates.best.fit))):
        return candidates, validation, {}

    possible = max(needed, 1, layers_within(dataset, REACH) if asked is None else 0)
    best, *rivals = candidates
    doubtful = [rival for rival in rivals if not validation.beats(best.fit, rival.fit, validation.excess(best.fit) / 2)]
    stage = _Stage(task, budget, restraint)
    fit = stage.first_layers(on_all_discs(dataset, best.fit), max(needed, crossing, 1), possible, bool(needed))
    if fit.laue is None and not crossing:
        return candidates, validation, stage.gains
    ranked = Candidates(dataset)
    ranked.add(fit, best.source, best.starts)
    for rival in rivals:
        if budget.exhausted:
            break
        start = replace(on_all_discs(dataset, rival.fit), reach=fit.reach)
        if rival in doubtful[:MOST_RIVALS]:
            start = stage.solved(start.in_model_of(fit), fit.laue, ranked.best.fit.loss)
        ranked.add(stage.validation.validated(start) if start.held_out is None else start, rival.source, rival.starts)
    stage.finish(ranked, possible)
    return ranked, stage.validation, stage.gains


class _Stage:
    """Upper factors are found without symmetry, since the projection leaves the group's origin in space open."""

    def __init__(self, task: Task, budget: Budget, restraint: float) -> None:
        self._task, self._budget, self._rng = task, budget, np.random.default_rng(task.settings.seed)
        self.validation = CrossValidation(task.dataset, None, budget, task.settings.seed, restraint, TILTS)
        self._choice = ModelChoice(self.validation, task.settings.refinement, known=task.known is not None)
        self._dataset, self.gains = self.validation.fitted, self._choice.gains
        self._crossed = layers_within(task.dataset, 1.0) > 0
        self._passed: list[Fit] = []

    def first_layers(self, projection: Fit, count: int, possible: int, required: bool) -> Fit:
        """With the fewest layers from ``count`` on that help: centring can leave the first ones empty."""
        flat = self.validation.refine(self._for_search(projection), iterations=1 if required else 10)
        # Where no line crosses a disc, so many further unknowns may gain merely by standing in for missing beams.
        margin = 0.0 if self._crossed else None
        for zones in range(count, possible + 1):
            laue = LaueZones(zones, LINE_MARGIN * widest_tilt(self._task.dataset))
            if not (required or self._affordable(replace(flat, laue=laue))):
                break
            fit = self.solved(projection, laue)
            if self._choice.decided(
                f"laue_zones {zones}", flat, fit, required or self.validation.beats(fit, flat, margin)
            ):
                return fit
        return flat if flat.reach == projection.reach else self.validation.refine(projection, iterations=10)

    def solved(self, projection: Fit, laue: LaueZones | None, target: float = math.inf) -> Fit:
        """``projection`` with upper factors of its own."""
        if laue is None:
            return self.validation.refine(projection, target=target)
        start, known = moves.opened(self._dataset, self._for_search(projection), laue, self._rng), self._task.known
        start = start if known is None else next(moves.from_known(self._dataset, start, known), start)
        fit = self.validation.refine(start, iterations=15, target=target)
        return self._moved(fit, moves.squared, target=target)

    def finish(self, candidates: Candidates, possible: int) -> None:
        """Complete the best one's model, impose the group, and refine the near rivals alike."""
        validation, best, group = self.validation, candidates.best, self._task.group
        ranked = best.fit  # in the model that the rivals are in
        # Where the layers share spots, their interference tells the polarity, and the inverse is no trap.
        fit, kinds = best.fit, [moves.floored, moves.squared, moves.turned]
        kinds += [moves.mirrored] if self._dataset.highest_layer else []
        for _ in range(MOST_ROUNDS):
            fit = self._choice.with_effects(self._more_layers(fit, possible))
            if fit.laue is None or (moved := self._moved(fit, *kinds)) is fit:
                break
            fit = moved
        best = candidates.replace(best, fit)
        for passed in self._passed if self._dataset.highest_layer else ():  # upper discs are a part of the answer
            candidates.add(passed, best.source)
        best, *rivals = candidates
        fit = self._widened(best.fit, possible)
        near = [
            rival
            for rival in rivals
            if not validation.rules_out(ranked, rival.fit) or not validation.rules_out(best.fit, rival.fit)
        ]
        starts = [(best, fit), *((rival, replace(rival.fit.in_model_of(fit), loss=fit.loss)) for rival in near)]
        validation.group = group
        for candidate, start in starts:
            if group is not None:
                start = moves.in_group(self._dataset, start, group)
            if start is not fit:
                start = validation.refine(start, target=math.inf if candidate is best else candidates.best.fit.loss)
            if candidate in list(candidates):
                candidates.replace(candidate, start)
        self.add_twin_and_inverse(candidates)

    def add_twin_and_inverse(self, candidates: Candidates) -> None:
        """Of the whole best crystal. Those of its projection lack its upper factors, and can stall far above it."""
        validation = self.validation
        for _ in range(MOST_ROUNDS):
            fit = candidates.best.fit
            if fit.laue is None or self._budget.exhausted:
                break
            for source, start in moves.twin_and_inverse(self._dataset, fit):
                if validation.group is not None:
                    start = moves.in_group(self._dataset, start, validation.group)
                candidates.add(validation.refine(start, target=candidates.best.fit.loss), source)
            if candidates.same(candidates.best.fit, fit):
                break

    def _moved(self, fit: Fit, *kinds: Move, target: float = math.inf) -> Fit:
        """The first descent from a move that gains on ``fit``, or else ``fit``."""
        for start in (start for move in kinds for start in move(self._dataset, fit)):
            if self._budget.exhausted or self.validation.at_noise(fit):
                break
            trial = self.validation.refine(
                start, target=min(target, GAIN * fit.loss), until=partial(_is_back, fit, start)
            )
            gained = trial.score < GAIN * fit.score
            self._passed.append(fit if gained else trial)
            if gained:
                return trial
        return fit

    def _for_search(self, projection: Fit) -> Fit:
        """With the beams of the search. Missing beams can outweigh the layers, so fits are compared at equal beams."""
        reach = max(reach_within(self._dataset.zero_layer(), SEARCH_BEAMS, REACHES[1]), REACH)
        reach = self._task.settings.refinement.beam_reach or reach
        return replace(projection, reach=reach if self._crossed else max(projection.reach, reach))

    def _widened(self, fit: Fit, possible: int) -> Fit:
        """Real crystals have further beams, so a modest gain keeps each step of them."""
        validation, narrow = self.validation, fit
        while self._task.settings.refinement.beam_reach is None and not self._budget.exhausted:
            if validation.at_noise(fit) or (reach := next_reach(self._dataset.zero_layer(), fit.reach)) is None:
                break
            wider = validation.refine(replace(fit, reach=reach, held_out=None), iterations=15, target=fit.loss)
            if not self._choice.decided(f"beam_reach {reach:g}", fit, wider, wider.score < GAIN * fit.score):
                break
            fit = wider
        return fit if fit is narrow else self._choice.with_effects(self._more_layers(fit, possible))

    def _more_layers(self, fit: Fit, possible: int) -> Fit:
        """Layers beyond ``possible`` have no line, but heavy atoms in them still shape the wave at the surfaces."""
        validation = self.validation
        while fit.laue is not None and self._task.settings.refinement.chosen_zones is None:
            lineless = fit.laue.count >= possible
            laue = replace(fit.laue, count=fit.laue.count + 1 + lineless)
            name, start = f"laue_zones {laue.count}", moves.opened(self._dataset, fit, laue, self._rng)
            settled = validation.at_noise(fit) or (lineless and validation.unexplained(fit) < CLOSE_FIT)
            if settled or len(start.factors.hkl) > MOST_FACTORS or not self._affordable(start):
                break
            if not self._choice.due(name, fit):
                break
            wider = validation.refine(start, iterations=15, target=GAIN * fit.loss)
            if not self._choice.decided(name, fit, wider, validation.beats(wider, fit, 0)):
                break
            fit = wider
        return fit

    def _affordable(self, fit: Fit) -> bool:
        assert fit.laue is not None
        count = fit.laue.count
        return not self._budget.exhausted and self._choice.affordable(
            f"laue_zones {count}", fit, f"--laue-zones {count}"
        )


def _is_back(parent: Fit, start: Fit, trial: Fit) -> bool:
    """Whether a descent from ``start`` has undone all but a fifth of the move from ``parent``, and gained nothing."""
    move, rest = (fit.factors.at(parent.factors.hkl) - parent.factors.u for fit in (start, trial))
    return bool(parent.loss < trial.loss < 2 * parent.loss and np.vdot(move, rest).real < np.vdot(move, move).real / 5)
