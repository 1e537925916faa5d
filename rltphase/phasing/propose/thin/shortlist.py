"""The distinct solutions among a program's local minima, and how closely they stand for all points below a level."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rltphase.base.arrays import FloatArray, IntArray
from rltphase.base.budget import Budget
from rltphase.crystal.alignment import compare_factors
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.geometry import Geometry
from rltphase.crystal.symmetry import FactorBasis
from rltphase.phasing.propose.thin.program import ThinProgram
from rltphase.rlt.program import ResidualFit
from rltphase.rlt.squares.basins import Basins, Resolution
from rltphase.rlt.squares.multistart import Multistart
from rltphase.rlt.squares.residuals import Residuals

DISTINCT = 0.2
"""Two solutions differ if some factor does by this share of its kinematic amplitude, once their origins agree."""


@dataclass(frozen=True, eq=False)
class Shortlist:
    """Every point ``within`` that factor of the optimum is near one of the ``size`` best solutions.

    near : after a shift of origin, each settled factor differs from the listed one by less than this share of it.
    unsettled : (n, 3) one reflection of each set for which that share reaches 1, so that its sign may change.
    """

    within: float
    size: int
    near: float
    unsettled: IntArray

    @classmethod
    def of(
        cls, thin: ThinProgram, geometry: Geometry, basins: Basins, listed: list[StructureFactors], within: float
    ) -> "Shortlist":
        model, basis = thin.model, thin.model.basis
        shares = np.zeros(basis.size)
        for minimum, radius in zip(basins.minima, basins.radius, strict=True):
            spread = model.moduli(radius)
            if model.free_scale:
                spread = spread * (minimum[-1] + radius[-1]) + model.moduli(minimum) * radius[-1]
            offsets = [_offsets(thin, geometry, model.factors(minimum), solution) for solution in listed]
            nearest = int(np.argmin(np.max(offsets, axis=1)))
            amplitude = listed[nearest].amplitude[basis.owner] / model.unit[model.kept]
            shares = np.maximum(shares, (offsets[nearest] + spread) / np.maximum(amplitude, np.finfo(float).eps))
        shares = np.ceil(100 * shares) / 100
        unsettled = basis.hkl[np.unique(basis.owner[shares >= 1])]
        return cls(within, len(listed), float(shares[shares < 1].max(initial=0)), unsettled)


def resolution(thin: ThinProgram, geometry: Geometry) -> Resolution:
    """Where only a weak factor fixes the origin, a solution's shifted copies fit almost as well as it does."""
    model = thin.model
    groups = np.append(model.basis.owner, np.full(int(model.free_scale), len(model.basis.hkl)))
    return Resolution(groups, partial(_copies, geometry, model.basis, model.unit[model.kept]))


def _copies(geometry: Geometry, basis: FactorBasis, unit: FloatArray, first: FloatArray, second: FloatArray) -> bool:
    one, other = (basis.factors(unit * x[: basis.size]) for x in (first, second))
    aligned = compare_factors(geometry, one, other).aligned if one.u.any() and other.u.any() else one
    return bool(np.linalg.norm(aligned.u - other.u) < np.linalg.norm(one.u - other.u) / 2)


def distinct_solutions(
    thin: ThinProgram, geometry: Geometry, best: FloatArray, points: FloatArray, budget: Budget
) -> tuple[list[StructureFactors], list[float]]:
    """``best``, then the other minima below ``points`` (points, variables), and each one's objective over the first."""
    program, model = thin.program, thin.model
    assert isinstance(program.objective, ResidualFit)
    # A point held by a bound that only fixes the origin is no minimum of the crystal: let it go on.
    lower = np.where(program.lower == 0, -program.upper, program.lower)
    points = Multistart(Residuals(program.objective, len(lower)), lower, program.upper, budget).polish(points)
    values, optimum = program.value(points), max(float(program.value(best)), np.finfo(float).tiny)
    found, ratios = [model.factors(best)], [1.0]
    for row in np.argsort(values, kind="stable"):
        factors = model.factors(points[row])
        # A copy at another origin comes next in this order, so the latest are the likeliest to match.
        if all(_offsets(thin, geometry, factors, other).max() > DISTINCT for other in reversed(found)):
            found.append(factors)
            ratios.append(float(values[row]) / optimum)
    return found, ratios


def _offsets(thin: ThinProgram, geometry: Geometry, found: StructureFactors, other: StructureFactors) -> FloatArray:
    """(unknowns,): the largest difference in each one's factors, in kinematic amplitudes, after the best shift."""
    aligned = compare_factors(geometry, found, other).aligned if found.u.any() and other.u.any() else found
    members = abs(thin.model.basis.matrix).toarray()
    return np.asarray((abs(aligned.u - other.u)[:, None] * members).max(axis=0) / thin.model.unit[thin.model.kept])
