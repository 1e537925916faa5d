"""The distinct solutions among a program's local minima, up to shifts of origin."""

from dataclasses import dataclass

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.base.budget import Budget
from rltphase.crystal.alignment import compare_factors
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.geometry import Geometry
from rltphase.phasing.propose.thin.program import ThinProgram
from rltphase.rlt.program import ResidualFit
from rltphase.rlt.squares.basins import Basins
from rltphase.rlt.squares.multistart import Multistart
from rltphase.rlt.squares.residuals import Residuals

DISTINCT = 0.2
"""Two solutions differ if some factor does by this share of its kinematic amplitude, once their origins agree."""


@dataclass(frozen=True, eq=False)
class Rival:
    """ratio : its objective over the optimum."""

    factors: StructureFactors
    ratio: float


def distinct_rivals(
    thin: ThinProgram, geometry: Geometry, best: FloatArray, points: FloatArray, budget: Budget
) -> list[Rival]:
    """The minima below ``points`` (points, variables) that differ from ``best`` and from each other, lowest first."""
    program, model = thin.program, thin.model
    assert isinstance(program.objective, ResidualFit)
    # A point held by a bound that only fixes the origin is no minimum of the crystal: let it go on.
    lower = np.where(program.lower == 0, -program.upper, program.lower)
    points = Multistart(Residuals(program.objective, len(lower)), lower, program.upper, budget).polish(points)
    values, optimum = program.value(points), max(float(program.value(best)), np.finfo(float).tiny)
    found = [Rival(model.factors(best), 1.0)]
    for row in np.argsort(values, kind="stable"):
        factors = model.factors(points[row])
        if all(_difference(thin, geometry, factors, rival.factors) > DISTINCT for rival in found):
            found.append(Rival(factors, float(values[row]) / optimum))
    return found[1:]


def resolution(thin: ThinProgram, geometry: Geometry, basins: Basins, solutions: list[StructureFactors]) -> float:
    """How far, in kinematic amplitudes, a factor in a basin can lie from the nearest of ``solutions``."""
    model, farthest = thin.model, 0.0
    for minimum, radius in zip(basins.minima, basins.radius, strict=True):
        spread = model.moduli(radius)
        if model.free_scale:
            spread = spread * (minimum[-1] + radius[-1]) + model.moduli(minimum) * radius[-1]
        offset = min(_difference(thin, geometry, model.factors(minimum), solution) for solution in solutions)
        farthest = max(farthest, offset + float(spread.max()))
    return farthest


def _difference(thin: ThinProgram, geometry: Geometry, found: StructureFactors, other: StructureFactors) -> float:
    """The largest difference in one factor, in kinematic amplitudes, after the best shift of origin."""
    basis = thin.model.basis
    aligned = compare_factors(geometry, found, other).aligned if found.u.any() and other.u.any() else found
    rows, columns = basis.matrix.nonzero()
    return float((abs(aligned.u - other.u)[rows] / thin.model.unit[thin.model.kept][columns]).max())
