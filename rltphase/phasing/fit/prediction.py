"""The fitted discs, and their agreement with the data in the figures that microscopists quote."""

import math

import numpy as np
from scipy import spatial

from rltphase.base.arrays import FloatArray
from rltphase.base.budget import Budget
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.accuracy import accuracy_for
from rltphase.phasing.fit.blur import BlurGrid, nodes_per_tilt
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import Objective
from rltphase.phasing.fit.sampling import patches, seconds_per_step, shuffled_tilts

MOST_SECONDS, CHUNK_SECONDS = 120.0, 3.0
"""The work for all tilts, and that between two looks at the budget, in seconds for a step of the descent."""
SCATTERED = 2
"""Chunks of random tilts that come first, so that any prediction covers the whole disc."""


def predict(dataset: Dataset, fit: Fit, budget: Budget | None = None) -> FloatArray:
    """(tilts, discs): the intensities that ``fit`` implies, in the data's unit; NaN where the work did not reach.

    Compact patches share the nodes of a blur. They come in random order, so that any part is a fair sample.
    """
    predicted, tilts = np.full(dataset.intensity.shape, np.nan), len(dataset.tilt_mrad)
    order, rng = shuffled_tilts(dataset, 0), np.random.default_rng(0)
    sample = dataset.select_tilts(order[:64])
    accuracy = accuracy_for(dataset.select_tilts(order[:1000]), fit)
    size = max(16, int(CHUNK_SECONDS * len(sample.tilt_mrad) / seconds_per_step(sample, fit)))
    chunks = np.array_split(order, math.ceil(len(order) / size))
    if (blur := fit.instrument.blur_mrad) is not None and len(chunks) > SCATTERED:
        unshared = tilts * nodes_per_tilt(dataset, blur, fit.thickness_nm)
        share = len(BlurGrid(dataset, blur, fit.thickness_nm).nodes) / unshared
        patch = patches(dataset.tilt_mrad, math.ceil(share * len(chunks)))
        chunks = chunks[:SCATTERED] + [np.flatnonzero(patch == label) for label in rng.permutation(np.unique(patch))]
    for done, rows in enumerate(chunks[: round(MOST_SECONDS / CHUNK_SECONDS)]):
        if done and budget is not None and budget.exhausted:
            break
        if np.nan_to_num(dataset.intensity[rows]).any():
            objective = Objective(dataset.select_tilts(rows), fit, accuracy=accuracy)
            predicted[rows] = objective.read(objective.start).predicted
    return predicted


def filled(dataset: Dataset, predicted: FloatArray) -> FloatArray:
    """``predicted`` with each tilt that it lacks taken from the nearest one that it has."""
    known = np.flatnonzero(~np.isnan(predicted[:, 0]))
    if len(known) in (0, len(predicted)):
        return np.nan_to_num(predicted)
    return predicted[known[spatial.KDTree(dataset.tilt_mrad[known]).query(dataset.tilt_mrad)[1]]]


def r_factor(dataset: Dataset, predicted: FloatArray) -> float:
    """Σ|I_obs − I_calc| / ΣI_obs over the diffracted discs."""
    counted = dataset.measured & dataset.diffracted & ~np.isnan(predicted)
    observed = dataset.intensity[counted].astype(float)
    return float(abs(observed - predicted[counted]).sum() / (abs(observed).sum() + 1e-300))


def mean_disc_correlation(dataset: Dataset, predicted: FloatArray) -> float:
    correlations = disc_correlations(dataset.intensity, predicted)
    known = correlations[np.isfinite(correlations)]
    return float(known.mean()) if known.size else 0.0


def disc_correlations(observed: FloatArray, calculated: FloatArray) -> FloatArray:
    """(discs,): Pearson's correlation where both are known. NaN for a disc whose measurements do not vary."""
    known = ~np.isnan(observed + calculated)

    def centred(values: FloatArray) -> FloatArray:
        kept = np.where(known, values, 0).astype(float)
        return known * (kept - kept.sum(axis=0) / np.maximum(known.sum(axis=0), 1))

    x, y = centred(observed), centred(calculated)
    x_norm, y_norm = np.linalg.norm(x, axis=0), np.linalg.norm(y, axis=0)
    return np.where(x_norm > 0, (x * y).sum(axis=0) / (x_norm * y_norm + 1e-300), np.nan)
