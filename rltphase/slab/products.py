"""Real matrix products at the sizes of a chunk of tilts, where copying the operands costs a tenth of the time."""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from threadpoolctl import threadpool_info

from rltphase.base.arrays import FloatArray

UNPACKED_PRODUCTS = 1_000_000
"""With AVX-512, OpenBLAS multiplies in place up to this many multiplications, and packs both operands beyond."""
UNPACKED_KERNELS = ("SkylakeX", "Cooperlake", "SapphireRapids")
KERNEL_ROWS = 6
"""What that kernel takes at once."""
CACHE_LINE = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % CACHE_LINE :][:size].view(dtype).reshape(shape)


class StripProduct:
    """``matrix`` (n, n) times arrays (n, columns), in strips of rows that are small enough not to be packed."""

    def __init__(self, matrix: FloatArray, columns: int) -> None:
        rows = UNPACKED_PRODUCTS // (len(matrix) * columns * KERNEL_ROWS) * KERNEL_ROWS
        self._whole = len(matrix) // rows * rows if 0 < rows < len(matrix) and _has_unpacked_kernel() else 0
        self._strips = matrix[: self._whole].reshape(-1, max(rows, 1), len(matrix))
        self._rest, self._shape = matrix[self._whole :], (*self._strips.shape[:2], columns)

    def __call__(self, right: FloatArray, out: FloatArray) -> None:
        if self._whole:
            np.matmul(self._strips, right, out=out[: self._whole].reshape(self._shape))
        np.matmul(self._rest, right, out=out[self._whole :])


@cache
def _has_unpacked_kernel() -> bool:
    return any(library.get("architecture") in UNPACKED_KERNELS for library in threadpool_info())
