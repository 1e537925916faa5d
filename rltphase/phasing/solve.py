"""From rocking curves to structure factors: estimate, propose, choose the model, rank, refine, judge."""

import logging
import time
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from rltphase.base.budget import Budget, interruptible
from rltphase.base.files import PathLike
from rltphase.data.dataset import Dataset
from rltphase.phasing.candidates import Candidates
from rltphase.phasing.conclusion import Answer, conclude
from rltphase.phasing.fit.cross_validation import CrossValidation
from rltphase.phasing.fit.final import refine_finally
from rltphase.phasing.fit.triplets import RESTRAINT
from rltphase.phasing.fit.uncertainty import estimate_uncertainty
from rltphase.phasing.laue.choice import with_laue_zones
from rltphase.phasing.laue.projection import on_all_discs, projected
from rltphase.phasing.proof import PROOF_SHARE, check_proof, exported_program, with_proof
from rltphase.phasing.ranking import choose_and_rank
from rltphase.phasing.result import Result
from rltphase.phasing.routes import Routes, choose_method
from rltphase.phasing.settings import Settings
from rltphase.phasing.source import Source, as_dataset, default_settings
from rltphase.phasing.task import estimate
from rltphase.phasing.verdict import judge
from rltphase.rlt.program import Program
from rltphase.rlt.solution import Map

logger = logging.getLogger(__name__)

PROPOSING_SHARE, RANKING_SHARE, REFINING_SHARE = 0.65, 0.85, 0.95
"""How much of a time limit may be gone by the end of each stage."""


def solve(data: Source, *, map: Map = map, proof: PathLike | None = None, **settings: Any) -> Result:
    """Recover the thickness and the structure factors from rocking curves.

    Parameters
    ----------
    data : a ``Dataset``, the path of one, or a model, which is simulated and solved with its own settings.
    map : runs independent starts and subtrees, like the built-in of that name; see ``dask_map``.
    proof : a file for a proof of the certificate's bound, which ``verify`` checks against the exported program.
    settings : the flags of ``rltphase solve``, such as ``space_group="F d -3 m:2"`` or ``q_max=4``.

    Returns
    -------
    Result
        With its verdict. A time limit or Ctrl-C gives the best result so far.

    Examples
    --------
    >>> solve("si110").verdict
    'solved'
    """
    chosen = settings_for(data, settings)
    if proof is not None:
        check_proof(proof, chosen, data)
    with interruptible(chosen.time_limit) as budget:
        return solve_within(budget, as_dataset(data), chosen, map, proof)


def solve_within(
    budget: Budget, data: Dataset, settings: Settings, map: Map = map, proof: PathLike | None = None
) -> Result:
    began, seed, refinement = time.monotonic(), settings.seed, settings.refinement
    shares = (PROPOSING_SHARE, RANKING_SHARE, REFINING_SHARE) if settings.refine else (REFINING_SHARE,) * 3
    available = budget.remaining * (1 if proof is None else 1 - PROOF_SHARE)
    proposing, ranking, refining = (budget.within(share * available) for share in shares)
    with threadpool_limits(settings.search.threads):
        task = estimate(data, settings)
        flat, flat_ranking = projected(task), ranking
        if proof is not None and choose_method(flat)[0] != "rlt":
            logger.warning(
                "no proof is written: this sample gets a route without a certificate; --method rlt asks for one"
            )
        if flat is not task and settings.refine:  # half of the time is left for the Laue zones
            proposing, flat_ranking = (stage.within(stage.remaining / 2) for stage in (proposing, ranking))
        restraint = RESTRAINT * (4 if refinement.prefer_peaks else task.known is None)
        validation = CrossValidation(flat.dataset, task.group, flat_ranking, seed, restraint)
        routes = Routes.propose(flat, validation, proposing, map)
        proposal, candidates = routes.proposal, routes.proposal.candidates
        if settings.refine:
            gains = choose_and_rank(candidates, validation, flat.settings.refinement, seed, routes.search_on)
            complete = proposal.complete and not flat_ranking.exhausted
            candidates, validation, upper_gains = with_laue_zones(task, candidates, validation, ranking, restraint)
            proposal.candidates, gains = candidates, {**gains, **upper_gains}
            complete = complete and not ranking.exhausted
            best = on_all_discs(task.dataset, candidates.best.fit)
            fit, tilts = refine_finally(task.dataset, best, validation, refinement.refine_tilts, seed, refining)
            uncertainty = estimate_uncertainty(tilts, fit, task.group, seed=seed, budget=refining)
            answer = Answer(fit, gains, complete and uncertainty is not None, uncertainty)
            unfinished = None if answer.complete else "the run ended before its checks were complete"
        else:
            assert proposal.first is not None
            candidates = proposal.candidates = Candidates(flat.dataset)
            fit = candidates.add(validation.validated(proposal.first), proposal.method).fit
            answer = Answer(
                on_all_discs(task.dataset, replace(fit, factors=proposal.first.factors)), {}, not proposing.exhausted
            )
            unfinished = "refinement was switched off, so no rival was tried against the exact intensities"
        verdict = judge(candidates, validation, answer.fit, answer.uncertainty, unfinished)
        result = conclude(task, proposal, validation, answer, verdict, budget, began)
        if proof is None or proposal.thin is None or result.certificate is None:
            return result
        certificate = with_proof(result.certificate, flat, proposal.thin, proof, budget)
        return replace(result, certificate=certificate, seconds=time.monotonic() - began)


def phasing_program(data: Source, **settings: Any) -> Program:
    """The polynomial program that ``solve`` certifies.

    Parameters
    ----------
    data, settings : as for ``solve``.

    Returns
    -------
    Program
        For ``optimize`` or ``write_pip``.

    Examples
    --------
    >>> len(phasing_program("si110").names) > 0
    True
    """
    return exported_program(projected(estimate(as_dataset(data), settings_for(data, settings), for_series=True)))


def settings_for(data: Source, keywords: dict[str, Any]) -> Settings:
    return Settings.from_keywords({**default_settings(data), **keywords})
