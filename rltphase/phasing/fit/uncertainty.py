"""Standard deviations of the refined factors and thickness, from the scatter of the residuals."""

import math
from dataclasses import replace

import gemmi
import numpy as np
from scipy import linalg

from rltphase.base.arrays import ComplexArray, FloatArray, IntArray
from rltphase.base.budget import Budget
from rltphase.crystal.lattice import friedel_closure, locate
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.accuracy import accuracy_for
from rltphase.phasing.fit.cross_validation import RESOLVED_LOSS
from rltphase.phasing.fit.descent import refine
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import Objective
from rltphase.phasing.fit.priors import Priors
from rltphase.phasing.fit.sampling import is_cheap, scatter, split_tilts
from rltphase.phasing.result import Uncertainty

SAMPLES_PER_UNKNOWN = 8
"""Of the Gauss-Newton matrix. The bias that they leave in its inverse is known and is taken out."""
LEAST_SAMPLES = 1500
MOST_PASSES = 24
NARROWER, NARROWER_TOLERANCE = 1.35, 5e-4
"""Missing beams bias a fit long before they show in its loss, so the narrower fit has to converge closely."""
NOISE_MARGIN = 1.05
"""The noise is known this well at low counts."""
WEAK = 3.0
"""A factor is weakly determined if its amplitude is under this many standard deviations of its complex value."""
RANDOM_PHASE_DEG = 180 / math.sqrt(3)
"""The standard deviation of a phase about which nothing is known."""


def estimate_uncertainty(
    dataset: Dataset, fit: Fit, group: gemmi.SpaceGroup | None = None, *, seed: int = 0, budget: Budget | None = None
) -> Uncertainty | None:
    """The sandwich estimate H⁻¹ (Σ s sᵀ) H⁻¹, which assumes no noise law.

    ``dataset`` holds the tilts that were fitted. For small problems the error of truncation is added. None if the
    budget ends first.
    """
    budget = budget or Budget()
    objective = Objective(dataset, fit, group, accuracy_for(dataset, fit))
    parameters = objective.parameters
    errors = None if budget.exhausted else _error_samples(objective, seed, budget)
    if errors is None:
        return None
    by_thickness = errors[:, parameters.blocks["thickness"]]
    geometry, hkl, free = dataset.geometry, friedel_closure(dataset.hkl), parameters.basis.hkl
    hkl = np.concatenate([hkl, free[(geometry.layer(free) != 0) & (locate(hkl, free) < 0)]])
    u = fit.factors.at(hkl)
    by_factor = parameters.factor_changes(errors, hkl)
    by_factor = _without_origin_shift(by_factor, u, hkl) * np.exp(-1j * np.angle(u))
    drift, thickness_drift = _truncation_error(objective, fit, group, hkl, budget)
    deviations = np.array([_deviation(part(by_factor), dataset.tilt_mrad) for part in (np.real, np.imag)])
    radial, tangential = _with_drift(deviations, np.array([drift.real, drift.imag]))
    phase_deg = np.minimum(np.degrees(tangential / (abs(u) + 1e-300)), RANDOM_PHASE_DEG)
    return Uncertainty(
        hkl=hkl,
        amplitude=radial,
        phase_deg=np.where(phase_deg < 1e-9, 0.0, phase_deg),
        thickness_nm=math.hypot(fit.thickness_nm * _deviation(by_thickness, dataset.tilt_mrad)[0], thickness_drift),
        weakly_determined=abs(u) < WEAK * np.hypot(radial, tangential),
    )


