"""The cell as the beam sees it: reciprocal vectors, their layers, and excitation errors."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rltphase.base.arrays import FloatArray, IntArray
from rltphase.base.errors import InputError

ELECTRON_REST_ENERGY_KEV = 510.99895
PLANCK_TIMES_LIGHT_KEV_ANGSTROM = 12.39841984
U_PER_VOLT = 0.00664835
"""2 m₀ e / h², in 1/Å² per volt."""


@dataclass(frozen=True)
class Geometry:
    """A cell, its orientation and the beam's energy.

    cell : a, b, c in Å and α, β, γ in degrees.
    zone_axis : the direct-lattice direction along the beam and the surface normal, z.
    x_axis : the reciprocal-lattice vector along x, in the zone. y = z × x.
    """

    cell: tuple[float, ...]
    zone_axis: tuple[int, ...]
    x_axis: tuple[int, ...]
    voltage_kv: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "cell", checked_cell(self.cell))
        object.__setattr__(self, "zone_axis", checked_direction("zone_axis", self.zone_axis))
        object.__setattr__(self, "x_axis", checked_direction("x_axis", self.x_axis))
        object.__setattr__(self, "voltage_kv", float(_numbers("voltage_kv", self.voltage_kv, 1)[0]))
        if np.dot(self.zone_axis, self.x_axis) != 0:
            raise InputError(f"x_axis {list(self.x_axis)} does not lie in the zone {list(self.zone_axis)}")
        if not 1 <= self.voltage_kv <= 5000:
            raise InputError(f"voltage_kv must lie between 1 and 5000 kV, not {self.voltage_kv:g}")

    @property
    def gamma(self) -> float:
        """The relativistic mass factor."""
        return 1 + self.voltage_kv / ELECTRON_REST_ENERGY_KEV

    @property
    def wavelength(self) -> float:
        """In Å."""
        momentum = math.sqrt(self.voltage_kv * (2 * ELECTRON_REST_ENERGY_KEV + self.voltage_kv))
        return PLANCK_TIMES_LIGHT_KEV_ANGSTROM / momentum

    @cached_property
    def direct_axes(self) -> FloatArray:
        """(3, 3): the rows are a, b and c in the x, y, z frame, in Å."""
        axes = np.linalg.cholesky(metric_tensor(self.cell))
        z = np.array(self.zone_axis) @ axes
        x = np.linalg.inv(axes) @ np.array(self.x_axis)
        z, x = z / np.linalg.norm(z), x / np.linalg.norm(x)
        return axes @ np.column_stack([x, np.cross(z, x), z])

    @cached_property
    def period(self) -> float:
        """The cell's repeat along the beam, in Å."""
        return float(np.array(self.zone_axis) @ self.direct_axes[:, 2]) / math.gcd(*self.zone_axis)

    @cached_property
    def _reciprocal_axes(self) -> FloatArray:
        return np.linalg.inv(self.direct_axes).T

    def g(self, hkl: ArrayLike) -> FloatArray:
        """(..., 2): the x and y components of the reflections ``hkl`` (..., 3), in 1/Å without 2π."""
        return np.asarray(hkl) @ self._reciprocal_axes[:, :2]

    def layer(self, hkl: ArrayLike) -> IntArray:
        """(...,): the Laue zone of each reflection, signed like its z component, which is layer / ``period``."""
        return np.asarray(hkl) @ (np.array(self.zone_axis) // math.gcd(*self.zone_axis))

    def g_length(self, hkl: ArrayLike) -> FloatArray:
        """(...,): |g| in 1/Å, with its part along the beam."""
        return np.hypot(np.linalg.norm(self.g(hkl), axis=-1), self.layer(hkl) / self.period)

    def transverse_wavevector(self, tilt_mrad: ArrayLike) -> FloatArray:
        """k_t in 1/Å."""
        return np.asarray(tilt_mrad, dtype=float) / (1000 * self.wavelength)

    def excitation_errors(self, hkl: ArrayLike, tilt_mrad: ArrayLike) -> FloatArray:
        """(tilts, reflections): ξ = −(g_t² + 2 g_t·k_t + 2 g_z/λ)/γ in 1/Å², the diagonal of A."""
        g = self.g(hkl)
        axial = (g**2).sum(axis=-1) + 2 * self.layer(hkl) / (self.period * self.wavelength)
        return -(axial + 2 * self.transverse_wavevector(tilt_mrad) @ g.T) / self.gamma

    def path_length(self, thickness_nm: float) -> float:
        """T = πγλt in Å², so that ψ = exp(iTA) e₀."""
        return math.pi * self.gamma * self.wavelength * 10 * thickness_nm


def metric_tensor(cell: tuple[float, ...]) -> FloatArray:
    """(3, 3): the dot products of a, b and c, in Å²."""
    alpha, beta, gamma = np.cos(np.radians(cell[3:]))
    return np.outer(cell[:3], cell[:3]) * np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])


def checked_cell(values: Any) -> tuple[float, ...]:
    """Six numbers that describe a cell with a volume."""
    cell = tuple(_numbers("cell", values, 6).tolist())
    if not all(0.1 <= length <= 1e4 for length in cell[:3]):
        raise InputError(f"cell lengths must lie between 0.1 and 10000 Å, not {list(cell[:3])}")
    unit_volume_squared = np.linalg.det(metric_tensor((1, 1, 1, *cell[3:])))
    if not all(0 < angle < 180 for angle in cell[3:]) or unit_volume_squared < 1e-6:
        raise InputError(f"cell angles {list(cell[3:])} (degrees) enclose no volume")
    return cell


def checked_direction(name: str, values: Any) -> tuple[int, ...]:
    """Three integers, not all zero."""
    numbers = _numbers(name, values, 3)
    if (numbers != numbers.round()).any() or not numbers.any() or abs(numbers).max() > 1000:
        raise InputError(f"{name} must be three integers up to 1000, not all zero; got {numbers.tolist()}")
    return tuple(int(number) for number in numbers)


def _numbers(name: str, values: Any, count: int) -> FloatArray:
    try:
        numbers = np.asarray(values).astype(float, casting="same_kind").ravel()
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.size != count or not np.isfinite(numbers).all():
        wanted = "one finite number" if count == 1 else f"{count} finite numbers"
        raise InputError(f"{name} must be {wanted}, not {' '.join(str(values).split()):.80}")
    return numbers
