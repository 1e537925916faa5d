"""Dynamical intensities for many tilts at once, and the gradient of any loss on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rltphase.base.arrays import ComplexArray, FloatArray, IntArray
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.geometry import Geometry
from rltphase.crystal.laue import axial_reflection
from rltphase.slab.adjoint import Kernel, Shares
from rltphase.slab.chebyshev import STANDING_COST, ChebyshevSeries
from rltphase.slab.couplings import Couplings
from rltphase.slab.exponential import spectral_norm
from rltphase.slab.layered import LayeredSlices
from rltphase.slab.split import SplitSlabs, slab_count
from rltphase.slab.threads import borrowed_threads, ordered_map

Loss: TypeAlias = Callable[[IntArray, FloatArray], tuple[float, FloatArray]]
"""Takes the rows of a chunk of tilts and their intensities (thicknesses, rows, recorded). Gives L and dL/dI."""

COARSE_TOLERANCE = 1e-3
"""From this tolerance up, split slabs are good enough, and serve where they are cheaper than the series."""

ROUNDING_TOLERANCE = 2e-2
"""From this tolerance up they serve for several thicknesses too, which are then rounded to whole slabs."""

CHUNK_AMPLITUDES = 16_000
"""Tilts × beams in a chunk: the few arrays that one product touches then stay in the second-level cache."""

MIN_CHUNK_TILTS = 48
"""With fewer, BLAS spends its time packing the coupling matrix."""

VECTOR_TILTS = 8
"""The tilts that fill a processor's widest register. Chunks of a multiple of this run a tenth faster."""

MAX_STORED_AMPLITUDES = 12_000_000
"""Products × tilts × beams that a thread keeps for the adjoint: 100 MB in single precision."""

NEGLIGIBLE_FACTOR = 1e-14
"""In 1/Å². Smaller factors are rounding errors of absent reflections, and would breed slow denormal numbers."""


@dataclass(frozen=True, eq=False)
class Gradient:
    """The derivatives of a loss L.

    potential : (factors,) ∂L/∂Re w + i ∂L/∂Im w for w = U + iU′ on ``Propagator.hkl``, each entry on its own.
    thickness_nm : (thicknesses,).
    tilt_mrad : (tilts, 2).
    """

    potential: ComplexArray
    thickness_nm: FloatArray
    tilt_mrad: FloatArray


