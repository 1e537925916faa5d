"""The local optimiser: L-BFGS, preconditioned by a sampled Gauss-Newton matrix."""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

import gemmi
import numpy as np
from scipy import linalg, optimize

from rltphase.base.arrays import FloatArray
from rltphase.base.budget import Budget
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.accuracy import COARSEST, TOLERANCES, accuracy_for
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import Objective
from rltphase.phasing.fit.priors import Priors
from rltphase.phasing.fit.triplets import TripletRestraint

ROUND = 20
"""Evaluations before the preconditioner is sampled again."""
SAMPLES_PER_UNKNOWN, MAX_PASSES = 3, 2
"""A pass samples the Gauss-Newton matrix once for each tilt, and costs about as much as a gradient."""
STEP_DAMPING = 0.1
"""Levenberg's term, in loss per squared size. No first step exceeds 1 / (2 √0.1) sizes, however flat the loss."""
MAX_STEP = 3.0
"""In sizes. Longer steps of a line search are turned back unseen, since huge factors take very long to propagate."""
REGRID = 0.2
"""The change in the logarithm of the blur at which its grid no longer suits it, and a new run begins."""
PATIENCE = 3
"""Evaluations over which a gain is measured."""
CATCHING_UP = 0.1
"""A descent that closes less than this share of its gap to a target in that time is given up. Gains shrink about
geometrically, so it would not close half of it."""


def refine(
    dataset: Dataset,
    start: Fit,
    *,
    group: gemmi.SpaceGroup | None = None,
    budget: Budget | None = None,
    iterations: int = 50,
    accuracy: float | None = None,
    tolerance: float = 1e-3,
    target: float = math.inf,
    until: Callable[[Fit], bool] | None = None,
    hold: Collection[str] = (),
    restraint: float = 0.0,
) -> Fit:
    """Descend from ``start`` in the factors, the thickness and the instrument's effects.

    iterations : the most evaluations of loss and gradient.
    accuracy : the propagator's tolerance. By default its errors are as small as the gains that are sought.
    tolerance : stop once a few evaluations gain less than this share of the loss.
    target : stop too once it is plain that the score will stay above this.
    until : stop too once this holds. It is asked every few evaluations.
    hold : what to keep fixed: ``"thickness"``, ``"u"``, or fields of the instrument.
    restraint : the strength of the ``TripletRestraint``.
    """
    budget = budget or Budget()
    rng = np.random.default_rng(0)  # it shapes the path, not the minimum
    share = 2 * tolerance  # unlike noise, the propagator's errors do not average out over the tilts
    fit, used = start, accuracy or (COARSEST if start.instrument.scale is None else accuracy_for(dataset, start, share))
    while True:
        objective = Objective(dataset, fit, group, used, hold, match_discs=True)
        descent = _Descent(objective, restraint, tolerance, target, until, budget)
        needed = accuracy or accuracy_for(dataset, replace(objective.fit(descent.x), loss=descent.loss), share)
        if "thickness_spread" in objective.parameters.blocks:  # at the coarsest, its thicknesses are rounded
            needed = min(needed, TOLERANCES[1])
        if needed < used:  # it would fit the propagator's errors
            used = needed
            continue
        descent.run(iterations if iterations < 1.5 * ROUND else ROUND, rng)
        penalty = TripletRestraint(objective, descent.loss, restraint)(descent.x)[0]
        fit = replace(objective.fit(descent.x), loss=descent.loss, penalty=penalty)
        iterations -= len(descent.history)
        if iterations < PATIENCE or budget.exhausted or descent.joined or descent.converged:
            return fit


class _Stop(Exception):
    """Leaves SciPy's loop from within an evaluation."""


