"""Local solves that settle what the program holds before it is searched: background, absent reflections, bounds."""

from dataclasses import dataclass

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.base.budget import Budget
from rltphase.phasing.propose.thin.equations import compress
from rltphase.phasing.propose.thin.model import PolynomialModel
from rltphase.rlt.program import ResidualFit
from rltphase.rlt.squares.multistart import Multistart
from rltphase.rlt.squares.residuals import Residuals

TRIAL_REACH = 2.0
"""In kinematic amplitudes."""
TRIAL_STRENGTHS = (0.1, 5.0)
STARTS_PER_UNKNOWN = 8
MINIMA_KEPT = 12


@dataclass(frozen=True, eq=False)
class Trial:
    """A model, its compressed fit, and the fit's lowest known local minima (points, variables), best first."""

    model: PolynomialModel
    fit: ResidualFit
    minima: FloatArray
    loss: float

    @classmethod
    def of(cls, model: PolynomialModel, rows: FloatArray, budget: Budget, starts: FloatArray | None = None) -> "Trial":
        """rows : (rows, invariants + 1) as in ``Equations``. Without ``starts`` the phases are drawn at random."""
        matrix, target, constant = compress(model.design(rows[:, :-1]), rows[:, -1])
        fit = ResidualFit(model.monomials, matrix @ model.expansion, target, constant)
        residuals = Residuals(fit, len(model.names))
        lower, upper = box(model, np.full(model.basis.size, TRIAL_REACH), TRIAL_STRENGTHS)
        starts = _random_phases(model) if starts is None else starts
        minima = Multistart(residuals, lower, upper, budget).minima(starts, MINIMA_KEPT)
        return cls(model, fit, minima, float(residuals.squares(minima[0])) + constant)

    def without(self, owner: int, rows: FloatArray, budget: Budget) -> "Trial":
        """The trial with one set of equivalent reflections held at zero."""
        starts = np.delete(self.minima, np.flatnonzero(self.model.basis.owner == owner), axis=1)
        return Trial.of(self.model.without(owner), rows, budget, starts)


def box(model: PolynomialModel, reach: FloatArray, strengths: tuple[float, float]) -> tuple[FloatArray, FloatArray]:
    """Lower and upper bounds for ``reach`` (kept unknowns,), with the origin's signs."""
    lower = np.where(model.origin.nonnegative[model.kept], 0, -reach)
    if model.free_scale:
        return np.append(lower, strengths[0]), np.append(reach, strengths[1])
    return lower, reach


def _random_phases(model: PolynomialModel) -> FloatArray:
    """Kinematic amplitudes. The seed is fixed, so that the program depends on the data and the settings alone."""
    count = model.basis.size
    starts = np.random.default_rng(0).normal(size=(STARTS_PER_UNKNOWN * count, count))
    starts /= np.array([model.moduli(start) for start in starts])
    starts = np.where(model.origin.nonnegative[model.kept], abs(starts), starts)
    return np.column_stack([starts, np.ones(len(starts))]) if model.free_scale else starts
