"""Refining on one part of the tilts and judging on the other, with the one test that compares two fits."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace

import gemmi
import numpy as np

from rltphase.base.arrays import IntArray
from rltphase.base.budget import Budget
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.accuracy import accuracy_for
from rltphase.phasing.fit.descent import refine
from rltphase.phasing.fit.detector import pseudo_huber
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import Objective, misfit
from rltphase.phasing.fit.observations import Observations
from rltphase.phasing.fit.sampling import scatter, split_tilts

SIGNIFICANCE = 3.09
"""In standard deviations: chance gives more once in a thousand times. Every test in phasing is made at this level."""
MARGIN = 0.3
"""The share of a fit's loss beyond the noise that is no evidence against a rival. A false minimum can absorb a part of
the model's own errors, which the held-out tilts share."""
SCATTER = 3.0
"""In its place for a thin crystal. A fit above the noise has not found all the factors beyond the discs, and neither
need its rival have: descents of one solution of a random crystal mostly end within this many excesses of each other."""
NOISE_ERROR = 0.15
"""The share by which trial fits of true crystals, which stop early, exceed the noise."""
WELL_ABOVE = 3
"""Times the noise. True thick crystals mostly end below this, the rest of their loss being beams and absorption."""
RESOLVED_LOSS = 1e-9
"""Below this the residuals are the propagator's own errors, and there is nothing left to explain."""
TESTING_SHARE = 0.002
"""Of a held-out loss, what may be the propagator's error. The test detects five times as much."""
TRIAL_ITERATIONS, TRIAL_TOLERANCE, POOLED_TOLERANCE = 60, 1e-2, 5e-4


