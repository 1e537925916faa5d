"""What images need before they are fitted: clipped and blank pixels marked as unmeasured, and the rest binned."""

import logging
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from rltphase.base.arrays import IntArray
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.blur import fringe_period_mrad

logger = logging.getLogger(__name__)

SYMMETRY_IMAGES, PILE_UP = 12, 3
"""Symmetry can repeat a disc's highest value this often. A ceiling holds this many times the points of the next."""
BLANK_SIDE, BLANK_QUANTA = 3, 10
"""Zeros are blank where they fill a square of this side, in a disc whose typical pixel holds this many quanta."""
BINS_PER_FRINGE, LEAST_BINS = 10, 64**2
"""A tenth of a period costs the fringes under 2 % of their contrast. Fewer bins than this would save no work."""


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


def binning(dataset: Dataset, pixels: IntArray, thickness_nm: float) -> int:
    """The side of the widest bins that leave the fringes whole."""
    steps = np.linalg.lstsq(np.column_stack([pixels, np.ones(len(pixels))]), dataset.tilt_mrad)[0][:2]
    by_fringes = fringe_period_mrad(dataset, thickness_nm) / (BINS_PER_FRINGE * np.linalg.norm(steps, axis=1).max())
    return max(1, int(min(by_fringes, math.sqrt(len(pixels) / LEAST_BINS))))


def binned(dataset: Dataset, pixels: IntArray, side: int) -> Dataset:
    """The means of the whole squares of pixels. Counts get the sigma that their means have."""
    _, label, size = np.unique(pixels // side @ [1, 1 << 32], return_inverse=True, return_counts=True)
    mean = sparse.csr_array((np.full(len(label), side**-2.0), (label, np.arange(len(label)))))[size == side**2]
    values = dataset.intensity
    counts = dataset.sigma is None and not (abs(values - values.round()) > 0).any()
    variance = values.clip(0) if counts else None if dataset.sigma is None else dataset.sigma**2
    sigma = None if variance is None else np.sqrt(mean @ variance) / side
    return replace(dataset, tilt_mrad=mean @ dataset.tilt_mrad, intensity=mean @ values, sigma=sigma)