def _truncation_error(
    objective: Objective, fit: Fit, group: gemmi.SpaceGroup | None, hkl: IntArray, budget: Budget
) -> tuple[ComplexArray, float]:
    """How far the factors of ``hkl`` and the thickness would still move with more beams, if that is cheap to learn.

    A narrower model shows how far they move for a given misfit, and the loss above the noise is what remains.
    The factors' error comes as radial + i × tangential part.
    """
    dataset = objective.dataset.select_tilts(split_tilts(objective.dataset, 0)[0])
    none = np.zeros(len(hkl), dtype=complex), 0.0
    if fit.reach <= 1 or not is_cheap(dataset, fit):
        return none
    excess = fit.loss - NOISE_MARGIN * (objective.observations.noise or objective.even_loss())
    if not excess > RESOLVED_LOSS:
        return none
    narrower = replace(fit, reach=max(1.0, fit.reach / NARROWER), factors=fit.factors.select(hkl))
    base, narrow = (
        refine(dataset, start, group=group, budget=budget, iterations=20, tolerance=NARROWER_TOLERANCE)
        for start in (fit, narrower)
    )
    share = math.sqrt(excess / max(narrow.loss - base.loss, excess))
    u = base.factors.at(hkl)
    change = _without_origin_shift((narrow.factors.at(hkl) - u)[None], u, hkl)[0]
    return share * change * np.exp(-1j * np.angle(u)), share * (narrow.thickness_nm - base.thickness_nm)


def _with_drift(deviations: FloatArray, drift: FloatArray) -> FloatArray:
    """One drift is a single sample of the error, so half of its variance is shared out in proportion to the noise."""
    free = deviations > 1e-9 * deviations.max()
    typical = np.mean((drift[free] / deviations[free]) ** 2) if free.any() else 0.0
    return np.sqrt(deviations**2 * (1 + typical / 2) + drift**2 / 2)


def _deviation(errors: FloatArray, tilt_mrad: FloatArray) -> FloatArray:
    """(columns,) from ``errors`` (tilts + priors, columns)."""
    by_tilt, by_prior = errors[: len(tilt_mrad)], errors[len(tilt_mrad) :]
    return np.sqrt(scatter(by_tilt, tilt_mrad) + (by_prior**2).sum(axis=0))


def _error_samples(objective: Objective, seed: int, budget: Budget) -> FloatArray | None:
    """(tilts + priors, unknowns): vectors whose outer products sum to the covariance."""
    x, count, tilts = objective.start, objective.observations.count, len(objective.dataset.tilt_mrad)
    passes = min(math.ceil(max(SAMPLES_PER_UNKNOWN * len(x), LEAST_SAMPLES) / tilts), MOST_PASSES)
    pull, loss = objective.pull(x)
    priors = Priors.of(objective)
    # An unknown that the data do not touch keeps the spread of its prior, or its plausible size.
    by_prior, by_size = priors.stiffness(objective.observations, loss), (loss + 1e-30) / (count * priors.size**2)
    stiffness = by_prior + by_size
    bias = np.hypot(by_prior / np.sqrt(priors.precision + 1e-300), by_size * priors.size)
    hessian, rng = np.zeros((len(x), len(x))), np.random.default_rng(seed)
    for _ in range(passes):
        hessian += objective.gauss_newton(x, 1, rng) / passes
        if budget.exhausted:
            return None
    hessian += np.diag(stiffness + 1e-9 * hessian.diagonal())
    scores = np.vstack([objective.pulled_back(x, pull) / count, np.diag(bias)])
    # The inverse of a matrix made of n samples in p dimensions is too large: here by (1 − p/n)^(−3/2).
    correction = max(1 - len(x) / (passes * tilts), 0.5) ** 1.5 / math.sqrt(max(1 - len(x) / count, 0.1))
    return correction * linalg.cho_solve(linalg.cho_factor(hessian), scores.T).T


def _without_origin_shift(errors: ComplexArray, u: ComplexArray, hkl: IntArray) -> ComplexArray:
    """Remove from each row the move of the origin, U → U (1 + 2πi h·r), that comes closest to it."""
    moves = 1j * u * hkl.T
    return errors - (errors @ moves.conj().T).real @ np.linalg.pinv((moves @ moves.conj().T).real, 1e-10) @ moves
