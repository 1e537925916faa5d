"""Slices of a potential that varies along the beam. Each slice of a period has one scattering matrix for all tilts.

Point samples of the potential at equal steps give every Bragg line its exact strength. What they miss are terms at the
two surfaces: with the free advance of each beam taken out, the true wave is the stepped one averaged over one slice.
That mean, and the interpolation to a thickness that ends within a slice, are one short filter over the last steps.
"""

import math

import numpy as np

from rltphase.base.arrays import ComplexArray, FloatArray
from rltphase.slab.adjoint import Pullback, Shares
from rltphase.slab.couplings import Couplings
from rltphase.slab.exponential import Exponential, spectral_norm, turn
from rltphase.slab.surface_filter import ENTRANCE, LEAD, TAPS, tap_weights

PHASE_PER_SLICE = 3.5
"""τ times the fastest beat of a beam against a layer, at a tolerance of 1e-3. The error goes as its square."""

MAX_PHASE_PER_SLICE = 5.5
"""At 2π a layer would pass for another."""

SCATTERING_PER_SLICE = 0.5
"""τ‖U(z)‖ at most, at a tolerance of 1e-3."""

FINEST_TOLERANCE = 1e-5
"""Single precision reaches no further."""


class LayeredSlices:
    """The ``Kernel`` for higher Laue zones. The tolerance is a guide.

    path_lengths : (thicknesses,) T in Å², from a surface at z = 0.
    period : the path length over which the coupling repeats.
    farthest : the largest |ξ| at any tilt.
    """

    def __init__(
        self,
        couplings: Couplings,
        potential: ComplexArray,
        path_lengths: FloatArray,
        tolerance: float,
        period: float,
        farthest: float,
    ) -> None:
        potential, order = potential.astype(np.complex64), int(couplings.orders.max())
        looseness = math.sqrt(max(tolerance, FINEST_TOLERANCE) / 1e-3)
        norm = max(spectral_norm(matrix, couplings.incident) for matrix in couplings.matrices(potential, 2 * order + 1))
        by_phase = (period * farthest + 2 * math.pi * order) / min(PHASE_PER_SLICE * looseness, MAX_PHASE_PER_SLICE)
        by_scattering = period * norm / (SCATTERING_PER_SLICE * min(looseness, 1.6))
        self.slices = max(2 * order + 1, math.ceil(max(by_phase, by_scattering)))
        self._couplings, self._step = couplings, period / self.slices
        self._exponential = Exponential(1j * self._step * couplings.matrices(potential, self.slices))
        whole, self._fraction = np.divmod(path_lengths / self._step, 1)
        self._first_taps = whole.astype(int)  # in rows of the stored waves, which start ``LEAD`` steps early

    def products(self, excitation: FloatArray) -> int:
        return int(self._first_taps.max()) + TAPS - 1

    def propagate(self, excitation: FloatArray, keep: bool) -> tuple[ComplexArray, Pullback]:
        matrices, watched = self._exponential.matrix, self._couplings.watched
        phase = self._step * excitation
        advance = turn(phase)
        incident = np.zeros_like(advance)
        incident[self._couplings.incident] = 1
        # Row r is the wave just before the slice r − LEAD scatters it, which is half a step past that slice's start.
        waves = np.zeros((self.products(excitation) + 1, *phase.shape), np.complex64)
        entering = {index: share * turn(-index * phase) for index, share in ENTRANCE.items()}
        waves[LEAD] = incident + sum(weight * self._kick(index) for index, weight in entering.items())
        for row in range(LEAD, len(waves) - 1):
            np.matmul(matrices[(row - LEAD) % self.slices], waves[row], out=waves[row + 1])
            waves[row + 1] *= advance
        early = range(LEAD - 1, int(self._first_taps.min()) - 1, -1)
        for row in early:  # only a sample of a few slices looks back past its surface, where single scattering will do
            waves[row] = waves[row + 1] * advance.conj() - self._kick(row - LEAD)

        taps = np.arange(TAPS)
        unwound = turn(-taps[:, None, None] * phase[watched])
        weights, rates = tap_weights(self._fraction), tap_weights(self._fraction, derivative=True) / self._step

        def filtered(coefficients: FloatArray) -> ComplexArray:
            windows = (waves[first : first + TAPS, watched] * unwound for first in self._first_taps)
            return np.array([np.tensordot(*pair, 1) for pair in zip(coefficients, windows, strict=True)])

        def pullback(seed: ComplexArray, shares: Shares) -> tuple[FloatArray, FloatArray]:
            sources = np.zeros((len(waves), *seed.shape[1:]), np.complex64)
            for first, weight, part in zip(self._first_taps, weights, seed, strict=True):
                sources[first : first + TAPS] += weight[:, None, None] * part * unwound
            adjoint, turned, start = np.zeros((3, *phase.shape), np.complex64)
            turned[watched] = -(seed * filtered(weights * taps.astype(np.float32))).sum(axis=0)
            for row in reversed(early):
                start[watched] += sources[row]
                self._share_kick(shares, -start, incident, row - LEAD)
                start = start * advance.conj()
                turned -= start * waves[row + 1]
            for row in range(len(waves) - 1, LEAD, -1):
                index = (row - 1 - LEAD) % self.slices
                adjoint[watched] += sources[row]
                turned += adjoint * waves[row]
                left = adjoint * advance
                np.matmul(matrices[index].T, left, out=adjoint)
                if shares.per_tilt:  # dM ≈ iτ √M dU √M, and √M ≈ (1 + M)/2
                    right = waves[row - 1] + waves[row] * advance.conj()
                    shares.add((left + adjoint) * (0.25j * self._step), right, index)
                else:
                    shares.add(left, waves[row - 1], index)
            adjoint[watched] += sources[LEAD]
            adjoint += start
            for index, weight in entering.items():
                self._share_kick(shares, adjoint * weight, incident, index)
                turned -= index * adjoint * weight * self._kick(index)
            return -self._step * turned.imag, (seed * filtered(rates)).real.sum(axis=1)

        return filtered(weights), pullback

    def through_matrices(self, by_matrix: ComplexArray) -> tuple[ComplexArray, float]:
        return 1j * self._step * self._exponential.pullback(by_matrix), 0.0

    def _kick(self, index: int) -> ComplexArray:
        """(beams, 1): what a slice scatters out of the incident beam."""
        column = self._exponential.matrix[index % self.slices, :, self._couplings.incident, None].copy()
        column[self._couplings.incident] -= 1
        return column

    def _share_kick(self, shares: Shares, left: ComplexArray, incident: ComplexArray, index: int) -> None:
        shares.add(left * (1j * self._step if shares.per_tilt else 1), incident, index % self.slices)
