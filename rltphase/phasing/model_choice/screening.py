"""A first look at each effect: regress the residuals on the change that it would make, with nothing refined.

That costs a few forward passes for all effects together, so that clean data need not try each one in earnest.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.crystal.factors import StructureFactors
from rltphase.data.dataset import Dataset
from rltphase.phasing.estimate.initial_effects import normalised
from rltphase.phasing.fit.accuracy import accuracy_for
from rltphase.phasing.fit.blur import fringe_period_mrad
from rltphase.phasing.fit.detector import Detector, log_distances
from rltphase.phasing.fit.instrument import Instrument
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import Objective

PROBE_ABSORPTION = 0.05
PROBE_SPREAD = 0.3
PROBE_HALO = np.array([0.005, 2.0])
"""Typical values. Each is a start for refinement, and shows the direction in which its effect moves the intensities."""
TWIN_EVIDENCE = 0.05
"""Negative absorption that promises less than this share of the loss is a rough model's accident."""
CHANCE_DEVIATIONS = 3.0
WILD = 20.0
"""A residual this many times the ninth decile is an outlier, and not a bright point that the model misses."""
OUTLIER_THRESHOLD = 3.0
"""In median absolute residuals, which is two standard deviations of Gaussian noise."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """A fit with one more effect, and the share of the loss that the effect is expected to remove."""

    fit: Fit
    gain: float


class Screen:
    """Proposals from one fit. The method for each effect bears the effect's name."""

    def __init__(self, dataset: Dataset, fit: Fit) -> None:
        self._dataset = dataset
        self._objective = Objective(dataset, fit, accuracy=accuracy_for(dataset, fit))
        self._fit = self._objective.fit(self._objective.start)
        self._reading = self._objective.read(self._objective.start)
        self._detector = self._detector_of(self._fit.instrument)
        self._robust = np.sqrt(self._detector.penalty(self._reading.residual)[1])
        self._residual = self._robust * self._reading.residual
        self._slope = self._robust * self._reading.slope

    def propose(self, effect: str) -> Proposal:
        proposal: Proposal = getattr(self, effect)()
        return proposal

    def disc_scale(self) -> Proposal:
        reading, data = self._reading, self._objective.observations
        modelled = np.where(data.weight > 0, reading.tilt_scale * reading.signal, 0).sum(axis=0)
        ratio = (data.intensity.sum(axis=0).clip(0) + data.floor) / (modelled.clip(0) + data.floor)
        gain = self._regress_along(0, reading.predicted)[1]
        return Proposal(self._fit.with_instrument(disc_scale=ratio), gain)

    def background(self) -> Proposal:
        level, gain = self._regress_along(0, self._reading.tilt_scale)
        return Proposal(self._fit.with_instrument(background=level), gain)

    def tilt_scale(self) -> Proposal:
        gain = 1.0 if normalised(self._dataset) else self._regress_along(1, self._reading.predicted)[1]
        return Proposal(self._fit.with_instrument(tilt_scale=True), gain)

    def halo(self) -> Proposal:
        detector = self._detector_of(replace(self._fit.instrument, halo=PROBE_HALO))
        (amount,), gain = self._regress([self._change(self._reading.elastic, detector)])
        halo = PROBE_HALO * [np.clip(amount, 0.01, 4), 1]
        return Proposal(self._fit.with_instrument(halo=halo), gain if amount > 0 else 0.0)

    def outliers(self) -> Proposal:
        """The gain is the share of the loss that lies in wild points."""
        size = abs(self._reading.residual[self._objective.observations.weight > 0])
        typical = float(np.median(size)) + 1e-12
        wild = size > WILD * np.quantile(size, 0.9)
        gain = float((size[wild] ** 2).sum() / ((size**2).sum() + 1e-300))
        return Proposal(self._fit.with_instrument(outliers=OUTLIER_THRESHOLD * typical), gain)

    def tilt_correction(self) -> Proposal:
        homogeneous = np.column_stack([self._dataset.tilt_mrad, np.ones(len(self._dataset.tilt_mrad))])
        slopes = [self._shifted(*step) - self._shifted(*-step) for step in np.eye(2)]
        _, gain = self._regress([slope * column[:, None] for slope in slopes for column in homogeneous.T])
        return Proposal(self._fit.with_instrument(tilt_correction=np.zeros((2, 3))), gain)

    def absorption(self) -> Proposal:
        """Absorption changes each tilt's total, which normalised data have lost. Negative absorption means the twin."""
        fit = self._fit.with_instrument(tilt_scale=True) if normalised(self._dataset) else self._fit
        detector = self._detector_of(fit.instrument)
        without = self._change(self._reading.elastic, detector)
        probe = self._change_by(fit.with_instrument(absorption=PROBE_ABSORPTION), detector)
        (amount, _), gain = self._regress([probe - without, without])
        fit = fit.twin() if amount < 0 and gain > TWIN_EVIDENCE else fit
        return Proposal(fit.with_instrument(absorption=PROBE_ABSORPTION * np.clip(abs(amount), 0.5, 2)), gain)

    def free_absorption(self) -> Proposal:
        """No cheap look exists at so many unknowns: it is tried wherever proportional absorption was found."""
        factors, found = self._fit.factors, self._fit.instrument.absorption is not None
        absorptive = factors.u_absorptive if found else np.zeros_like(factors.u)
        fit = self._fit.with_factors(StructureFactors(factors.hkl, factors.u, absorptive))
        return Proposal(fit.with_instrument(absorption=None), float(found))

    def thickness_spread(self) -> Proposal:
        probe = self._fit.with_instrument(thickness_spread=PROBE_SPREAD)
        (amount, _), gain = self._regress([self._change_by(probe), self._thinner])
        spread = PROBE_SPREAD * np.sqrt(np.clip(amount, 0.05, 4))
        return Proposal(self._fit.with_instrument(thickness_spread=spread), gain if amount > 0 else 0.0)

    def blur(self) -> Proposal:
        xx, yy, _ = self._curvatures
        (variance, _), gain = self._regress([(xx + yy) / 2, self._thinner])
        blur_mrad = self._step * np.sqrt(np.clip(variance, 0.05, 4))
        return Proposal(self._fit.with_instrument(blur_mrad=blur_mrad), gain if variance > 0 else 0.0)

    def bend(self) -> Proposal:
        """A bend is a blur along one direction. An even spread over ±b has the variance b²/3."""
        xx, yy, xy = self._curvatures
        (cosine, sine, _, _), _ = self._regress([(xx - yy) / 2, xy, xx + yy, self._thinner])
        angle = np.arctan2(sine, cosine) / 2
        x, y = np.cos(angle), np.sin(angle)
        (variance, _), gain = self._regress([(x * x * xx + 2 * x * y * xy + y * y * yy) / 2, self._thinner])
        bend_mrad = self._step * np.sqrt(3 * np.clip(variance, 0.05, 4)) * np.array([x, y])
        return Proposal(self._fit.with_instrument(bend_mrad=bend_mrad), gain if variance > 0 else 0.0)

    @cached_property
    def _step(self) -> float:
        """In mrad: a quarter of the fringe period."""
        return fringe_period_mrad(self._dataset, self._fit.thickness_nm) / 4

    @cached_property
    def _shifts(self) -> dict[tuple[float, float], FloatArray]:
        return {}

    def _shifted(self, x: float, y: float) -> FloatArray:
        """The change when every tilt moves by (x, y) steps."""
        if (x, y) not in self._shifts:
            correction = self._fit.instrument.tilt_correction
            correction = np.zeros((2, 3)) if correction is None else correction.copy()
            correction[:, 2] += self._step * np.array([x, y])
            self._shifts[x, y] = self._change_by(self._fit.with_instrument(tilt_correction=correction))
        return self._shifts[x, y]

    @cached_property
    def _curvatures(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Second derivatives in the tilt, in steps: xx, yy and xy."""
        directions = np.array([[1, 0], [0, 1], [np.sqrt(0.5)] * 2])
        xx, yy, diagonal = (self._shifted(*step) + self._shifted(*-step) for step in directions)
        return xx, yy, diagonal - (xx + yy) / 2

    @cached_property
    def _thinner(self) -> FloatArray:
        """The change with thickness, which a fit will have used in place of any effect that smooths the fringes."""
        return self._change_by(replace(self._fit, thickness_nm=0.98 * self._fit.thickness_nm))

    def _detector_of(self, instrument: Instrument) -> Detector:
        return Detector(self._objective.observations, instrument, log_distances(self._dataset))

    def _change_by(self, probe: Fit, detector: Detector | None = None) -> FloatArray:
        factors, absorption = probe.factors, probe.instrument.absorption
        if absorption is not None:
            probe = probe.with_factors(StructureFactors(factors.hkl, factors.u, absorption * factors.u))
        return self._change(self._objective.elastic(probe), detector or self._detector)

    def _change(self, elastic: FloatArray, detector: Detector) -> FloatArray:
        return detector.read(np.arange(len(elastic)), elastic).predicted - self._reading.predicted

    def _regress(self, changes: list[FloatArray]) -> tuple[FloatArray, float]:
        """How much of each change in the prediction the data want, and the share of the loss that this removes."""
        columns = [*changes, self._reading.predicted]  # the scale is always free
        design = np.column_stack([self._unabsorbed(self._slope * column).ravel() for column in columns])
        amounts = np.linalg.lstsq(design, -self._residual.ravel())[0]
        by_chance = (np.linalg.qr(design)[0] ** 2).T @ self._residual.ravel() ** 2
        return amounts[:-1], self._share(((design @ amounts) ** 2).sum(), by_chance)

    def _unabsorbed(self, column: FloatArray) -> FloatArray:
        """What is left of a change once each disc's background, if it has one, has given way to it."""
        if self._fit.instrument.background is None:
            return column
        level = self._slope * self._reading.tilt_scale
        return column - level * (level * column).sum(axis=0) / ((level**2).sum(axis=0) + 1e-300)

    def _regress_along(self, axis: int, change: FloatArray) -> tuple[FloatArray, float]:
        """The same with an amount for each disc (axis 0) or each tilt (axis 1)."""
        column = self._slope * change
        products, norms = column * self._residual, (column**2).sum(axis=axis) + 1e-300
        amounts = -products.sum(axis=axis) / norms
        return amounts, self._share(amounts**2 @ norms, (products**2).sum(axis=axis) / norms)

    def _share(self, explained: float, by_chance: FloatArray) -> float:
        """Less what chance can explain: ``by_chance`` is each unknown's mean part for residuals of random sign."""
        luck = by_chance.sum() + CHANCE_DEVIATIONS * np.sqrt(2) * np.linalg.norm(by_chance)
        return float((explained - luck) / ((self._residual**2).sum() + 1e-300))
