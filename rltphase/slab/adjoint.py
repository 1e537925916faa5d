"""What a kernel is asked for, and what its backward pass through a chunk of tilts yields.

Waves are arrays (beams, tilts), which is the layout that BLAS multiplies fastest from the left.
"""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeAlias

import numpy as np

from rltphase.base.arrays import ComplexArray, FloatArray


class Shares:
    """Collects the terms dL = Re Σ left · dM right of a loss L, for the matrix M of each slice.

    per_tilt : keep the tilts apart. M then stands for the slice's coupling.
    free_absorption : if False, only those changes of the absorption matter that keep it proportional to the potential.
    """

    def __init__(self, slices: int, per_tilt: bool, free_absorption: bool) -> None:
        self.per_tilt, self.free_absorption = per_tilt, free_absorption
        self.standing = False
        """Whether the terms are in the basis of standing waves."""
        self._pairs: list[list[tuple[ComplexArray, ComplexArray]]] = [[] for _ in range(slices)]
        self._sums: dict[int, ComplexArray] = {}

    def add(self, left: ComplexArray, right: ComplexArray, index: int = 0) -> None:
        """One term for the slice ``index``. If ``per_tilt``, the arrays are kept, and must not change."""
        if self.per_tilt:
            self._pairs[index].append((left.T, right.T))
        else:
            self.add_matrix(left @ right.T, index)

    def add_matrix(self, by_matrix: ComplexArray, index: int = 0) -> None:
        """Terms that are already summed over the tilts."""
        if index in self._sums:
            self._sums[index] += by_matrix
        else:
            self._sums[index] = by_matrix

    def total(self, beams: int) -> ComplexArray:
        """(slices, beams, beams): G with dL = Re Σ G dM, among plane waves."""
        absent = np.zeros((beams, beams), np.complex64)
        return self._plane(np.array([self._sums.get(index, absent) for index in range(len(self._pairs))]))

    def by_tilt(self, block: int) -> Iterator[tuple[slice, int, ComplexArray]]:
        """For blocks of tilts and each slice: the rows, the slice, and G (tilts, beams, beams)."""
        for index, pairs in enumerate(self._pairs):
            if pairs:
                left, right = np.empty((2, len(pairs[0][0]), len(pairs), pairs[0][0].shape[1]), pairs[0][0].dtype)
                for k, pair in enumerate(pairs):
                    left[:, k], right[:, k] = pair
                for first in range(0, len(left), block):
                    rows = slice(first, first + block)
                    yield rows, index, self._plane(left[rows].mT @ right[rows])

    def _plane(self, g: ComplexArray) -> ComplexArray:
        """V G V*, with the V of ``StandingWaves``."""
        if not self.standing:
            return g
        mixed = g - 1j * g[..., ::-1, :]
        mixed += 1j * mixed[..., ::-1]
        mixed *= 0.5
        return mixed


Pullback: TypeAlias = Callable[[ComplexArray, Shares], tuple[FloatArray, FloatArray]]
"""Takes s with dL = Re Σ s dψ, adds to the shares, and gives ∂L/∂ξ (beams, tilts) and ∂L/∂T (thicknesses, tilts)."""


class Kernel(Protocol):
    """One way to compute exit waves, for one potential and its thicknesses."""

    slices: int

    def products(self, excitation: FloatArray) -> int:
        """The number of matrix products that a pass over ξ (beams, tilts) takes."""

    def propagate(self, excitation: FloatArray, keep: bool) -> tuple[ComplexArray, Pullback]:
        """(thicknesses, watched beams, tilts): ψ, up to its phases, for ξ (beams, tilts); and its adjoint.

        keep : whether the adjoint will be called, which needs every step of the way.
        """

    def through_matrices(self, by_matrix: ComplexArray) -> tuple[ComplexArray, float]:
        """From G with dL = Re Σ G dM: the same for the couplings, and what M adds to ∂L/∂T."""
