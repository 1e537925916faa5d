"""Angular blur, as a weighted mean over a grid of tilts that neighbouring measurements share."""

import numpy as np
from scipy import sparse

from rltphase.base.arrays import FloatArray

SPACING = 1.45
"""The grid's step in standard deviations: only fringes that the blur damps 10⁴-fold can alias to a constant."""
RADIUS = 2.3
"""How far a measurement reaches, in standard deviations: 93 % of the Gaussian."""
NODES_PER_TILT = np.pi * (RADIUS / SPACING) ** 2
"""For tilts too far apart to share any."""


class BlurGrid:
    """The tilts to propagate, ``nodes`` (nodes, 2) in mrad, for a blur of about ``blur_mrad``."""

    def __init__(self, tilt_mrad: FloatArray, blur_mrad: float) -> None:
        step = SPACING * blur_mrad
        span = np.arange(-int(RADIUS / SPACING + 0.5), int(RADIUS / SPACING + 0.5) + 1)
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
