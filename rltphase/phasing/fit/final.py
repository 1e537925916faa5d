"""The last descent, on as many tilts as a fixed amount of work allows."""

import logging

import numpy as np

from rltphase.base.budget import Budget
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.accuracy import accuracy_for
from rltphase.phasing.fit.cross_validation import CrossValidation
from rltphase.phasing.fit.descent import refine
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import misfit
from rltphase.phasing.fit.sampling import seconds_per_step, shuffled_tilts, trial_tilts

logger = logging.getLogger(__name__)

STEP_SECONDS, MOST_TILTS = 0.6, 4000
SECONDS, ITERATIONS, TOLERANCE = 8.0, (8, 80), 1e-3


def refine_finally(
    dataset: Dataset, best: Fit, validation: CrossValidation, most_tilts: int | None, seed: int, budget: Budget
) -> tuple[Fit, Dataset]:
    """The refined fit, or ``best`` if that does better on the tilts left over; and the tilts that were fitted."""
    order, trial = shuffled_tilts(dataset, seed), max(trial_tilts(dataset), len(validation.fitted.tilt_mrad))
    seconds = seconds_per_step(validation.fitted, best) / len(validation.fitted.tilt_mrad)
    count = min(len(order), most_tilts or int(np.clip(STEP_SECONDS / seconds, 2 * trial, MOST_TILTS)))
    fitted, unseen = dataset.select_tilts(np.sort(order[:count])), order[max(count, 2 * trial) :][:trial]
    if budget.exhausted:
        return best, fitted
    logger.info("Refining on %d tilts; effects: %s", count, ", ".join(best.effects) or "none")
    iterations = int(np.clip(SECONDS / (count * seconds), *ITERATIONS))
    group, restraint = validation.group, validation.restraint
    fit = refine(
        fitted, best, group=group, budget=budget, iterations=iterations, tolerance=TOLERANCE, restraint=restraint
    )
    if len(unseen) == trial and not (budget.exhausted or validation.restraint):
        accuracy = accuracy_for(fitted, fit)
        before, after = (misfit(dataset.select_tilts(unseen), entry, accuracy) for entry in (best, fit))
        fit = fit if after < before else best
    logger.info("Refined: loss %.3g at %.4g nm", fit.loss, fit.thickness_nm)
    return fit, fitted
