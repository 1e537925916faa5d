"""The weighted equations I = Φw, one for each measured point, and their exact compression."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from rltphase.base.arrays import FloatArray, IntArray
from rltphase.base.budget import Budget
from rltphase.base.errors import InputError
from rltphase.data.dataset import Dataset
from rltphase.phasing.estimate.kinematic import KinematicFit
from rltphase.phasing.propose.thin.outer import OuterTriplets

if TYPE_CHECKING:
    from rltphase.paths.series import IntensitySeries

WEAK_DISC = 0.02
"""Of the mean diffracted intensity. Weaker discs get no more weight than this one: they are mostly noise."""
MODEL_ERROR = 0.03
"""The relative error of a truncated series, against which a measured ``sigma`` is weighed."""
COHERENT_ERROR = 0.6
"""The share of ``MODEL_ERROR`` that may lie in one shape of curve, and so does not average out over the tilts.

It weighs the prior of the outer triplets. Much less, and they absorb the recorded triplets' signal too.
"""
TILTS_AT_ONCE = 64
RANK_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Equations:
    """Rows of [coefficients of the invariants | weighted intensity in the data's unit].

    varying : (rows, invariants + 1) what is left when a constant under each disc is free.
    level : (discs, invariants + 1) the rows that those constants would absorb.
    tilts : how many went in.
    """

    varying: FloatArray
    level: FloatArray
    tilts: int

    def rows(self, *, background: bool) -> FloatArray:
        return self.varying if background else np.vstack([self.varying, self.level])


def point_weights(dataset: Dataset) -> FloatArray:
    """(tilts, diffracted discs): 1/√(the disc's mean), as for counts, less where ``sigma`` is large, 0 at NaN.

    Unweighted, the truncation error of the strongest discs would outweigh all that the weak ones say.
    """
    intensity, seen = dataset.intensity[:, dataset.diffracted], dataset.measured[:, dataset.diffracted]
    means = np.where(seen, abs(intensity), 0).sum(axis=0, dtype=float) / np.maximum(seen.sum(axis=0), 1)
    variance = np.broadcast_to(MODEL_ERROR**2 * means.mean() * (means + WEAK_DISC * means.mean()), seen.shape)
    if dataset.sigma is not None:
        sigma = dataset.sigma[:, dataset.diffracted].astype(float)
        variance, seen = variance + np.nan_to_num(sigma) ** 2, seen & ~np.isnan(sigma)
        if not seen.any():
            raise InputError("there is nothing to fit: every diffracted intensity lacks its sigma")
    return seen / np.sqrt(variance)


def weighted_blocks(
    series: "IntensitySeries", dataset: Dataset, thickness_nm: float, weights: FloatArray, rows: slice
) -> Iterator[tuple[IntArray, FloatArray]]:
    """For each disc, its invariants (k,) and the weighted table (tilts, k + 2) of [1 | coefficients | intensity]."""
    observed = np.nan_to_num(dataset.intensity[rows][:, dataset.diffracted])
    for disc, (columns, design) in enumerate(series.designs(dataset.geometry, dataset.tilt_mrad[rows], thickness_nm)):
        yield columns, np.column_stack([np.ones(len(design)), design, observed[:, disc]]) * weights[rows, disc, None]


def accumulate(
    series: "IntensitySeries", dataset: Dataset, kinematic: KinematicFit, outer: OuterTriplets, budget: Budget
) -> Equations:
    """Triangularise each disc's equations, dropping the rows that its outer triplets absorb, then stack the discs.

    An exhausted budget leaves out the remaining tilts.
    """
    weights, width = point_weights(dataset), len(series.invariants) + 1
    discs: dict[int, tuple[IntArray, FloatArray]] = {}
    for first in range(0, len(weights), TILTS_AT_ONCE):
        rows = slice(first, min(first + TILTS_AT_ONCE, len(weights)))
        nuisances = outer.designs(dataset, kinematic.thickness_nm, rows)
        blocks = weighted_blocks(series, dataset, kinematic.thickness_nm, weights, rows)
        for disc, (columns, table) in enumerate(blocks):
            table = np.hstack([kinematic.scale * nuisances[disc] * weights[rows, disc, None], table])
            discs[disc] = columns, _stacked(discs[disc][1], table) if disc in discs else table
        if budget.exhausted:
            break
    varying: FloatArray = np.zeros((0, width))
    level = np.zeros((len(discs), width))
    for disc, (columns, table) in discs.items():
        free = table.shape[1] - len(columns) - 2
        prior = COHERENT_ERROR * np.sqrt(rows.stop) * np.eye(free, table.shape[1])
        triangle = _triangle(np.vstack([prior, table]))[free:, free:]
        spread = np.zeros((len(triangle), width))
        spread[:, [*columns, -1]] = triangle[:, 1:]
        level[disc], varying = spread[0], _stacked(varying, spread[1:])
    return Equations(varying, level, rows.stop)


def compress(design: FloatArray, observed: FloatArray) -> tuple[FloatArray, FloatArray, float]:
    """R, z and c₀ with |design @ w − observed|² = |R w − z|² + c₀ for every w, and no more rows than the rank."""
    q, r, order = linalg.qr(design, mode="economic", pivoting=True)
    rank = int((abs(np.diag(r)) > RANK_TOLERANCE * abs(r[0, 0])).sum())
    target = observed @ q[:, :rank]
    return r[:rank, np.argsort(order)], target, float(np.square(observed - q[:, :rank] @ target).sum())


def _stacked(rows: FloatArray, more: FloatArray) -> FloatArray:
    """Both sets of rows, or a triangle with the same Gram matrix once they are many."""
    rows = np.vstack([rows, more])
    return _triangle(rows) if len(rows) > 3 * rows.shape[1] else rows


def _triangle(rows: FloatArray) -> FloatArray:
    return np.asarray(np.linalg.qr(rows, mode="r"))
