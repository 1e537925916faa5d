"""The global search: in the plainest model first, and again in another where that one leaves doubt."""

import logging
import math
from dataclasses import dataclass, replace

import gemmi
import numpy as np

from rltphase.base.budget import Budget
from rltphase.data.dataset import Dataset
from rltphase.phasing.estimate.kinematic import THIN_LIMIT_NM, KinematicFit, fit_kinematic
from rltphase.phasing.refinement.fit import Fit
from rltphase.phasing.refinement.reach import LEAST_REACH, REACH
from rltphase.phasing.refinement.settings import RefineSettings
from rltphase.phasing.thick.pool import Pool
from rltphase.phasing.thick.proposer import Proposer
from rltphase.phasing.thick.rounds import STARTS_PER_ROUND, Map, Rounds
from rltphase.phasing.thick.settings import ThickSettings

logger = logging.getLogger(__name__)

LEAST_MATCH = 0.15
"""If not a tenth of the discs match their kinematic curves this well, one round is enough to show a poor fit."""
LEAST_AGREEING, DOUBTFUL_FIT = 2, 0.2
"""With fewer starts that agree, or more of the curves' variation unexplained, the search tries a wedge."""
WEDGE_COST = 3
"""A wedge gets this many times fewer starts."""
CANDIDATES, CANDIDATE_RATIO = 4, 2.0
"""The most minima handed on, and how many times the best loss they may have."""


@dataclass(frozen=True, eq=False)
class ThickSolution:
    """What the search found.

    candidates : distinct minima, best first, with their losses on one subset of the tilts.
    starts : independent starts made.
    agreeing : those of them that led to the best minimum.
    descents : starts and moves together.
    settled : whether the best minimum has withstood the moves that free stuck reflections.
    """

    candidates: tuple[Fit, ...]
    starts: int
    agreeing: int
    descents: int
    settled: bool


def search_thick(
    dataset: Dataset,
    kinematic: KinematicFit,
    group: gemmi.SpaceGroup | None,
    settings: ThickSettings,
    refinement: RefineSettings | None = None,
    *,
    thickness_known: bool = False,
    seed: int = 0,
    budget: Budget | None = None,
    map: Map = map,
) -> ThickSolution:
    """Find the structure factors and the thickness from the data alone.

    refinement : says which of the experiment's gross effects the search models; by default the data do.
    thickness_known : begin every start at the kinematic fit's thickness.
    map : runs a round's descents, in any process. The result does not depend on it.
    """
    rounds = Rounds(map, budget or Budget())
    hopeless = not np.quantile(kinematic.match, 0.9) > LEAST_MATCH
    if hopeless and not thickness_known:  # the estimate is noise, and hundreds of nanometres would take minutes
        kinematic = fit_kinematic(dataset, thickness_nm=min(kinematic.thickness_nm, THIN_LIMIT_NM))
        thickness_known = True
    proposer = Proposer(dataset, kinematic, group, refinement, thickness_known, seed, rounds.budget)
    pool = proposer.empty_pool()
    if hopeless:
        starts = min(STARTS_PER_ROUND, settings.max_starts)
        return _solution(rounds, rounds.run(proposer, pool, starts, settings.agreeing_starts, settle=False))
    rounds.run(proposer, pool, settings.max_starts, settings.agreeing_starts)
    if proposer.close_rivals(pool) and not rounds.budget.exhausted:
        pool = _with_further_beams(rounds, proposer, pool)
    if proposer.can_try_wedge and not rounds.budget.exhausted:
        (widened,) = rounds.descend([proposer.widening(pool.best.fit)])
        if len(pool.best.starts) < LEAST_AGREEING or proposer.unexplained(widened.fit) > DOUBTFUL_FIT:
            other, loss = _as_wedge(rounds, proposer, settings)
            return other if loss < widened.fit.loss else _solution(rounds, pool)
    return _solution(rounds, pool)


def _with_further_beams(rounds: Rounds, proposer: Proposer, narrow: Pool) -> Pool:
    """Rank the best minimum and its close rivals anew. What the recorded beams leave out can outweigh their gaps."""
    logger.info("Several minima fit about equally, so the search goes on with further beams")
    trials = rounds.descend([proposer.for_reach(reach).settling(narrow.best.fit) for reach in (LEAST_REACH, REACH)])
    best = min(trials, key=lambda trial: trial.fit.loss)
    wide, rivals = proposer.for_reach(best.fit.reach), proposer.close_rivals(narrow)
    pool = wide.empty_pool()
    pool.add(best, narrow.best.starts)
    for outcome, minimum in zip(rounds.descend([wide.settling(rival.fit) for rival in rivals]), rivals, strict=True):
        pool.add(outcome, minimum.starts)
    return rounds.run(wide, pool, 0, 0)


def _as_wedge(rounds: Rounds, proposer: Proposer, settings: ThickSettings) -> tuple[ThickSolution, float]:
    """What a search without fringes finds, as a flat slab; and its loss as a slab or a wedge, whichever is less.

    Blurred fringes can favour a thin false minimum over the true flat slab, but not over its wedge.
    """
    logger.info("The best fit is doubtful, so the search goes on as if the sample were a wedge")
    starts, agreeing = math.ceil(settings.max_starts / WEDGE_COST), min(settings.agreeing_starts, LEAST_AGREEING)
    smooth = proposer.for_wedge()
    pool = rounds.run(smooth, smooth.empty_pool(), starts, agreeing)
    (wedge,) = rounds.descend([smooth.widening(pool.best.fit)])
    slab = min((outcome.fit for outcome in rounds.descend(proposer.flattenings(wedge.fit))), key=lambda fit: fit.loss)
    return replace(_solution(rounds, pool), candidates=(slab,)), min(slab.loss, wedge.fit.loss)


def _solution(rounds: Rounds, pool: Pool) -> ThickSolution:
    best = pool.best
    candidates = tuple(entry.fit for entry in pool.minima[:CANDIDATES] if entry.rank <= CANDIDATE_RATIO * best.rank)
    settled = not (best.untried or rounds.budget.exhausted)
    return ThickSolution(candidates, rounds.starts, len(best.starts), rounds.descents, settled)
