"""The product A ψ in the basis in which it is cheapest.

A real potential couples the standing waves cos 2πg·r + sin 2πg·r by a real symmetric matrix, which halves the work of a
product. So does a potential whose absorption is proportional to it. Any other stays in the basis of plane waves.
"""

import numpy as np
from scipy import linalg

from rltphase.base.arrays import ComplexArray, FloatArray
from rltphase.slab.adjoint import Shares
from rltphase.slab.products import StripProduct, aligned_empty

MIN_STANDING_BEAMS = 32
"""With fewer, the further passes over an absorbing wave cost more than the real product saves."""


class PlaneWaves:
    """Any coupling (beams, beams).

    elastic : its Hermitian part, among standing waves if ``paired``.
    real_range, imaginary_range : the sides of a rectangle that holds the coupling's numerical range.
    """

    def __init__(self, coupling: ComplexArray, paired: bool) -> None:
        self.matrix = coupling
        parts = [(coupling + coupling.conj().T) * 0.5, (coupling - coupling.conj().T) * -0.5j]
        self.elastic, absorptive = (_standing(part) if paired else part for part in parts)
        self.real_range, self.imaginary_range = _spectrum(self.elastic), _spectrum(absorptive)


class StandingWaves:
    """A coupling (1 + i ratio) U + i mean among Friedel pairs, with U Hermitian.

    The amplitudes are x = Vψ, with V = (1 + i)/2 + (1 − i)/2 J and J the reversal of the beams. U becomes the real
    ``matrix``. The part of ξ that is even in g stays diagonal, and the odd part b becomes ibJ.
    """

    def __init__(self, hermitian: ComplexArray, ratio: float, mean: float) -> None:
        self.matrix, self.factor, self.mean = _standing(hermitian), complex(1, ratio), 1j * mean
        low, high = _spectrum(self.matrix)
        self.elastic, self.real_range = self.matrix, (low, high)
        bottom, top = sorted([ratio * low + mean, ratio * high + mean])
        self.imaginary_range = bottom, top


class PlaneProduct:
    """scale × (A − shift) for one chunk's ξ (beams, tilts), and the derivatives that its backward steps add up."""

    def __init__(self, basis: PlaneWaves, excitation: FloatArray, shift: complex, scale: float) -> None:
        self._matrix = basis.matrix * scale
        self._diagonal = ((excitation - shift) * scale).astype(self._matrix.dtype)
        self._scratch, self._turned = np.zeros((2, *excitation.shape), self._matrix.dtype)

    def forward(self, wave: ComplexArray, out: ComplexArray) -> None:
        np.matmul(self._matrix, wave, out=out)
        out += np.multiply(self._diagonal, wave, out=self._scratch)

    def backward(self, left: ComplexArray, right: ComplexArray, out: ComplexArray, shares: Shares) -> None:
        """The transposed product with ``left``, and the term dL = Re Σ left · dA right."""
        np.matmul(self._matrix.T, left, out=out)
        out += np.multiply(self._diagonal, left, out=self._scratch)
        self._turned += np.multiply(left, right, out=self._scratch)
        shares.add(left.copy() if shares.per_tilt else left, right)

    def finish(self, shares: Shares) -> FloatArray:
        """(beams, tilts): ∂L/∂ξ, after the last backward step."""
        return self._turned.real


