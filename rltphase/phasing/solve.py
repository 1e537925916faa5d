"""From rocking curves to structure factors, in the paper's steps."""

import logging
import time
from dataclasses import replace
from typing import Any

import gemmi

from rltphase.base.budget import Budget, interruptible
from rltphase.base.versions import versions
from rltphase.crystal.lattice import ZoneLattice
from rltphase.crystal.symmetry import find_space_group
from rltphase.data.dataset import Dataset
from rltphase.data.known import read_known
from rltphase.phasing.choice import choose_method
from rltphase.phasing.estimate.calibration import calibrate
from rltphase.phasing.estimate.kinematic import KinematicFit, fit_kinematic
from rltphase.phasing.propose.thin.certified import certificate_of, polynomial_solution
from rltphase.phasing.propose.thin.program import build_program
from rltphase.phasing.propose.thin.settings import ThinSettings
from rltphase.phasing.propose.thin.size import check_size, estimate_size
from rltphase.phasing.refinement.agreement import agreement
from rltphase.phasing.refinement.gross import without_saturation
from rltphase.phasing.refinement.uncertainty import estimate_uncertainty
from rltphase.phasing.result import Result
from rltphase.phasing.routes import ROUTES, Answer, Task, from_start
from rltphase.phasing.settings import Settings
from rltphase.phasing.source import Source, as_dataset, default_settings
from rltphase.phasing.thick.rounds import Map
from rltphase.phasing.verdict import judge
from rltphase.rlt.program import Program
from rltphase.rlt.solvers.registry import named_solver

logger = logging.getLogger(__name__)


def solve(data: Source, *, map: Map = map, **settings: Any) -> Result:
    """Recover the thickness and the structure factors. A time limit or Ctrl-C gives the best result so far.

    data : a ``Dataset``, the path of one, or a model, which is simulated and solved with its own settings.
    map : runs the slab route's independent starts, like the built-in of that name; see ``dask_map``.
    settings : the flags of ``rltphase solve``, such as ``space_group="F d -3 m:2"`` or ``q_max=4``.
    """
    began = time.monotonic()
    chosen = Settings.from_keywords({**default_settings(data), **settings})
    with interruptible(chosen.time_limit) as budget:
        dataset = as_dataset(data)
        group = _space_group(dataset, chosen)
        _refuse_the_impossible(dataset, group, chosen)
        known = None if chosen.start is None else read_known(chosen.start, beyond_discs=True)
        if known is not None:
            known.check_cell(dataset.geometry.cell)

        dataset, kinematic, calibration = _first_look(dataset, chosen)
        task = Task(dataset, kinematic, group, chosen, budget, map, recalibrated=bool(calibration))
        if known is not None:
            answer, reason = from_start(task, known), f"the start is {known.source.name}"
        else:
            method, reason = choose_method(dataset, kinematic, group, chosen)
            logger.info("Method %s: %s", method, reason)
            answer = ROUTES[method](task)
        return _conclude(task, answer, reason, calibration, began)


def phasing_program(data: Source, **settings: Any) -> Program:
    """The polynomial program that ``solve`` certifies for the same arguments."""
    chosen = Settings.from_keywords({**default_settings(data), **settings})
    dataset = as_dataset(data)
    group = _space_group(dataset, chosen)
    check_size(dataset, group, chosen.thin.q_max)
    dataset, kinematic, _ = _first_look(dataset, chosen)
    return build_program(dataset, kinematic, group, chosen.thin).program


def _space_group(dataset: Dataset, settings: Settings) -> gemmi.SpaceGroup | None:
    return None if settings.space_group is None else find_space_group(settings.space_group, dataset.geometry.cell)


def _refuse_the_impossible(dataset: Dataset, group: gemmi.SpaceGroup | None, settings: Settings) -> None:
    """Each call raises on what would otherwise fail only after long work."""
    named_solver(settings.search.solver)
    ZoneLattice.spanned_by(dataset.geometry, dataset.hkl)
    # Whoever sets q_max wants the polynomials, and must hear that they do not fit rather than get another route.
    wants_series = settings.method == "rlt" or (settings.method == "auto" and settings.thin.q_max != ThinSettings.q_max)
    size_check = check_size if wants_series else estimate_size
    size_check(dataset, group, settings.thin.q_max)


def _first_look(dataset: Dataset, settings: Settings) -> tuple[Dataset, KinematicFit, dict[str, Any]]:
    """The data with calibrated tilts, what single scattering makes of them, and the correction if there was one."""
    dataset, correction = without_saturation(dataset), {}
    if settings.calibrate and (calibration := calibrate(dataset)).changed:
        dataset, correction = calibration.dataset, {"calibration": calibration.summary()}
    kinematic = fit_kinematic(dataset, thickness_nm=settings.thickness_nm)
    logger.info("Kinematic fit of %d discs: %.3f nm", len(dataset.hkl), kinematic.thickness_nm)
    return dataset, kinematic, correction


def _conclude(task: Task, answer: Answer, reason: str, calibration: dict[str, Any], began: float) -> Result:
    """Judge the answer, and say how sure each number is."""
    dataset, settings, thin = task.dataset, task.settings, answer.thin
    fit, stopped_by = answer.polished.fits[0], _stopped_by(task.budget)
    finished = settings.refine and stopped_by is None
    support = replace(answer.support, refined=settings.refine, complete=finished)
    verdict = judge(dataset, answer.polished, support)
    match = agreement(dataset, fit)
    uncertainty = None
    if finished:
        tilts = settings.refinement.refine_tilts
        uncertainty = estimate_uncertainty(dataset, fit, task.group, seed=settings.seed, tilts=tilts)
    certificate = polynomial = None
    if thin is not None:
        certificate = certificate_of(thin)
        polynomial = polynomial_solution(thin, settings.thin.q_max, dataset.geometry, fit.factors)
    model = {"beam_reach": fit.reach, "held_out_gains": dict(answer.polished.effects)}
    return Result(
        dataset=dataset,
        predicted=match.predicted,
        all_factors=fit.factors,
        thickness_nm=fit.thickness_nm,
        method=answer.method,
        method_reason=reason if answer.remark is None else f"{reason}, {answer.remark}",
        verdict=verdict.label,
        verdict_reasons=verdict.reasons,
        evidence=verdict.evidence,
        r_factor=match.r_factor,
        mean_disc_correlation=match.mean_disc_correlation,
        kinematic_thickness_nm=task.kinematic.thickness_nm,
        forbidden=task.kinematic.forbidden,
        instrument=fit.instrument.summary() | model | calibration,
        settings=settings.keywords(),
        seed=settings.seed,
        versions=versions(),
        seconds=time.monotonic() - began,
        stopped_by="interrupted" if task.budget.interrupted else stopped_by,
        certificate=certificate,
        polynomial=polynomial,
        stacked=answer.stacked,
        uncertainty=uncertainty,
    )


def _stopped_by(budget: Budget) -> str | None:
    return "interrupted" if budget.interrupted else "time_limit" if budget.exhausted else None
