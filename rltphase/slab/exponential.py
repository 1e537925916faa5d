"""The scattering matrices of thin slabs, and their adjoint."""

import numpy as np

from rltphase.base.arrays import ComplexArray


class Exponential:
    """``matrix`` = exp(x) to four terms, for x (..., beams, beams) of a norm below 1."""

    def __init__(self, x: ComplexArray) -> None:
        identity = np.eye(x.shape[-1], dtype=x.dtype)
        self._x, self._square = x, x @ x
        self._tail = identity * 0.5 + x * (1 / 6) + self._square * (1 / 24)
        self.matrix = identity + x + self._square @ self._tail

    def pullback(self, by_matrix: ComplexArray) -> ComplexArray:
        """From G with dL = Re Σ G d(matrix): the same for x."""
        by_matrix = by_matrix.astype(self._x.dtype, copy=False)
        by_tail = self._square.mT @ by_matrix
        by_square = by_matrix @ self._tail.mT + by_tail * (1 / 24)
        return by_matrix + by_tail * (1 / 6) + by_square @ self._x.mT + self._x.mT @ by_square


def spectral_norm(coupling: ComplexArray, incident: int) -> float:
    """Roughly, by power iteration from the incident beam's column."""
    vector, size = coupling[:, incident], 1.0
    for _ in range(9):
        size = float(np.vdot(vector, vector).real) ** 0.5
        vector = coupling @ (vector * (1 / (size + 1e-20)))
    return size


def turn(phase: np.ndarray) -> ComplexArray:
    """exp(i phase) in single precision, several times faster than the complex exponential."""
    phase = phase.astype(np.float32, copy=False)
    result = np.empty(phase.shape, np.complex64)
    result.real, result.imag = np.cos(phase), np.sin(phase)
    return result
