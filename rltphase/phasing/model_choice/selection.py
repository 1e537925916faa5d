"""Growing the model by one step after another, each kept only if it helps on held-out tilts."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from rltphase.data.dataset import Dataset
from rltphase.phasing.estimate.initial_effects import normalised
from rltphase.phasing.fit.cross_validation import MARGIN, CrossValidation
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.observations import POOR_FIT, ROUGH_FIT, ROUGH_LOSS
from rltphase.phasing.fit.parameters import LEAST_REACH
from rltphase.phasing.fit.sampling import is_cheap, seconds_per_step
from rltphase.phasing.fit.settings import CHEAP_EFFECTS, COSTLY_EFFECTS, EFFECTS, LAST_EFFECTS, RefineSettings
from rltphase.phasing.model_choice.beams import MOST_BEAMS, REACHES, best_shell, next_reach, with_reach
from rltphase.phasing.model_choice.screening import Proposal, Screen

logger = logging.getLogger(__name__)

TRUNCATION_LOSS = 1e-5
"""The most that missing beams and Laue zones left in multislice data. A false effect can absorb a part of that."""
SCALES = ("disc_scale", "tilt_scale")
"""These give up information, so they must win by the margin that a thick crystal must."""
LEAST_PROMISE, LEAST_SMOOTHING_PROMISE = 0.02, 0.05
"""The share of the loss that an effect must promise, before anything is refined, to be worth a trial. Blur, bend and
wedge promise up to 0.04 on data that have none, since they also smooth the model's own errors, so they need the
second figure."""
RETRY = 0.7
"""A step is tried again once the loss has fallen to this share of what it was."""
MOST_SECONDS = 4.0
"""For one step of a descent. A model that would take longer is tried only on request."""


class ModelChoice:
    """known : whether the crystal was given. Its amplitudes then vouch for the scales that it shows.
    gains : for each step that was tried, the share of the held-out loss that it removed.
    """

    def __init__(self, validation: CrossValidation, settings: RefineSettings, *, known: bool = False) -> None:
        vouched_for = SCALES if known else ("tilt_scale",) if normalised(validation.fitted) else ()
        self._suspect = [name for name in SCALES + LAST_EFFECTS if name not in vouched_for]
        self._validation, self._settings, self._dataset = validation, settings, validation.fitted
        self._tried_at: dict[str, float] = {}
        self._loss = math.inf
        self.gains: dict[str, float] = {}

    def as_requested(self, fit: Fit) -> Fit:
        """``fit``, refined with the beams and the effects that the settings ask for."""
        chosen, reach = self._settings.chosen_effects, self._settings.beam_reach
        if reach not in (None, fit.reach):
            fit = with_reach(self._dataset, fit, reach or 1.0)
        for effect in EFFECTS if chosen is not None else ():
            if effect in fit.effects and effect not in (*(chosen or ()), "tilt_correction"):
                fit = fit.without(effect)
            elif effect in (chosen or ()) and not _has(fit, effect):
                fit = Screen(self._dataset, self._validation.refine(fit)).propose(effect).fit
        return self._validation.refine(fit)

    def for_known(self, fit: Fit) -> Fit:
        """A known crystal as it stands, in a model that can be afforded and with the levels of the discs.

        Its intensities show a scale or a background before any descent, which would spend the blur on them.
        """
        settings, validation = self._settings, self._validation
        if settings.beam_reach is None and seconds_per_step(self._dataset, fit) > MOST_SECONDS:
            fit = replace(fit, reach=LEAST_REACH)
        fit = validation.validated(fit)
        for name in ("disc_scale", "background") if settings.chosen_effects is None else ():
            if name not in fit.effects and not validation.budget.exhausted:
                trial = validation.validated(Screen(self._dataset, fit).propose(name).fit)
                fit = trial if trial.loss < (1 - MARGIN / 2) * fit.loss else fit
        return fit

    def other_beams(self, fit: Fit, *, tied: bool = False) -> Fit | None:
        """A validated ``fit`` refined with the next step of beams, if the data support that.

        tied : whether a rival fits as well. Missing beams can tie a close fit with its twin, so it gets them even at
            the noise, and twice as many if they may be most of its loss.
        """
        validation = self._validation
        if self._settings.beam_reach is not None or validation.budget.exhausted:
            return None
        if fit.reach > LEAST_REACH and validation.at_noise(fit) and not tied:
            return None
        close = fit.reach > LEAST_REACH and validation.unexplained(fit) < ROUGH_FIT
        more = tied and close and not validation.near_noise(fit)
        return self._drop_beams(fit) or self._add_beams(fit, MOST_BEAMS * (2 if more else 1))

    def with_effects(self, fit: Fit) -> Fit:
        """A validated ``fit``, refined with the effects that the data support. After each, all are looked at anew."""
        self._loss = fit.loss
        while self._settings.chosen_effects is None and (
            better := self._add_effect(CHEAP_EFFECTS, fit)
            or (self._costly_and_rough(fit) and self._drop_beams(fit))
            or self._add_effect(COSTLY_EFFECTS, fit)
            or self._drop_effect(fit)
            or self._add_effect(LAST_EFFECTS, fit)
        ):
            fit = better
        return fit

    def is_current(self, fit: Fit) -> bool:
        """Whether the beams were chosen at about this loss, so that no step is due again."""
        return fit.loss >= RETRY * self._loss

    def _add_beams(self, fit: Fit, most_beams: int) -> Fit | None:
        """The next step of them, or else a part of it: the beams of simulated data end at some shell."""
        reach = next_reach(self._dataset, fit.reach, most_beams)
        if reach is None or not self.due(name := f"beam_reach {reach:g}", fit):
            return None
        if not self.affordable(name, replace(fit, reach=reach), f"--beam-reach {reach:g}"):
            return None
        wider = self._with_beams(fit, reach)
        if wider or fit.reach < REACHES[0] or self._validation.near_noise(fit) or self._validation.budget.exhausted:
            return wider
        shell = best_shell(self._dataset, fit, reach)
        return self._with_beams(fit, shell) if fit.reach < shell < reach else None

    def _with_beams(self, fit: Fit, reach: float) -> Fit | None:
        """Real crystals have them, and a rival may need them. So a close fit keeps cheap ones unless they do harm.

        So does a rough fit of the recorded beams alone, which has no other way to the outer factors.
        """
        validation, name, start = self._validation, f"beam_reach {reach:g}", with_reach(self._dataset, fit, reach)
        cheap = fit.reach < REACHES[0] or is_cheap(self._dataset, start)
        if self._costly_and_rough(start) if fit.reach == 1 else (cheap and validation.excess(fit) > ROUGH_LOSS):
            wider = validation.refine(replace(start, loss=fit.loss), target=fit.loss)
            kept = self._helps(name, wider, fit)
        else:
            wider = validation.refine(start, target=math.inf if cheap else fit.loss - MARGIN * validation.excess(fit))
            kept = not validation.beats(fit, wider, 0) if cheap else validation.beats(wider, fit)
        if wider.loss > 2 * fit.loss:  # the data lack these beams, and no better fit will want them
            self._tried_at[name] = 0
        return self.decided(name, fit, wider, kept)

    def _drop_beams(self, fit: Fit) -> Fit | None:
        """Simulated data may hold factors beyond the discs, but no beams. Each further step would lead them astray."""
        name, strict = f"beam_reach {LEAST_REACH:g}", self._costly_and_rough(fit)
        if fit.reach <= LEAST_REACH or self._validation.at_noise(fit) or not self.due(f"{name} {strict}", fit):
            return None
        closed = self._validation.refine(with_reach(self._dataset, fit, LEAST_REACH), target=fit.loss)
        idle = not self._helps(name, fit, closed) if strict else self._validation.beats(closed, fit)
        return self.decided(name, fit, closed, True) if idle else None

    def _costly_and_rough(self, fit: Fit) -> bool:
        """Whether further beams must earn their place as an effect must: they cost much, and change little."""
        costly = fit.instrument.costly and not is_cheap(self._dataset, fit) and self._settings.beam_reach is None
        return costly and self._validation.excess(fit) > ROUGH_LOSS

    def _add_effect(self, names: Sequence[str], fit: Fit) -> Fit | None:
        """The most promising first, so that a cause comes before what can mimic it."""
        pending = [
            name for name in names if not _has(fit, name) and fit.loss < RETRY * self._tried_at.get(name, math.inf)
        ]
        if fit.laue is not None and "outliers" in pending:  # upper lines that are not yet fitted would pass for them
            pending.remove("outliers")
        if not pending or self._validation.at_noise(fit) or self._validation.budget.exhausted:
            return None
        screen = Screen(self._dataset, fit)
        proposals = {name: screen.propose(name) for name in pending if not self._validation.budget.exhausted}
        logger.debug("promised gains: %s", {name: round(proposal.gain, 3) for name, proposal in proposals.items()})
        # The screen is linear, and sees little of a blur or a bend so wide that it leaves a fit rough.
        blind = names is COSTLY_EFFECTS and not fit.laue and ROUGH_FIT < self._validation.unexplained(fit) < POOR_FIT
        trials = self._trials(fit, proposals, blind)
        for name, trial in sorted(trials, key=lambda pair: pair[1].loss) if blind else trials:
            if kept := self.decided(name, fit, trial, self._helps(name, trial, fit)):
                self._tried_at[f"without {name}"] = kept.loss
                return kept
        return None

    def _trials(self, fit: Fit, proposals: Mapping[str, Proposal], blind: bool) -> Iterator[tuple[str, Fit]]:
        for name, proposal in sorted(proposals.items(), key=lambda item: -item[1].gain):
            self._tried_at[name] = fit.loss
            least = LEAST_SMOOTHING_PROMISE if name in (*COSTLY_EFFECTS, "thickness_spread") else LEAST_PROMISE
            promising = (blind or proposal.gain > least) and not self._validation.budget.exhausted
            if promising and self.affordable(name, proposal.fit, f"--effects {name}"):
                yield name, self._validation.refine(replace(proposal.fit, loss=fit.loss))

    def _drop_effect(self, fit: Fit) -> Fit | None:
        """An effect that a route assumed, or that stood in for a later one, goes if it no longer helps."""
        for name in fit.effects:
            if name != "tilt_correction" and self.due(f"without {name}", fit) and not self._validation.budget.exhausted:
                simple = self._validation.refine(replace(fit.without(name), loss=fit.loss), target=fit.loss)
                if not self.decided(name, simple, fit, self._helps(name, fit, simple)):
                    self._tried_at[name] = simple.loss
                    return simple
        return None

    def _helps(self, effect: str, extended: Fit, simple: Fit) -> bool:
        """A gain that missing beams cannot explain need not be significant too: a rough fit scatters too much.

        A blur or a bend also smooths such a fit's errors, which gains up to a tenth.
        """
        with_it, without = (self._validation.held_out_loss(fit) for fit in (extended, simple))
        least = MARGIN / 2 if effect in COSTLY_EFFECTS else LEAST_PROMISE
        if effect not in self._suspect and without - with_it > max(least * without, TRUNCATION_LOSS):
            return True
        excess = self._validation.excess(extended)
        margin = MARGIN * (excess if effect in SCALES else min(excess, TRUNCATION_LOSS))
        return self._validation.beats(extended, simple, margin)

    def due(self, name: str, fit: Fit) -> bool:
        """Whether to try a step now, which is then noted."""
        due = fit.loss < RETRY * self._tried_at.get(name, math.inf)
        if due:
            self._tried_at[name] = fit.loss
        return due

    def affordable(self, name: str, fit: Fit, flag: str) -> bool:
        seconds = seconds_per_step(self._dataset, fit)
        if seconds > MOST_SECONDS and f"skipped {name}" not in self._tried_at:
            self._tried_at[f"skipped {name}"] = fit.loss
            logger.info("Skipped %s: about %.0f min; add %s to fit it", name, max(1, seconds * 2), flag)
        return seconds <= MOST_SECONDS

    def decided(self, name: str, simple: Fit, extended: Fit, kept: bool) -> Fit | None:
        losses = [self._validation.held_out_loss(fit) + 1e-300 for fit in (simple, extended)]
        self.gains[name] = gain = 1 - losses[1] / losses[0]
        logger.info("%s: held-out loss %+.0f %%, %s", name, -100 * gain, "kept" if kept else "left out")
        return extended if kept else None


def in_affordable_model(dataset: Dataset, rival: Fit, model: Fit) -> Fit:
    """``rival`` in the model of another fit. If it is so much thicker that a step takes too long, with fewer beams."""
    start = with_reach(dataset, rival.in_model_of(model), model.reach)
    too_costly = seconds_per_step(dataset, start) > max(MOST_SECONDS, 4 * seconds_per_step(dataset, model))
    return replace(start, reach=min(start.reach, LEAST_REACH)) if too_costly else start


def _has(fit: Fit, effect: str) -> bool:
    return effect in fit.effects or (effect == "absorption" and fit.free_absorption)
