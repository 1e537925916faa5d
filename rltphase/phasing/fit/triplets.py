"""A restraint towards a potential of peaks, for fits too rough to fix the weaker phases by themselves.

Atoms make the phases of U(g) U(h) U(−g−h) lie near zero, the more so the stronger the three are (Cochran). Where the
model's errors dwarf the noise, false minima come within a few per cent of the right one's loss, and a long descent
spends the phases of outer reflections on those errors. The restraint is weighed by those errors alone, so it vanishes
for a model that fits. It ranks and steers, but no verdict rests on it.
"""

import numpy as np

from rltphase.base.arrays import ComplexArray, FloatArray
from rltphase.crystal.lattice import friedel_closure, in_zone, locate
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.objective import Objective
from rltphase.phasing.fit.observations import ROUGH_LOSS

RESTRAINT = 0.5
"""Of the rough part of the loss, for each unit of the cosine. A hollow twin then needs a third less loss to lead."""


class ZoneGrid:
    """The recorded reflections and their mates, ``hkl``, on a grid so fine that a squared potential does not alias."""

    def __init__(self, dataset: Dataset) -> None:
        self.hkl = friedel_closure(in_zone(dataset.geometry, dataset.hkl))
        indices = dataset.lattice.indices(self.hkl)
        self.shape = 3 * abs(indices).max(axis=0) + 3
        self._cells = tuple((indices % self.shape).T)

    def potential(self, u: ComplexArray) -> FloatArray:
        grid = np.zeros(self.shape, complex)
        grid[self._cells] = u
        return np.fft.fft2(grid).real

    def factors(self, potential: FloatArray) -> ComplexArray:
        return np.fft.ifft2(potential)[self._cells]

    def triplet_cosine(self, u: ComplexArray) -> tuple[float, ComplexArray]:
        """The mean cosine of the triplets, weighted by their amplitudes, and its ∂/∂Re u + i ∂/∂Im u."""
        pairs, aligned = (self.factors(self.potential(values) ** 2) for values in (u, abs(u) + 0j))
        # Glide lines can leave no triplet among the discs, and the cosine is then zero, not a ratio of rounding errors.
        most = float(abs(u) @ aligned.real) + 1e-6 * float(np.linalg.norm(u)) ** 3 + 1e-30
        cosine = float(np.vdot(u, pairs).real) / most
        return cosine, 3 * (pairs - cosine * aligned.real * np.exp(1j * np.angle(u))) / most


class TripletRestraint:
    """weight × (1 − mean cosine), as a function of an objective's unknowns.

    strength : the weight over the rough part of ``loss``, which must be the objective's latest.
    """

    def __init__(self, objective: Objective, loss: float, strength: float) -> None:
        rough = loss - ROUGH_LOSS - max(objective.observations.noise, objective.even_loss())
        self._weight, self._block = strength * max(rough, 0.0), objective.parameters.blocks.get("u")
        if self._weight:
            self._grid, basis = ZoneGrid(objective.dataset), objective.parameters.basis
            self._matrix = basis.matrix[locate(basis.hkl, self._grid.hkl)]

    def __call__(self, x: FloatArray) -> tuple[float, FloatArray]:
        gradient = np.zeros_like(x)
        if not self._weight or self._block is None:
            return 0.0, gradient
        cosine, by_u = self._grid.triplet_cosine(self._matrix @ x[self._block])
        gradient[self._block] = -self._weight * (by_u.conj() @ self._matrix).real
        return self._weight * (1 - cosine), gradient