class StandingProduct:
    """As ``PlaneProduct``. Its ∂L/∂ξ holds for changes that are odd in g, as those of a tilt are."""

    def __init__(self, basis: StandingWaves, excitation: FloatArray, shift: complex, scale: float) -> None:
        dtype = np.result_type(basis.matrix, np.complex64)
        self._basis, self._scale, self._factor = basis, scale, dtype.type(basis.factor)
        self._matrix = basis.matrix * scale
        self._odd, self._even, self._mirrored, self._scratch, self._turned = aligned_empty(
            (5, *excitation.shape), dtype
        )
        self._odd[...], self._turned[...] = 0.5j * scale * (excitation - excitation[::-1]), 0
        self._even[...] = scale * ((excitation[:, :1] + excitation[::-1, :1]) / 2 + basis.mean - shift)
        self._absorbing = basis.factor != 1  # if not, the even part of ξ is real and goes into the matrix
        self._folded = self._even[:, 0].real * (not self._absorbing)
        self._matrix.flat[:: len(excitation) + 1] += self._folded
        self._times_matrix = StripProduct(self._matrix, 2 * excitation.shape[1])
        self._real_part, self._diagonal, self._along = np.zeros_like(self._matrix), np.zeros(len(excitation), dtype), 0j

    def forward(self, wave: ComplexArray, out: ComplexArray) -> None:
        self._times_matrix(self._real(wave), self._real(out))
        self._complete(wave, out)
        out += np.multiply(self._odd, self._mirrored, out=self._mirrored)

    def backward(self, left: ComplexArray, right: ComplexArray, out: ComplexArray, shares: Shares) -> None:
        scratch = self._scratch
        self._times_matrix(self._real(left), self._real(out))
        if shares.per_tilt or shares.free_absorption:
            shares.add(left.copy() if shares.per_tilt else left, right)
        else:  # of factor × G, the real part is needed whole, but the imaginary part only along U and the identity
            np.conjugate(np.multiply(left, self._factor, out=scratch) if self._absorbing else left, out=scratch)
            self._real_part += self._real(scratch) @ self._real(right).T
            self._diagonal += np.vecdot(scratch, right)
            self._along += complex(np.dot(out.ravel(), right.ravel()))
        self._complete(left, out)
        self._turned += np.multiply(self._mirrored, right, out=scratch)
        out -= np.multiply(self._odd, self._mirrored, out=scratch)  # the transpose of ibJ is its negative

    def finish(self, shares: Shares) -> FloatArray:
        shares.standing = True
        if not (shares.per_tilt or shares.free_absorption):
            u = self._basis.matrix
            along = self._basis.factor * self._along - self._diagonal @ self._folded
            imaginary = u * (float(along.imag) / self._scale / (float(np.vdot(u, u)) or 1.0))
            imaginary.flat[:: len(u) + 1] += self._diagonal.sum().imag / len(u)
            shares.add_matrix((self._real_part + 1j * imaginary) / self._factor)
        return -self._turned.imag[::-1]

    def _complete(self, wave: ComplexArray, out: ComplexArray) -> None:
        """All of the product but the odd part of ξ, for which the mirrored wave is left ready."""
        if self._absorbing:
            out *= self._factor
            out += np.multiply(self._even, wave, out=self._mirrored)
        self._mirrored[...] = wave[::-1]

    def _real(self, wave: ComplexArray) -> FloatArray:
        return wave.view(self._matrix.dtype)


def cheapest_basis(coupling: ComplexArray, paired: bool) -> PlaneWaves | StandingWaves:
    """The basis for a coupling (beams, beams). ``paired`` says that reversing the beams negates them."""
    parts = _proportional_parts(coupling) if paired else None
    return PlaneWaves(coupling, paired) if parts is None else StandingWaves(*parts)


def _proportional_parts(coupling: ComplexArray) -> tuple[ComplexArray, float, float] | None:
    """U, the ratio and the mean of ``StandingWaves``; None unless they give the coupling to rounding, and pay."""
    mean = float(coupling[0, 0].imag)
    varying = coupling.copy()
    np.fill_diagonal(varying, 0)
    hermitian = (varying + varying.conj().T) * 0.5
    size = float(np.vdot(hermitian, hermitian).real)
    ratio = float(np.vdot(hermitian, varying - hermitian).imag) / size if size else 0.0
    rest = varying - complex(1, ratio) * hermitian
    if np.vdot(rest, rest).real > (10 * np.finfo(coupling.dtype).eps) ** 2 * size:
        return None
    return None if ratio and len(coupling) < MIN_STANDING_BEAMS else (hermitian, ratio, mean)


def to_plane_waves(waves: ComplexArray) -> ComplexArray:
    """V* times ``waves`` (..., beams, tilts). V* is the inverse of V, and symmetric."""
    return (0.5 - 0.5j) * waves + (0.5 + 0.5j) * waves[..., ::-1, :]


def ceiling(elastic: ComplexArray | FloatArray, diagonal: FloatArray, known: float) -> float:
    """A bound on the eigenvalues of ``elastic`` + ``diagonal`` that is tighter than ``known``, by bisection."""
    (cholesky,) = linalg.get_lapack_funcs(["potrf"], [elastic])
    low = float(diagonal.max())
    for _ in range(3):
        trial, gap = (low + known) / 2, -elastic
        gap.flat[:: len(gap) + 1] += trial - diagonal
        if cholesky(gap.T, overwrite_a=True, clean=False)[1]:
            low = trial
        else:
            known = trial
    return known


def _standing(hermitian: ComplexArray) -> FloatArray:
    return hermitian.real - hermitian.imag[:, ::-1]


def _spectrum(hermitian: ComplexArray | FloatArray) -> tuple[float, float]:
    """The least and the greatest eigenvalue."""
    if not hermitian.any():
        return 0.0, 0.0
    low, high = np.linalg.eigvalsh(hermitian)[[0, -1]].tolist()
    return low, high
