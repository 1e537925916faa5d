"""The ways from a dataset to refined factors. Each finds candidates in its own manner; all end in one refinement."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import gemmi
import numpy as np

from rltphase.base.budget import Budget
from rltphase.data.dataset import Dataset
from rltphase.data.known import KnownCrystal
from rltphase.phasing.estimate.kinematic import KinematicFit
from rltphase.phasing.foesbw import refine_stacked, solve_stacked
from rltphase.phasing.propose.thin.route import ThinSolution, solve_thin
from rltphase.phasing.refinement.fit import Fit
from rltphase.phasing.refinement.gross import gross_instrument
from rltphase.phasing.refinement.objective import misfit
from rltphase.phasing.refinement.polish import Polished, polish
from rltphase.phasing.refinement.rivals import same_solution
from rltphase.phasing.refinement.sampling import TRIAL_TILTS, Split, shuffled_tilts
from rltphase.phasing.refinement.start import starting_fits
from rltphase.phasing.refinement.trials import TRIAL_ITERATIONS, Trials
from rltphase.phasing.result import StackedFactors
from rltphase.phasing.settings import Settings
from rltphase.phasing.thick.rounds import Map
from rltphase.phasing.thick.search import ThickSolution, search_thick
from rltphase.phasing.thick.settings import ThickSettings
from rltphase.phasing.verdict import Support
from rltphase.slab.threads import borrowed_threads

logger = logging.getLogger(__name__)

REFINEMENT_SHARE = {"rlt": 0.15, "slab": 0.3, "foesbw": 0.3}
"""Of a time limit, what a route's search leaves for the refinement."""
UNASKED_CERTIFICATE_SECONDS = 90.0
"""How long a certificate is pursued when ``auto`` chose the polynomial route and there is no time limit."""
CHECKING_STARTS = 12
"""The most starts of the slab search that checks a certified answer."""


@dataclass(frozen=True, eq=False)
class Task:
    """What every route is given.

    recalibrated : whether the Bragg lines changed the tilt axes, which the exact model must then refine.
    """

    dataset: Dataset
    kinematic: KinematicFit
    group: gemmi.SpaceGroup | None
    settings: Settings
    budget: Budget
    map: Map
    recalibrated: bool = False


@dataclass(frozen=True, eq=False)
class Answer:
    """What every route returns.

    remark : why ``method`` is not the one that was chosen, if it is not.
    """

    method: str
    polished: Polished
    support: Support
    thin: ThinSolution | None = None
    stacked: StackedFactors | None = None
    remark: str | None = None


@borrowed_threads()  # its matrices are so small that further BLAS threads only slow it
def by_polynomials(task: Task) -> Answer:
    """Certify the optimum of the truncated series, and refine it and its rivals."""
    settings, budget = task.settings, _search_budget(task, "rlt")
    if settings.method == "auto" and settings.time_limit is None and settings.thin.unique_within is None:
        budget = budget.within(UNASKED_CERTIFICATE_SECONDS)
    thin = solve_thin(
        task.dataset, task.kinematic, task.group, settings.thin, settings.search, seed=settings.seed, budget=budget
    )
    best = gross_instrument(task.dataset, Fit(thin.factors, thin.thickness_nm), settings.refinement)
    polished = _polish(task, [best, *map(best.with_factors, thin.rivals)])
    answer = Answer("rlt", polished, Support(certified=thin.search.status == "optimal"), thin)
    return _cross_checked(task, answer) if settings.refine and not task.budget.exhausted else answer


def by_slabs(task: Task) -> Answer:
    """Search the exact model from many starts."""
    return _slab_answer(task, _search(task, task.settings.thick))


