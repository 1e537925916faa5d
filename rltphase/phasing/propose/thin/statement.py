"""What a phasing certificate proves, in words."""

from decimal import ROUND_FLOOR, Context

import numpy as np

from rltphase.crystal.lattice import label
from rltphase.phasing.propose.thin.program import SMALLEST_UNIT, ThinProgram
from rltphase.rlt.program import ResidualFit
from rltphase.rlt.solution import Solution

MISFITS = {"l2": "sum of squared residuals", "l1": "sum of absolute residuals", "linf": "largest residual"}


def statement(thin: ThinProgram, solution: Solution, group_name: str | None) -> str:
    model, program = thin.model, thin.program
    assert isinstance(program.objective, ResidualFit)
    bounds = program.upper[: model.basis.size]
    reach = " to ".join(dict.fromkeys([f"{bounds.min():.2f}", f"{bounds.max():.2f}"]))
    if model.free_scale:
        low, high = model.scale / program.upper[-1] ** 2, model.scale / program.lower[-1] ** 2
        scale = f"any incident intensity from {low:.4g} to {high:.4g}"
    else:
        scale = f"an incident intensity of {model.scale:.4g}"
    sentences = [
        "No lower bound has been proved yet."
        if solution.bound is None
        else f"No structure factors within the bounds have an objective below {_rounded_down(solution.bound):.6g}.",
        f"The objective is the weighted {MISFITS[program.objective.norm]} of the diffracted discs at {thin.tilts} "
        f"tilts, for the scattering series to degree {thin.q_max} without absorption, at a thickness of "
        f"{thin.thickness_nm:.4g} nm, with {scale} and {_background(thin)}.",
        f"The {model.basis.size} real unknowns describe the recorded reflections "
        f"{f'in space group {group_name}' if group_name else 'with no symmetry'}, at a fixed origin; each is bounded "
        f"by {reach} times its kinematic amplitude, which counts as at least "
        f"{100 * SMALLEST_UNIT:g} % of the strongest.",
        "Factors beyond the recorded discs enter only as free triplets with a Gaussian prior, part of the objective."
        if program.objective.norm == "l2"
        else "Factors beyond the recorded discs are zero.",
        *_absent(thin),
    ]
    if solution.point is not None and thin.touched(solution.point).any():
        sentences.append("The best point lies on a bound, so a better one may lie outside.")
    return " ".join(sentences)


def _rounded_down(bound: float) -> float:
    """To six digits. The nearest such number may lie above the optimum."""
    return float(Context(prec=6, rounding=ROUND_FLOOR).create_decimal(bound))


def _background(thin: ThinProgram) -> str:
    if not thin.background:
        return "no background"
    assert isinstance(thin.program.objective, ResidualFit)
    return "any constant under each disc" if thin.program.objective.norm == "l2" else "the kinematic fit's background"


def _absent(thin: ThinProgram) -> list[str]:
    whole = thin.model.origin.basis
    names = [label(hkl) for hkl in whole.hkl[np.unique(whole.owner[~thin.model.kept])]]
    return [f"Found forbidden, and held at zero with their equivalents: {', '.join(names)}."] if names else []
