"""Step 2: from rocking curves to the polynomial program that the search certifies and ``export`` writes."""

import logging
from dataclasses import dataclass, replace

import gemmi
import numpy as np

from rltphase.base.arrays import BoolArray, FloatArray
from rltphase.base.budget import Budget
from rltphase.base.errors import InputError
from rltphase.crystal.lattice import locate
from rltphase.crystal.symmetry import FactorBasis
from rltphase.data.dataset import Dataset
from rltphase.phasing.estimate.kinematic import FORBIDDEN_MATCH, KinematicFit, fit_kinematic
from rltphase.phasing.propose.thin.equations import Equations, accumulate, point_weights, weighted_blocks
from rltphase.phasing.propose.thin.model import PolynomialModel
from rltphase.phasing.propose.thin.origin import fix_origin
from rltphase.phasing.propose.thin.outer import OuterTriplets
from rltphase.phasing.propose.thin.settings import ThinSettings
from rltphase.phasing.propose.thin.size import check_size
from rltphase.phasing.propose.thin.trial import Trial, box
from rltphase.rlt.program import Program, ResidualFit

logger = logging.getLogger(__name__)

MAX_TILTS = 1500
"""More would average noise that is already far below the error of the truncated series."""
MAX_UNCOMPRESSED_ROWS = 400
"""The l1 and linf fits cannot be compressed, and each of their rows is a dense row of every node's LP."""
SMALLEST_UNIT = 0.02
"""Of the strongest amplitude, so that an empty disc still leaves its factor some room."""
BACKGROUND_GAIN = 0.6
"""A background is fitted if it leaves less than this share of the loss. On clean data it leaves 0.8 or more."""
ABSENCE_COST = 1.05
"""A reflection without a kinematic curve is held at zero if that raises the loss by less than this factor."""
MARGIN = 1.25
"""A bound over the larger of the kinematic and the locally fitted amplitude."""
WIDENING = 1.5
SMALLEST_LOSS = 1e-8
"""Of the data's sum of squares. An exact fit is scaled as if it missed by this much."""


@dataclass(frozen=True, eq=False)
class ThinProgram:
    """A program, and what its variables mean.

    starts : (points, variables) local minima, best first.
    background : whether each disc has a constant under it.
    tilts : how many the fit reads.
    """

    program: Program
    model: PolynomialModel
    starts: FloatArray
    thickness_nm: float
    q_max: int
    background: bool
    tilts: int

    def touched(self, x: FloatArray) -> BoolArray:
        """(variables,): which lie on a bound. A bound of zero only fixes the origin, and does not count."""
        lower, upper = self.program.lower, self.program.upper
        near = 1e-3 * (upper - lower)
        return (x >= upper - near) | (x <= lower + near) & (lower != 0)

    def widened(self, variables: BoolArray) -> "ThinProgram":
        lower, upper = self.program.lower, self.program.upper
        factor = np.where(variables, WIDENING, 1.0)
        wider = replace(self.program, lower=np.where(lower > 0, lower / factor, lower * factor), upper=upper * factor)
        return replace(self, program=wider)


def build_program(
    dataset: Dataset,
    kinematic: KinematicFit,
    group: gemmi.SpaceGroup | None,
    settings: ThinSettings,
    *,
    budget: Budget | None = None,
) -> ThinProgram:
    """The fit of the diffracted discs at the kinematic thickness, scaled so that its optimum is near 1."""
    dataset, kinematic = _without_unmeasured(dataset, kinematic, group)
    check_size(dataset, group, settings.q_max)
    budget, dataset = budget or Budget(), _shuffled(dataset)
    model = _model(dataset, kinematic, group, settings.q_max)
    equations = accumulate(model.series, dataset, kinematic, OuterTriplets.of(dataset, kinematic.factors), budget)
    trial, kinematic, background = _settle_background(model, equations, dataset, kinematic, budget)
    trial = _settle_absences(trial, equations.rows(background=background), kinematic, settings.q_max, budget)

    model, best = trial.model, trial.minima[0]
    lower, upper = box(model, MARGIN * np.maximum(model.moduli(best), 1), (best[-1] / MARGIN, best[-1] * MARGIN))
    fit, tilts = trial.fit, equations.tilts
    if settings.norm != "l2":
        fit, tilts = _uncompressed(model, dataset, kinematic, settings.norm)
    program = _normalised(Program(model.names, lower, upper, fit), best)
    logger.info("Polynomial program: %d variables, %d monomials", len(lower), len(fit.monomials))
    starts = np.clip(trial.minima, lower, upper)
    return ThinProgram(program, model, starts, kinematic.thickness_nm, settings.q_max, background, tilts)


def _without_unmeasured(
    dataset: Dataset, kinematic: KinematicFit, group: gemmi.SpaceGroup | None
) -> tuple[Dataset, KinematicFit]:
    """A disc that is empty, as are all its equivalents, counts as not recorded: it has no amplitude to bound it by."""
    members = abs(FactorBasis.of(dataset.hkl, group).matrix)
    known = kinematic.measured | (members @ (kinematic.measured @ members) > 0)
    kept = ~dataset.diffracted | known[locate(kinematic.factors.hkl, dataset.hkl)]
    if kept.all():
        return dataset, kinematic
    sigma = None if dataset.sigma is None else dataset.sigma[:, kept]
    dataset = replace(dataset, hkl=dataset.hkl[kept], intensity=dataset.intensity[:, kept], sigma=sigma)
    return dataset, fit_kinematic(dataset, thickness_nm=kinematic.thickness_nm)