def by_stacked_slabs(task: Task) -> Answer:
    """The paper's first-order slabs, from random phases."""
    dataset, group, settings, seed = task.dataset, task.group, task.settings.stacked, task.settings.seed
    stack = solve_stacked(dataset, task.kinematic, group, settings, seed=seed, budget=_search_budget(task, "foesbw"))
    fits = [stack.fit]
    if task.settings.refine:
        budget = _search_budget(task, "foesbw")
        fits = [refine_stacked(dataset, stack.fit, group, settings, seed=seed, budget=budget)]
        trials = Trials(Split.of(dataset, seed), group, budget)
        fits += [trials.refine(fit, 2 * TRIAL_ITERATIONS) for fit in stack.runners_up]
    polished = _polish(task, fits)
    agreeing = sum(same_solution(dataset, polished.fits[0], fit) for fit in fits)
    return Answer("foesbw", polished, Support(starts=len(stack.losses), agreeing=agreeing), stacked=stack.slabs)


def from_start(task: Task, known: KnownCrystal) -> Answer:
    """Refine a known crystal, in both polarities."""
    settings = task.settings
    thickness_nm = settings.thickness_nm or known.thickness_nm
    starts = starting_fits(task.dataset, known.content, thickness_nm, settings.refinement, seed=settings.seed)
    return Answer("refine", _polish(task, starts), Support(given_start=True))


ROUTES = {"rlt": by_polynomials, "slab": by_slabs, "foesbw": by_stacked_slabs}


def _cross_checked(task: Task, answer: Answer) -> Answer:
    """The certificate speaks of the series, not of the crystal, so a search of the exact model gets its say too."""
    logger.info("Checking the answer against independent starts in the exact model")
    thick = task.settings.thick
    if answer.support.certified:
        thick = replace(thick, max_starts=min(thick.max_starts, CHECKING_STARTS))
    found, best = _search(task, thick), answer.polished.fits[0]
    if not same_solution(task.dataset, best, found.candidates[0]):
        other = _slab_answer(task, found)
        rival = other.polished.fits[0]
        if not same_solution(task.dataset, best, rival):
            return _better_of(task, answer, other)
    return replace(answer, support=replace(answer.support, starts=found.starts + 1, agreeing=found.agreeing + 1))


def _better_of(task: Task, answer: Answer, other: Answer) -> Answer:
    """A requested route keeps its answer, and the verdict hears of the rival."""
    best, rival = answer.polished.fits[0], other.polished.fits[0]
    common = task.dataset.select_tilts(shuffled_tilts(task.dataset, task.settings.seed)[:TRIAL_TILTS])
    ratio = misfit(common, rival) / max(misfit(common, best), math.ulp(0))
    if ratio < 1 and task.settings.method == "auto":
        remark = f"but the slab search fits with {ratio:.2f} times the loss of the refined polynomial optimum"
        return replace(other, thin=answer.thin, remark=remark)
    fits = (*answer.polished.fits, replace(rival, loss=ratio * best.loss))
    return replace(answer, polished=replace(answer.polished, fits=fits))


def _search(task: Task, thick: ThickSettings) -> ThickSolution:
    settings = task.settings
    return search_thick(
        task.dataset,
        task.kinematic,
        task.group,
        thick,
        settings.refinement,
        thickness_known=settings.thickness_nm is not None,
        seed=settings.seed,
        budget=_search_budget(task, "slab"),
        map=task.map,
    )


def _slab_answer(task: Task, found: ThickSolution) -> Answer:
    support = Support(starts=found.starts, agreeing=found.agreeing, settled=found.settled)
    return Answer("slab", _polish(task, found.candidates), support)


def _polish(task: Task, candidates: Sequence[Fit]) -> Polished:
    settings = task.settings
    if not settings.refine:
        return Polished((candidates[0],))
    if task.recalibrated:
        candidates = [fit.with_instrument(tilt_correction=np.zeros((2, 3))) for fit in candidates]
    return polish(
        task.dataset,
        candidates,
        task.group,
        settings.refinement,
        trusted=settings.start is not None,
        seed=settings.seed,
        budget=task.budget,
    )


def _search_budget(task: Task, method: str) -> Budget:
    share = REFINEMENT_SHARE[method] if task.settings.refine else 0
    return task.budget.within((1 - share) * task.budget.remaining)
