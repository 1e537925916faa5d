"""Angular blur, as a weighted mean over a grid of tilts that neighbouring measurements share."""

import numpy as np
from scipy import sparse

from rltphase.base.arrays import FloatArray
from rltphase.data.dataset import Dataset

SPACINGS = (0.6, 1.45)
"""The grid's least and greatest step, in standard deviations. The least bounds the work, at 46 nodes for a tilt."""
FRINGE_SHARE = 0.8
"""Between those, the step is this share of the fringe period. Fringes as fine as the grid would pass it undamped."""
RADIUS = 2.3
"""How far a measurement reaches, in standard deviations: 93 % of the Gaussian."""


def fringe_period_mrad(dataset: Dataset, thickness_nm: float) -> float:
    """1 / (g t), for a typical disc."""
    return float(100 / (np.sqrt(np.mean(dataset.geometry.g_length(dataset.hkl) ** 2)) * thickness_nm))


def nodes_per_tilt(dataset: Dataset, blur_mrad: float | None, thickness_nm: float) -> float:
    """For tilts too far apart to share any."""
    return 1.0 if blur_mrad is None else np.pi * (RADIUS / _spacing(dataset, blur_mrad, thickness_nm)) ** 2


def _spacing(dataset: Dataset, blur_mrad: float, thickness_nm: float) -> float:
    return float(np.clip(FRINGE_SHARE * fringe_period_mrad(dataset, thickness_nm) / blur_mrad, *SPACINGS))


class BlurGrid:
    """The tilts to propagate, ``nodes`` (nodes, 2) in mrad, for about this blur and thickness."""

    def __init__(self, dataset: Dataset, blur_mrad: float, thickness_nm: float) -> None:
        tilt_mrad, spacing = dataset.tilt_mrad, _spacing(dataset, blur_mrad, thickness_nm)
        step, span = spacing * blur_mrad, np.arange(-int(RADIUS / spacing + 0.5), int(RADIUS / spacing + 0.5) + 1)
        offsets = np.stack(np.meshgrid(span, span), axis=-1).reshape(-1, 2)
        cells = np.rint(tilt_mrad / step).astype(np.int64)[:, None] + offsets
        squared = ((cells * step - tilt_mrad[:, None]) ** 2).sum(axis=-1)
        near = squared <= (RADIUS * blur_mrad) ** 2
        _, first, self._columns = np.unique(cells[near] @ [1 << 32, 1], return_index=True, return_inverse=True)
        self.nodes: FloatArray = cells[near][first] * step
        self._rows = np.nonzero(near)[0]
        self._squared = squared[near]

    def matrices(self, blur_mrad: float) -> tuple[sparse.csr_array, sparse.csr_array]:
        """(tilts, nodes): the weights, whose rows sum to one, and their derivative in the logarithm of the blur."""
        exponent = self._squared / blur_mrad**2
        weights = np.exp(-exponent / 2) + 1e-300
        weights /= np.bincount(self._rows, weights)[self._rows]
        slopes = weights * (exponent - np.bincount(self._rows, weights * exponent)[self._rows])
        where = (self._rows, self._columns)
        return sparse.csr_array((weights, where)), sparse.csr_array((slopes, where))
