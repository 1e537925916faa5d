"""Higher Laue zones: which reflections share a spot, and which come near their Bragg condition."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from rltphase.base.arrays import IntArray
from rltphase.crystal.geometry import Geometry

SAME_SPOT = 1e-4
"""In 1/Å. Beams closer than this stay in phase across a micrometre of the sample, so they interfere."""

MAX_LAYER = 48
"""The highest layer that is searched for a reflection along the beam."""


@lru_cache(maxsize=32)
def axial_reflection(geometry: Geometry) -> IntArray | None:
    """(3,): the first reflection that points along the beam, or None. Reflections that differ by it share a spot."""
    along = np.outer(np.arange(1, MAX_LAYER + 1) / geometry.period, geometry.direct_axes[:, 2])
    nearest = np.rint(along).astype(np.int64)
    found = (np.linalg.norm(geometry.g(nearest), axis=1) < SAME_SPOT) & (geometry.layer(nearest) > 0)
    return nearest[found.argmax()] if found.any() else None


def spots(geometry: Geometry, hkl: ArrayLike) -> IntArray:
    """(..., 3): for each of ``hkl`` (..., 3), the reflection on the same spot that is nearest to the zero layer."""
    hkl = np.asarray(hkl, dtype=np.int64)
    layer = geometry.layer(hkl)
    axial = axial_reflection(geometry) if layer.any() else None
    if axial is None:
        return hkl
    repeat = geometry.layer(axial)
    return hkl - ((layer + repeat // 2) // repeat)[..., None] * axial