class Propagator:
    """I = |exp(iTA) e₀|² for a fixed set of beams, in a projection or with higher Laue zones.

    Parameters
    ----------
    geometry : the cell and its orientation.
    beams : (n, 3) reflections of any layer, 000 among them. Those on one spot count as one beam.
    recorded : (r, 3) the beams whose intensities are wanted.
    tolerance : the absolute error allowed in an intensity, as a fraction of the incident beam. From
        ``COARSE_TOLERANCE`` up, and with Laue zones on shared spots, it is only a guide, and the result may jump by a
        part of it as the arguments change.
    laue_zones : the layers on either side whose reflections couple the beams too, where they fall on the beams' own
        spots. The entrance surface then lies at the origin. Upper reflections with spots of their own go in ``beams``.

    Attributes
    ----------
    hkl : (factors, 3) the reflections on which a potential is given: every g_m − g_n, 000 included, and those on the
        same spots within the Laue zones.

    Examples
    --------
    >>> model = rltphase.load_model("si110")
    >>> propagator = Propagator(model.geometry, model.beams(), model.discs())
    >>> propagator.intensities(propagator.potential(model.factors()), np.zeros((1, 2)), [10, 20]).shape[:2]
    (2, 1)
    """

    def __init__(
        self, geometry: Geometry, beams: IntArray, recorded: IntArray, tolerance: float = 1e-4, laue_zones: int = 0
    ) -> None:
        self.geometry, self.tolerance = geometry, tolerance
        self._couplings = Couplings(geometry, beams, recorded, laue_zones)
        self.beams, self.hkl = self._couplings.beams, self._couplings.hkl
        self._mean = ~self.hkl.any(axis=1)
        self._axial = geometry.excitation_errors(self.beams, np.zeros((1, 2)))[0]
        self._slope = -2 / geometry.gamma * geometry.transverse_wavevector(1.0) * geometry.g(self.beams)  # dξ/d(tilt)

    def potential(self, factors: StructureFactors) -> ComplexArray:
        """(factors,): U + iU′ on ``hkl``."""
        chosen = factors.select(self.hkl)
        elastic = np.where(self.hkl.any(axis=1), chosen.u, 0)
        return elastic if chosen.u_absorptive is None else elastic + 1j * chosen.u_absorptive

    def intensities(self, potential: ComplexArray, tilt_mrad: FloatArray, thickness_nm: ArrayLike) -> FloatArray:
        """(thicknesses, tilts, recorded), for tilts (tilts, 2) and one thickness or several."""
        result = np.empty((np.size(thickness_nm), len(tilt_mrad), len(self._couplings.recorded)))

        def run(rows: IntArray) -> None:
            wave, _ = kernel.propagate(self._excitation(tilt_mrad[rows]), keep=False)
            result[:, rows] = _squared(wave[:, self._couplings.recorded]).mT

        with borrowed_threads() as threads:
            kernel = self._kernel(potential, tilt_mrad, thickness_nm)
            list(ordered_map(run, self._chunks(kernel, tilt_mrad), threads))
        return result

    def gradient(
        self,
        potential: ComplexArray,
        tilt_mrad: FloatArray,
        thickness_nm: ArrayLike,
        loss: Loss,
        *,
        per_tilt: bool = False,
        free_absorption: bool = True,
    ) -> tuple[float, Gradient]:
        """The sum of ``loss`` over chunks of tilts, and its gradient.

        Parameters
        ----------
        potential, tilt_mrad, thickness_nm : as for ``intensities``.
        loss : several threads may call it at once.
        per_tilt : leave the gradients in the potential and the thicknesses unsummed, with a first axis of tilts.
            Unless the series computes them, they are then off by about a per cent.
        free_absorption : False promises that U′ will stay a multiple of U, but for its mean. The gradient then holds
            for changes of U, of that ratio and of the mean, and takes up to a quarter less time.

        Returns
        -------
        The loss, and its ``Gradient``.
        """
        couplings = self._couplings
        by_tilt, by_length = np.empty((len(tilt_mrad), 2)), np.empty((len(tilt_mrad), np.size(thickness_nm)))
        by_potential = np.empty((len(tilt_mrad) if per_tilt else 0, len(self.hkl)), complex)

        def run(rows: IntArray) -> tuple[float, ComplexArray | float]:
            wave, pullback = kernel.propagate(self._excitation(tilt_mrad[rows]), keep=True)
            seen = wave[:, couplings.recorded]
            value, by_intensity = loss(rows, _squared(seen).mT.astype(float, order="C"))
            seed, shares = np.zeros_like(wave), Shares(kernel.slices, per_tilt, free_absorption)
            seed[:, couplings.recorded] = 2 * np.broadcast_to(by_intensity, seen.mT.shape).mT * seen.conj()
            by_excitation, by_lengths = pullback(seed, shares)
            by_tilt[rows], by_length[rows] = by_excitation.T @ self._slope, by_lengths.T
            if not per_tilt:
                return value, shares.total(len(self.beams))
            by_potential[rows] = couplings.gather_per_tilt(shares, len(rows), kernel.slices)
            return value, 0.0

        total = 0.0
        with borrowed_threads() as threads:
            kernel = self._kernel(potential, tilt_mrad, thickness_nm)
            by_matrix = np.zeros((kernel.slices, len(self.beams), len(self.beams)), complex)
            for value, part in ordered_map(run, self._chunks(kernel, tilt_mrad), threads):
                total += float(value)
                by_matrix += part
            if not per_tilt:
                by_coupling, through_matrix = kernel.through_matrices(by_matrix)
                by_potential, by_length = couplings.gather(by_coupling), by_length.sum(axis=0)
                by_length[np.argmax(thickness_nm)] += through_matrix
        return total, Gradient(by_potential, by_length * self.geometry.path_length(1.0), by_tilt)

    def _kernel(self, potential: ComplexArray, tilt_mrad: FloatArray, thickness_nm: ArrayLike) -> Kernel:
        couplings, per_nm = self._couplings, self.geometry.path_length(1.0)
        potential = np.where(abs(potential) < NEGLIGIBLE_FACTOR, 0j, potential)
        potential.real[self._mean] = 0  # only a common phase
        lengths = per_nm * np.asarray(thickness_nm, dtype=float).reshape(-1)
        swing = np.hypot(*self._slope.T) * np.hypot(*tilt_mrad.T).max()
        farthest = float((abs(self._axial) + swing).max())
        if len(couplings.orders) > 1 and (axial := axial_reflection(self.geometry)) is not None:
            period = per_nm / 10 / float(self.geometry.g_length(axial))
            return LayeredSlices(couplings, potential, lengths, self.tolerance, period, farthest)
        if self.tolerance < (COARSE_TOLERANCE if len(lengths) == 1 else ROUNDING_TOLERANCE):
            return ChebyshevSeries(couplings, potential, lengths, self.tolerance)
        coupling, length = couplings.matrix(potential.astype(np.complex64)), float(lengths.max())
        slabs = slab_count(length, self.tolerance, farthest, spectral_norm(coupling, couplings.incident))
        slabs = max(slabs, math.ceil(length / np.diff(np.unique([0, *lengths])).min()))  # an exit for each length
        typical = self._axial[:, None] + np.outer(swing, [-0.8, 0.8])  # chunks of lesser tilts need fewer terms
        if slabs > STANDING_COST * (6 + length * np.ptp(typical) / 2):  # else no series could be cheaper
            series = ChebyshevSeries(couplings, potential, lengths, self.tolerance)
            if series.cost(typical) < slabs:
                return series
        return SplitSlabs(couplings, coupling, lengths, slabs, self._axial)

    def _excitation(self, tilt_mrad: FloatArray) -> FloatArray:
        """(beams, tilts)."""
        return self._axial[:, None] + self._slope @ tilt_mrad.T

    def _chunks(self, kernel: Kernel, tilt_mrad: FloatArray) -> list[IntArray]:
        """Rows of like tilt, steepest first: a chunk takes as many products as its steepest tilt needs."""
        order = np.argsort(-np.hypot(*tilt_mrad.T), kind="stable")
        products = kernel.products(self._excitation(tilt_mrad[order[:MIN_CHUNK_TILTS]]))
        size = max(MIN_CHUNK_TILTS, CHUNK_AMPLITUDES // len(self.beams))
        size = max(1, min(size, MAX_STORED_AMPLITUDES // (products * len(self.beams))))
        size = math.ceil(len(order) / math.ceil(len(order) / size))
        size += -size % VECTOR_TILTS if size > VECTOR_TILTS else 0
        return [order[first : first + size] for first in range(0, len(order), size)]


def _squared(wave: ComplexArray) -> FloatArray:
    return wave.real**2 + wave.imag**2