class _Descent:
    """One run of L-BFGS under one preconditioner. ``x`` and ``loss`` are those of the best point seen.

    converged : whether the run ended of itself, with a preconditioner and priors that still suit the loss.
    """

    def __init__(
        self,
        objective: Objective,
        restraint: float,
        tolerance: float,
        target: float,
        until: Callable[[Fit], bool] | None,
        budget: Budget,
    ) -> None:
        self._objective, self._tolerance, self._target, self._budget = objective, tolerance, target, budget
        self._until, self.joined = until, False
        self._priors = Priors.of(objective)
        self.x = objective.start
        self.loss, gradient = objective(self.x)
        self._stiffness = self._priors.stiffness(objective.observations, self.loss)
        self._triplets = TripletRestraint(objective, self.loss, restraint)
        self._first = self._restrained(self.x, self.loss, gradient)
        self.history, self.converged = [self._first[0]], True

    def run(self, evaluations: int, rng: np.random.Generator) -> None:
        if evaluations <= 1 or self._budget.exhausted or not self.loss > 0 or self._stalled():
            return
        start, (value, gradient) = self.x, self._first
        factor = self._preconditioner(rng)
        # L-BFGS begins with a step of length one: in these coordinates that is the Gauss-Newton step.
        length = float(np.linalg.norm(linalg.solve_triangular(factor, gradient, lower=True)))
        if not length > 0:
            return

        def function(z: FloatArray) -> tuple[float, FloatArray]:
            if self._stalled():
                raise _Stop
            outdated = self._blur_change(self.x) > REGRID or self.history[-1] < 0.1 * self.history[0]
            if (
                len(self.history) >= evaluations
                or self._budget.exhausted
                or (outdated and len(self.history) > PATIENCE)
            ):
                self.converged = False
                raise _Stop
            step = length * linalg.solve_triangular(factor, z, lower=True, trans="T", check_finite=False)
            here, slope = self._evaluate(start + step) if z.any() else (value, gradient)
            return here / length**2, linalg.solve_triangular(factor, slope, lower=True, check_finite=False) / length

        options = {"maxcor": ROUND, "ftol": 0, "gtol": 0, "maxfun": 3 * evaluations}
        with suppress(_Stop):
            optimize.minimize(function, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options)

    def _stalled(self) -> bool:
        if self._until is not None and len(self.history) % PATIENCE == 1:
            self.joined = self._until(replace(self._objective.fit(self.x), loss=self.loss))
        if self.joined or len(self.history) <= PATIENCE:
            return self.joined
        gain, gap = self.history[-1 - PATIENCE] - self.history[-1], self.loss - self._target
        return gain < max(self._tolerance * self.history[-1], CATCHING_UP * gap)

    def _blur_change(self, x: FloatArray) -> float:
        block = self._objective.parameters.blocks.get("blur_mrad")
        return 0.0 if block is None else float(abs(x - self._objective.start)[block][0])

    def _preconditioner(self, rng: np.random.Generator) -> FloatArray:
        """The Cholesky factor of the Hessian's estimate. The fewer the samples, the more it leans on its diagonal."""
        unknowns, tilts = len(self.x), len(self._objective.dataset.tilt_mrad)
        passes = min(math.ceil(SAMPLES_PER_UNKNOWN * unknowns / tilts), MAX_PASSES)
        matrix = self._objective.gauss_newton(self.x, passes, rng)
        shrinkage = min(0.7, 0.5 * unknowns / (passes * tilts) + 0.002)
        diagonal = shrinkage * matrix.diagonal() + self._stiffness + STEP_DAMPING * self.loss / self._priors.size**2
        return linalg.cholesky(2 * ((1 - shrinkage) * matrix + np.diag(diagonal)), lower=True)

    def _evaluate(self, x: FloatArray) -> tuple[float, FloatArray]:
        refused = 2 * self.history[0], np.zeros_like(x)
        if not abs((x - self.x) / self._priors.size).max() <= MAX_STEP or self._blur_change(x) > 2 * REGRID:
            return refused
        loss, gradient = self._objective(x)
        value, gradient = self._restrained(x, loss, gradient)
        if value < self.history[-1]:
            self.x, self.loss = x, loss
        self.history.append(min(self.history[-1], value))
        return (value, gradient) if math.isfinite(value) else refused

    def _restrained(self, x: FloatArray, loss: float, gradient: FloatArray) -> tuple[float, FloatArray]:
        offset, (penalty, slope) = x - self._priors.centre, self._triplets(x)
        return loss + penalty + float(self._stiffness @ offset**2), gradient + slope + 2 * self._stiffness * offset
