"""Steps 2 and 3: build the polynomial program, certify its optimum, and collect the rivals."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import gemmi
import numpy as np

from rltphase.base.budget import Budget
from rltphase.base.errors import InputError
from rltphase.crystal.factors import StructureFactors
from rltphase.data.dataset import Dataset
from rltphase.phasing.estimate.kinematic import KinematicFit
from rltphase.phasing.propose.thin.program import ThinProgram, build_program
from rltphase.phasing.propose.thin.rivals import Rival, distinct_rivals, resolution
from rltphase.phasing.propose.thin.settings import ThinSettings
from rltphase.phasing.propose.thin.statement import statement
from rltphase.rlt.options import SearchOptions
from rltphase.rlt.program import Program
from rltphase.rlt.search import search
from rltphase.rlt.solution import Solution
from rltphase.rlt.squares.basins import find_basins
from rltphase.rlt.squares.screen import can_screen, screen_for

logger = logging.getLogger(__name__)

MAX_WIDENINGS = 4
MAX_RIVALS = 8
CLOSE_RIVAL = 3.0
"""Beyond the runner-up, rivals above this factor of the optimum are not worth refining."""


@dataclass(frozen=True, eq=False)
class ThinSolution:
    """The best point of the polynomial program.

    rivals, rival_ratios : other local minima, best first, and each one's objective over the optimum.
    complete_within : the factor of the optimum within which the rivals are proved to be all, or None.
    search : how the search ended. ``covers`` says what it proves.
    """

    factors: StructureFactors
    thickness_nm: float
    rivals: tuple[StructureFactors, ...]
    rival_ratios: tuple[float, ...]
    complete_within: float | None
    search: Solution
    program: Program
    covers: str
    unknowns: int
    monomials: int


def solve_thin(
    dataset: Dataset,
    kinematic: KinematicFit,
    group: gemmi.SpaceGroup | None,
    settings: ThinSettings,
    search_options: SearchOptions,
    *,
    seed: int,
    budget: Budget,
    map: Callable[..., Iterable[Any]] = map,
) -> ThinSolution:
    if settings.unique_within is not None and settings.norm != "l2":
        raise InputError(f"unique_within needs the norm l2, not {settings.norm}")
    budget = budget.within(search_options.time_limit)
    thin = build_program(dataset, kinematic, group, settings, budget=budget)
    thin, solution = _certify(thin, settings, search_options, seed, budget)
    best, points, covers = thin.starts[0], thin.starts, statement(thin, solution, group.xhm() if group else None)

    basins, within = None, settings.unique_within
    if within is not None and solution.status == "optimal" and can_screen(thin.program):
        level = within * float(thin.program.value(best))
        logger.info("Listing every solution below %.6g", level)
        basins = find_basins(thin.program, level, points, search_options, settings.squares, seed=seed, budget=budget)
        points = np.vstack([points, basins.minima])
    rivals = distinct_rivals(thin, dataset.geometry, best, points, budget)
    factors, rivals = thin.model.factors(best), _worth_listing(rivals, within)
    if basins is not None and basins.complete:
        reach = resolution(thin, dataset.geometry, basins, [factors, *(rival.factors for rival in rivals)])
        covers += (
            f" Every point within a factor of {within:g} of the optimum is a listed solution, up to a shift of origin"
            f" and to {np.ceil(100 * reach) / 100:.2f} times the kinematic amplitude in each factor."
        )
    return ThinSolution(
        factors=factors,
        thickness_nm=thin.thickness_nm,
        rivals=tuple(rival.factors for rival in rivals),
        rival_ratios=tuple(rival.ratio for rival in rivals),
        complete_within=within if basins is not None and basins.complete else None,
        search=solution,
        program=thin.program,
        covers=covers,
        unknowns=thin.model.basis.size,
        monomials=len(thin.model.monomials),
    )


def _worth_listing(rivals: list[Rival], within: float | None) -> list[Rival]:
    """The runner-up, the next few if they are close, and all that the user asked for."""
    close = sum(rival.ratio < CLOSE_RIVAL for rival in rivals[:MAX_RIVALS])
    asked = sum(rival.ratio <= (within or 0) for rival in rivals)
    return rivals[: max(1, close, asked)]


def _certify(
    thin: ThinProgram, settings: ThinSettings, options: SearchOptions, seed: int, budget: Budget
) -> tuple[ThinProgram, Solution]:
    """Search, and again with wider bounds while the optimum touches one. The optimum then leads the ``starts``."""
    for widenings in range(MAX_WIDENINGS + 1):
        screen = screen_for(thin.program, settings.squares, options, seed=seed, budget=budget)
        solution = search(thin.program, options, budget=budget, starts=thin.starts[:1], accelerator=screen)
        assert solution.point is not None  # the program has no constraints, so the start is feasible
        thin = replace(thin, starts=np.vstack([solution.point, thin.starts, *(screen.minima if screen else ())]))
        touched = thin.touched(solution.point)
        if not touched.any() or solution.status != "optimal" or widenings == MAX_WIDENINGS:
            break
        logger.info("The optimum touches the bounds of %s; widening", ", ".join(np.array(thin.program.names)[touched]))
        thin = thin.widened(touched)
    return thin, solution
