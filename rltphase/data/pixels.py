"""What images need before they are fitted: clipped and blank pixels marked as unmeasured, and the rest binned."""

import logging
from dataclasses import replace

import numpy as np
from scipy import ndimage

from rltphase.base.arrays import FloatArray, IntArray
from rltphase.base.errors import InputError
from rltphase.data.dataset import Dataset
from rltphase.data.grid import grid_indices

logger = logging.getLogger(__name__)

SYMMETRY_IMAGES, PILE_UP = 12, 3
"""Symmetry can repeat a disc's highest value this often. A ceiling holds this many times the points of the next."""
BLANK_SIDE, BLANK_QUANTA = 3, 10
"""Zeros are blank where they fill a square of this side, in a disc whose typical pixel holds this many quanta."""


def without_saturation(dataset: Dataset) -> Dataset:
    """The dataset with clipped points unmeasured, or the very input. Clipping piles points up at one ceiling."""
    values = dataset.intensity
    clipped = values == np.nanmax(values)
    runner_up = np.max(values, where=dataset.measured & ~clipped, initial=-np.inf)
    piled = clipped.sum(axis=0).max() > max(SYMMETRY_IMAGES, PILE_UP * np.count_nonzero(values == runner_up))
    if not piled or not runner_up > 0:
        return dataset
    logger.info("%d points are saturated at %g, and are left out", clipped.sum(), np.nanmax(values))
    return replace(dataset, intensity=np.where(clipped, np.nan, values))


def without_blanks(dataset: Dataset, pixels: IntArray) -> Dataset:
    """The dataset with areas of exact zeros unmeasured, or the very input. Zeros among low counts are measurements.

    pixels : (tilts, 2) each tilt's column and row.
    """
    blank, image = np.zeros(dataset.intensity.shape, bool), np.zeros(pixels.max(axis=0) + 1, bool)
    at, square = tuple(pixels.T), np.ones((BLANK_SIDE, BLANK_SIDE), bool)
    for disc, values in enumerate(dataset.intensity.T):
        zero, lit = values == 0, values[values > 0]
        if zero.sum() >= square.size and lit.size and np.median(lit) > BLANK_QUANTA * lit.min():
            image[at] = zero
            blank[:, disc] = ndimage.binary_opening(image, square)[at]
    if not blank.any():
        return dataset
    logger.info("%.2g %% of the pixels lie in areas of exact zeros, and are taken as unmeasured", 100 * blank.mean())
    return replace(dataset, intensity=np.where(blank, np.nan, dataset.intensity))


def averaged(dataset: Dataset, side: int) -> Dataset:
    """The means of the whole squares of pixels. Counts get the sigma that their means have."""
    values, sigma = dataset.intensity, dataset.sigma
    if sigma is None and not (abs(values - values.round()) > 0).any():
        sigma = np.sqrt(values.clip(0))
    tilts, sums, sigma = binned(dataset.tilt_mrad, values.astype(float), sigma, side)
    return replace(dataset, tilt_mrad=tilts, intensity=sums / side**2, sigma=None if sigma is None else sigma / side**2)


def binned(
    tilt_mrad: FloatArray, intensity: FloatArray, sigma: FloatArray | None, side: int
) -> tuple[FloatArray, FloatArray, FloatArray | None]:
    """The centres of the whole squares of pixels, their sums, and the sigma of those."""
    squares = _squares(tilt_mrad, side)
    sigma = None if sigma is None else np.sqrt(_summed(sigma**2, squares))
    return _summed(tilt_mrad, squares) / side**2, _summed(intensity, squares), sigma


def _squares(tilt_mrad: FloatArray, side: int) -> IntArray:
    """(squares, side²): the tilts of each square that is whole. A part of one would have another centre and sum."""
    indices = grid_indices(tilt_mrad)
    if indices is None:
        raise InputError("binning needs tilts on a regular grid, and these are scattered")
    if side > indices.max(axis=0).min() + 1:
        raise InputError(f"binning by {side} needs a grid of at least {side} × {side} tilts")
    _, square, counts = np.unique(indices // side @ [1, 1 << 32], return_inverse=True, return_counts=True)
    order = np.argsort(square, kind="stable")
    squares = order[counts[square[order]] == side**2].reshape(-1, side**2)
    return squares[np.argsort(squares[:, 0])]


def _summed(values: FloatArray, squares: IntArray) -> FloatArray:
    """Sums keep counts counts. One member at a time, so that the dataset is not copied whole."""
    total = values[squares[:, 0]]
    for member in squares.T[1:]:
        total += values[member]
    return total