class CrossValidation:
    """Every fit that it returns has its ``held_out`` residuals, and the mean of both parts for its ``loss``.

    restraint : the strength of the ``TripletRestraint``.
    tilts : how many to fit, in place of ``trial_tilts``.
    noise : the loss that counting statistics or sigma account for; zero if neither is known.
    """

    def __init__(
        self,
        dataset: Dataset,
        group: gemmi.SpaceGroup | None,
        budget: Budget,
        seed: int = 0,
        restraint: float = 0.0,
        tilts: int | None = None,
    ) -> None:
        self.group, self.budget, self.restraint = group, budget, restraint
        self._dataset, self._rows = dataset, split_tilts(dataset, seed, tilts)
        self._unpooled_ratio: float | None = None
        self._take(*self._rows)

    @property
    def pooled(self) -> bool:
        """Whether both parts have become one, for fitting and for testing."""
        return self._unpooled_ratio is not None

    def pool(self, best: Fit) -> None:
        """Fit to convergence on both parts, and test on both. Fits of one model overfit alike, so that is fair."""
        self._unpooled_ratio = self.held_out_ratio(best)
        self._take(*[np.union1d(*self._rows)] * 2)

    def _take(self, fitted: IntArray, held_out: IntArray) -> None:
        self.fitted, self.held_out = self._dataset.select_tilts(fitted), self._dataset.select_tilts(held_out)
        self._fitted, self._held_out = Observations.of(self.fitted), Observations.of(self.held_out)
        self.noise = (self._fitted.noise + self._held_out.noise) / 2

    def validated(self, fit: Fit) -> Fit:
        """``fit`` as it stands."""
        return self.refine(fit, iterations=1)

    def refine(
        self,
        start: Fit,
        *,
        target: float = math.inf,
        iterations: int = TRIAL_ITERATIONS,
        hold: Collection[str] = (),
        until: Callable[[Fit], bool] | None = None,
    ) -> Fit:
        """Descend on the fitted tilts, or until it is plain that the loss stays above ``target``.

        A start that is already validated comes back if the descent made it worse on the held-out tilts.
        """
        fit = refine(
            self.fitted,
            start,
            group=self.group,
            budget=self.budget,
            iterations=iterations,
            tolerance=POOLED_TOLERANCE if self.pooled else TRIAL_TOLERANCE,
            target=target,
            hold=hold,
            until=until,
            restraint=self.restraint,
        )
        objective, data = (
            Objective(self.held_out, fit, accuracy=accuracy_for(self.held_out, fit, TESTING_SHARE)),
            self._held_out,
        )
        # A scale for each tilt is fitted to the held-out tilts too, and takes a degree of freedom from each.
        inflation = data.count / max(data.count - fit.instrument.tilt_scale * len(data.weight), 1)
        fit = replace(fit, held_out=objective.read(objective.start).residual * math.sqrt(inflation))
        if start.held_out is not None and self.held_out_loss(fit) > self.held_out_loss(start):
            return start
        return replace(fit, loss=(inflation * fit.loss + self.held_out_loss(fit)) / 2)

    def held_out_loss(self, fit: Fit) -> float:
        assert fit.held_out is not None
        return float(pseudo_huber(fit.held_out, fit.instrument.outliers)[0].sum()) / self._held_out.count

    def held_out_ratio(self, fit: Fit) -> float:
        """The loss on the held-out tilts over that on the fitted ones, from before any pooling."""
        held_out = self.held_out_loss(fit)
        return self._unpooled_ratio or held_out / max(2 * fit.loss - held_out, 1e-300)

    def excess(self, fit: Fit) -> float:
        """The loss that the known noise does not account for."""
        return max(fit.loss - self.noise, 0.0)

    def at_noise(self, fit: Fit) -> bool:
        """Whether too little is left to explain for it to be worth a search."""
        deviation = math.sqrt(2 / (self._fitted.count + self._held_out.count))
        return self.excess(fit) < max(NOISE_ERROR, SIGNIFICANCE * deviation) * self.noise + RESOLVED_LOSS

    def near_noise(self, fit: Fit) -> bool:
        """Whether the noise is known, and is a good part of the loss."""
        return fit.loss < WELL_ABOVE * self.noise

    def is_thin(self, fit: Fit) -> bool:
        """Whether the scattering strength T‖U‖ is below 1, so that the phases show only faintly."""
        length = self.fitted.geometry.path_length(fit.thickness_nm)
        return bool(length * np.linalg.norm(fit.factors.at(self.fitted.hkl)) < 1)

    def margin(self, fit: Fit) -> float:
        """How much more loss another fit may have, and yet be as good once both have converged in a fuller model."""
        unconverged = NOISE_ERROR * self.noise if self.is_thin(fit) else 0.0
        return max(self._share(fit) * (self.excess(fit) - unconverged), 0.0 if self.pooled else unconverged)

    def _share(self, fit: Fit) -> float:
        return SCATTER if self.is_thin(fit) else MARGIN

    def lead(self, fit: Fit, other: Fit, margin: float | None = None) -> float:
        """By how many standard deviations the held-out loss of ``other`` exceeds that of ``fit`` and a ``margin``."""
        gain, deviation, _ = self._paired(fit, other)
        return (gain - (self.margin(fit) if margin is None else margin)) / deviation

    def beats(self, fit: Fit, other: Fit, margin: float | None = None) -> bool:
        return self.lead(fit, other, margin) > SIGNIFICANCE

    def rules_out(self, best: Fit, rival: Fit) -> bool:
        return self._paired(best, rival)[0] > self.gain_needed(best, rival)

    def gain_needed(self, best: Fit, rival: Fit) -> float:
        """The further held-out loss at which a rival that differs as this one does is ruled out.

        It must be beaten, and trail by the margin's share in the misfits that the two do not have in common. Those add
        up to d², in which they show even where they are lost in the noise of the loss.
        """
        (_, deviation, distance), share = self._paired(best, rival), self._share(best)
        return max(self.margin(best) + SIGNIFICANCE * deviation, share / (2 + share) * distance)

    def _paired(self, fit: Fit, other: Fit) -> tuple[float, float, float]:
        """The further held-out loss of ``other``, its standard deviation, and the mean of d².

        With d the difference of the two predictions and r the residuals of ``fit``, the losses differ by d² + 2 d r.
        Only the second term is random.
        """
        assert fit.held_out is not None
        assert other.held_out is not None
        threshold = fit.instrument.outliers or other.instrument.outliers
        own, others = (np.sign(r) * np.sqrt(pseudo_huber(r, threshold)[0]) for r in (fit.held_out, other.held_out))
        chance = 2 * ((others - own) * own).sum(axis=1) / self._held_out.count
        distance = float(((others - own) ** 2).sum()) / self._held_out.count
        deviation = math.sqrt(scatter(chance - chance.mean(), self.held_out.tilt_mrad))
        return distance + float(chance.sum()) - RESOLVED_LOSS / 10, deviation + 1e-30, distance

    def unexplained(self, fit: Fit) -> float:
        """The share of the held-out rocking curves' variation that ``fit`` misses."""
        assert fit.held_out is not None
        squares = pseudo_huber(fit.held_out, fit.instrument.outliers)[0]
        return self._held_out.unexplained(float(squares[:, self.held_out.diffracted].sum()), self.held_out.diffracted)

    def polarity_ratio(self, fit: Fit) -> float:
        """The held-out loss of the inverse as it stands, over that of ``fit``."""
        inverse = misfit(self.held_out, fit.inverted(), accuracy_for(self.held_out, fit, TESTING_SHARE))
        return (inverse + RESOLVED_LOSS / 100) / (self.held_out_loss(fit) + RESOLVED_LOSS / 100)

    def loss_ratio(self, rival: Fit, fit: Fit) -> float:
        """Of their scores. Two exact fits tie, whatever their rounding errors."""
        return (rival.score + RESOLVED_LOSS / 100) / (fit.score + RESOLVED_LOSS / 100)
