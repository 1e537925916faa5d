"""Which tilts to fit. Sizes follow from amounts of arithmetic and not from the clock, so a seed fixes the answer."""

import math

import numpy as np

from rltphase.base.arrays import FloatArray, IntArray
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.blur import nodes_per_tilt
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.parameters import beams_of

SECOND = 5e9
"""The work of a forward pass for which loss and gradient together take about a second on one core."""
CHEAP_SECONDS = 0.2
"""For a step of a descent. Work that may not be needed is done anyway if it costs no more."""
MOST_TRIES = 6
"""Of a move. One that succeeds every other time then fails once in sixty."""
TRIAL_POINTS, MOST_TRIAL_TILTS = 4000, 150
"""Models and rivals are compared on this many intensities, and as many again are held out. There is also a tilt for
each disc: the unknowns grow with the discs, and a rough model's errors are much the same in all discs of a tilt."""


def shuffled_tilts(dataset: Dataset, seed: int) -> IntArray:
    """The tilts that hold a measurement, in random order."""
    return np.random.default_rng(seed).permutation(np.flatnonzero(dataset.measured.any(axis=1)))


def split_tilts(dataset: Dataset, seed: int, tilts: int | None = None) -> tuple[IntArray, IntArray]:
    """The rows of two small, disjoint parts of a dataset: one to fit, and one to hold out."""
    order = shuffled_tilts(dataset, seed)
    count = max(1, min(tilts or trial_tilts(dataset), 2 * len(order) // 3))
    return order[:count], order[count : 2 * count] if len(order) > 1 else order


def seconds_per_step(dataset: Dataset, fit: Fit) -> float:
    """Roughly what loss and gradient cost on these tilts: beams² for each radian that the beams drift apart."""
    beams, instrument = beams_of(dataset, fit.reach, fit.laue), fit.instrument
    tilts = dataset.tilt_mrad[:: max(1, len(dataset.tilt_mrad) // 50)]
    spread = np.ptp(dataset.geometry.excitation_errors(beams, tilts), axis=1).mean()
    length = dataset.geometry.path_length(fit.thickness_nm)
    products = sum(10 + length * part.ratios.max() * spread / 2 for part in instrument.parts())
    nodes = len(dataset.tilt_mrad) * nodes_per_tilt(dataset, instrument.blur_mrad, fit.thickness_nm)
    return float(nodes * products * len(beams) ** 2 / SECOND)


def is_cheap(dataset: Dataset, fit: Fit) -> bool:
    return seconds_per_step(dataset, fit) < CHEAP_SECONDS


def cheap_count(dataset: Dataset, fit: Fit) -> int:
    """How many descents like that of ``fit`` are cheap together: one at least."""
    return int(np.clip(CHEAP_SECONDS / seconds_per_step(dataset, fit), 1, MOST_TRIES))


def patches(tilt_mrad: FloatArray, count: int) -> IntArray:
    """(tilts,): a label for each of about ``count`` compact patches with equally many tilts."""
    patch, across = np.empty(len(tilt_mrad), dtype=np.int64), math.ceil(math.sqrt(count))
    for column, strip in enumerate(np.array_split(np.argsort(tilt_mrad[:, 0], kind="stable"), across)):
        for row, members in enumerate(np.array_split(strip[np.argsort(tilt_mrad[strip, 1])], across)):
            patch[members] = column * across + row
    return patch


def scatter(by_tilt: FloatArray, tilt_mrad: FloatArray) -> FloatArray:
    """The variance of the sum of terms (tilts, ...) of zero mean: the larger of two estimates.

    One takes the tilts as independent, as noise is. The other takes only 25 patches as independent, which counts the
    errors of a model too, since those vary slowly.
    """
    by_patch = np.eye(25)[patches(tilt_mrad, 25)].T @ by_tilt
    return np.maximum((by_tilt**2).sum(axis=0), (by_patch**2).sum(axis=0))


def trial_tilts(dataset: Dataset) -> int:
    measured = dataset.measured
    discs = measured.sum() / measured.any(axis=1).sum()
    return int(min(max(TRIAL_POINTS / discs, discs), MOST_TRIAL_TILTS))
