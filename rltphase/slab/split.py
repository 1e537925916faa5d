"""Equal slabs that share one scattering matrix: an approximate exp(iTA) e₀ for a third of the products.

A slab of path length τ applies M = exp(iτU − iτ³/24 [U, [ξ, U]]), and the beams then advance freely by exp(iτξ). The
double commutator is the squared gradient of the potential. It does not depend on the tilt, and it cancels the leading
error in the Bloch waves' eigenvalues (Takahashi and Imada's correction).
"""

import math

import numpy as np

from rltphase.base.arrays import ComplexArray, FloatArray
from rltphase.slab.adjoint import Pullback, Shares
from rltphase.slab.couplings import Couplings
from rltphase.slab.exponential import Exponential, turn

PHASE_PER_SLAB = 6.0
"""τ|ξ| of the farthest beam at a tolerance of 0.01. The error in an intensity goes about as its cube."""

MAX_PHASE_PER_SLAB = 9.0

ALIASED_PHASE = 5.6
"""Near τ|ξ| = 2π the slabs would reflect in step, like a false Laue zone. Beams beyond this phase are dropped."""

SCATTERING_PER_SLAB = 0.8
"""τ‖U‖ at most, at which four terms of the exponential still suffice."""


def slab_count(path_length: float, tolerance: float, farthest: float, norm: float) -> int:
    """The slabs that a tolerance needs, given the largest |ξ| at any tilt and the coupling's norm."""
    looseness = (tolerance / 0.01) ** (1 / 3)
    by_phase = farthest / min(PHASE_PER_SLAB * looseness, MAX_PHASE_PER_SLAB)
    by_scattering = norm / (SCATTERING_PER_SLAB * min(looseness, 1))
    return max(2, math.ceil(path_length * max(by_phase, by_scattering)))


class SplitSlabs:
    """The ``Kernel`` for a coarse tolerance.

    path_lengths : (thicknesses,) all but the greatest are rounded to whole slabs, and so have a rough derivative.
    coupling : (beams, beams) in single precision.
    axial : (beams,) ξ at zero tilt.
    """

    slices = 1

    def __init__(
        self, couplings: Couplings, coupling: ComplexArray, path_lengths: FloatArray, count: int, axial: FloatArray
    ) -> None:
        self._couplings, self._u, self._count = couplings, coupling, count
        self._step = step = float(path_lengths.max()) / count
        self._exits = np.rint(path_lengths / step).astype(int).clip(1) - 1
        self._gaps = np.subtract.outer(axial, axial).astype(np.float32)
        self._commutator = self._gaps * self._u
        self._correction = self._u @ self._commutator - self._commutator @ self._u
        self._exponential = Exponential(1j * step * (self._u - step**2 / 24 * self._correction))

    def products(self, excitation: FloatArray) -> int:
        return self._count

    def propagate(self, excitation: FloatArray, keep: bool) -> tuple[ComplexArray, Pullback]:
        matrix, incident, watched = self._exponential.matrix, self._couplings.incident, self._couplings.watched
        phase = (self._step * excitation).astype(np.float32)
        kept = abs(phase) < ALIASED_PHASE
        advance = turn(phase) * kept
        # Scattering at a slab's middle stands for scattering all through it, which a far beam feels less.
        half = np.where(phase[watched] == 0, np.float32(1e-10), phase[watched] / 2)
        envelope = np.sin(half) / half * kept[watched]

        waves = np.empty((self._count if keep else 2, *phase.shape), np.complex64)  # as they enter each slab
        waves[0] = 0
        waves[0, incident] = 1
        scattered = np.repeat(matrix[:, incident, None], phase.shape[1], axis=1)
        left_behind = np.empty((len(self._exits), *envelope.shape), np.complex64)
        exits = {slab: np.flatnonzero(self._exits == slab) for slab in self._exits.tolist()}
        for slab in range(self._count):
            if slab:
                np.matmul(matrix, np.multiply(scattered, advance, out=waves[slab if keep else 1]), out=scattered)
            if slab in exits:
                left_behind[exits[slab]] = scattered[watched]

        def pullback(seed: ComplexArray, shares: Shares) -> tuple[FloatArray, FloatArray]:
            adjoint, back, turned, grown = np.zeros((4, *phase.shape), np.complex64)
            leaving, by_length = scattered, np.zeros((len(seed), phase.shape[1]))
            for slab, wave in zip(range(self._count - 1, -1, -1), waves[::-1], strict=True):
                if slab in exits:
                    rows, seeded = exits[slab], seed[exits[slab]] * envelope
                    adjoint[watched] += seeded.sum(axis=0)
                    if slab < self._count - 1:  # what the next slab would add, if the beams kept in step
                        growth = (matrix @ waves[slab + 1] - waves[slab + 1]) * advance.conj()
                        growth = growth[watched] + left_behind[rows[0]] - wave[watched]
                        by_length[rows] = (seeded * growth).real.sum(axis=1) / (2 * self._step)
                np.matmul(matrix.T, adjoint, out=back)
                if shares.per_tilt:  # dM ≈ iτ √M dU √M, and √M ≈ (1 + M)/2
                    left = adjoint + back
                    shares.add(left * (0.25j * self._step), wave + leaving)
                    grown += left * (leaving - wave)
                    leaving = wave * advance.conj()
                else:
                    shares.add(adjoint, wave)
                np.multiply(back, advance, out=adjoint)
                turned += np.multiply(back, wave, out=back)
            by_phase = -turned.imag
            slope = np.where(abs(half) < 0.03, -half / 6, (np.cos(half) * kept[watched] - envelope) / (2 * half))
            by_phase[watched] += (seed * left_behind).real.sum(axis=0) * slope
            by_step = (by_phase * excitation + grown.real / (2 * self._step)).sum(axis=0)
            # The step stretches all the lengths, so the greatest takes what the others leave of its derivative.
            by_length[self._exits.argmax()] = (by_step - (self._exits + 1) @ by_length) / self._count
            return self._step * by_phase, by_length

        return left_behind * envelope, pullback

    def through_matrices(self, by_matrix: ComplexArray) -> tuple[ComplexArray, float]:
        by_x = 1j * self._exponential.pullback(by_matrix[0])
        by_step = (by_x * (self._u - self._step**2 / 8 * self._correction)).sum().real
        by_correction = by_x @ self._commutator.T - self._commutator.T @ by_x
        by_correction += self._gaps * (self._u.T @ by_x - by_x @ self._u.T)
        return self._step * (by_x - self._step**2 / 24 * by_correction)[None], float(by_step) / self._count
