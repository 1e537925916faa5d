"""From a solver's name to the solver."""

from typing import TYPE_CHECKING

from rltphase.base.errors import unknown_name
from rltphase.rlt.solvers.highs import HighsSolver
from rltphase.rlt.solvers.problem import NodeSolver

if TYPE_CHECKING:
    from rltphase.rlt.solvers.through_cvxpy import CvxpySolver

SEMIDEFINITE_SOLVERS = ("clarabel", "copt", "cvxopt", "mosek", "scs", "sdpa")


def semidefinite_solver(name: str) -> "CvxpySolver":
    """The node solver if it takes semidefinite programs, and otherwise Clarabel, which comes with CVXPY."""
    from rltphase.rlt.solvers.through_cvxpy import CvxpySolver

    own = name.lower().removeprefix("cvxpy:")
    return CvxpySolver(own.upper() if own in SEMIDEFINITE_SOLVERS else "CLARABEL")


def named_solver(name: str) -> NodeSolver:
    """``highs``, ``highs-ipm``, ``cvxpy:NAME`` or ``pyomo:NAME``. Another name is sought in CVXPY, then in Pyomo."""
    if name.lower() in ("auto", "highs", "highs-simplex", "highs-ipm"):
        return HighsSolver(interior_point=name.lower() == "highs-ipm")
    library, _, own = name.rpartition(":")
    library = library.lower()
    known = ["highs", "highs-ipm"]
    if library in ("", "cvxpy"):
        from rltphase.rlt.solvers import through_cvxpy

        known += through_cvxpy.known_solvers()
        if own.lower() in known and own.lower() != "highs-ipm":
            return through_cvxpy.CvxpySolver(own.upper())
    if library in ("", "pyomo"):
        from rltphase.rlt.solvers import through_pyomo

        known += through_pyomo.known_solvers()
        if own.lower() in through_pyomo.known_solvers():
            return through_pyomo.PyomoSolver(own.lower())
    if library not in ("", "cvxpy", "pyomo"):
        raise unknown_name("solver library", library, ("cvxpy", "pyomo"))
    raise unknown_name("solver", own, set(known))