def _shuffled(dataset: Dataset) -> Dataset:
    """The tilts in a fixed random order, so that the first few are a fair sample of all."""
    rows = np.flatnonzero(dataset.measured[:, dataset.diffracted].any(axis=1))
    return dataset.select_tilts(np.random.default_rng(0).permutation(rows)[:MAX_TILTS])


def _model(dataset: Dataset, kinematic: KinematicFit, group: gemmi.SpaceGroup | None, q_max: int) -> PolynomialModel:
    from rltphase.paths.series import IntensitySeries  # SymPy is slow to import

    basis = FactorBasis.of(dataset.hkl, group)
    origin = fix_origin(basis, abs(kinematic.factors.at(basis.hkl)))
    series = IntensitySeries(origin.basis, dataset.hkl[dataset.diffracted], q_max)
    free_scale = q_max > 2 and not kinematic.scale_measured
    kept = np.ones(origin.basis.size, dtype=bool)
    return PolynomialModel(series, origin, _units(origin.basis, kinematic), kept, kinematic.scale, free_scale)


def _units(basis: FactorBasis, kinematic: KinematicFit) -> FloatArray:
    amplitude = _set_means(basis, abs(kinematic.factors.at(basis.hkl)), kinematic.measured)
    if not amplitude.max() > 0:
        raise InputError("none of the reflections that the space group allows shows a kinematic curve")
    return np.maximum(amplitude, SMALLEST_UNIT * amplitude.max())


def _set_means(basis: FactorBasis, values: FloatArray, measured: BoolArray) -> FloatArray:
    """(unknowns,): the mean of ``values`` (n,) over each unknown's equivalent reflections that are ``measured``."""
    members = abs(basis.matrix)
    return (values * measured) @ members / np.maximum(measured @ members, 1)


def _settle_background(
    model: PolynomialModel, equations: Equations, dataset: Dataset, kinematic: KinematicFit, budget: Budget
) -> tuple[Trial, KinematicFit, bool]:
    plain = Trial.of(model, equations.rows(background=False), budget)
    if len(equations.varying) <= 2 * len(model.names):  # so few points would fit anything
        return plain, kinematic, False
    lifted = fit_kinematic(dataset, thickness_nm=kinematic.thickness_nm, background=True)
    if not lifted.factors.amplitude.any():
        return plain, kinematic, False
    model = replace(model, unit=_units(model.origin.basis, lifted), scale=lifted.scale)
    other = Trial.of(model, equations.rows(background=True), budget)
    return (other, lifted, True) if other.loss < BACKGROUND_GAIN * plain.loss else (plain, kinematic, False)


def _settle_absences(trial: Trial, rows: FloatArray, kinematic: KinematicFit, q_max: int, budget: Budget) -> Trial:
    """Multiple scattering also hides the curve of a weak reflection, so a poor match alone proves no absence.

    Below degree 4 it must do: the series then has no double scattering to fill a forbidden disc with.
    """
    basis = trial.model.basis
    match = _set_means(basis, kinematic.match, kinematic.measured)
    for owner in np.unique(basis.owner[(match < FORBIDDEN_MATCH) & (match < match.max())]):
        reduced = trial.without(owner, rows, budget)
        if q_max < 4 or reduced.loss < ABSENCE_COST * trial.loss:
            trial = reduced
    return trial


def _uncompressed(
    model: PolynomialModel, dataset: Dataset, kinematic: KinematicFit, norm: str
) -> tuple[ResidualFit, int]:
    """One row for each point of the first few tilts, less the kinematic fit's background."""
    weights, background = point_weights(dataset), kinematic.background[dataset.diffracted]
    tilts = int(np.clip(MAX_UNCOMPRESSED_ROWS // weights.shape[1], 1, len(weights)))
    rows = np.zeros((weights.shape[1], tilts, len(model.series.invariants) + 1))
    blocks = weighted_blocks(model.series, dataset, kinematic.thickness_nm, weights, slice(tilts))
    for disc, (columns, table) in enumerate(blocks):
        rows[disc][:, [*columns, -1]] = table[:, 1:]
        rows[disc][:, -1] -= background[disc] * table[:, 0]
    measured = rows[weights[:tilts].T > 0]
    fit = ResidualFit(model.monomials, model.design(measured[:, :-1]) @ model.expansion, measured[:, -1])
    return replace(fit, norm=norm), tilts  # type: ignore[arg-type]


def _normalised(program: Program, best: FloatArray) -> Program:
    fit = program.objective
    assert isinstance(fit, ResidualFit)
    loss = max(float(program.value(best)), SMALLEST_LOSS * float(fit.loss(fit.target)))
    length = np.sqrt(loss) if fit.norm == "l2" else loss
    scaled = replace(fit, matrix=fit.matrix / length, target=fit.target / length, constant=fit.constant / loss)
    return replace(program, objective=scaled)
