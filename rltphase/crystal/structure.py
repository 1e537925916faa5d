"""Atoms in a cell, and their structure factors in the independent-atom model."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import gemmi
import numpy as np
from numpy.typing import ArrayLike

from rltphase.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from rltphase.base.errors import InputError
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.geometry import checked_cell, metric_tensor

SAME_SITE_ANGSTROM = 0.02
"""Symmetry images closer than this are one atom on a special position."""
OVERLAP_ANGSTROM = 0.3
"""Images closer than this are a split site if they add up to one atom at most, and else a coarsely rounded position."""


@dataclass(frozen=True, eq=False)
class Atom:
    """One atom.

    element : its symbol.
    position : fractional coordinates.
    b_iso : the isotropic displacement parameter B = 8π²⟨u²⟩, in Å².
    beta : (3, 3) or None. If given, the Debye-Waller factor is exp(−h·beta·h) and ``b_iso`` is not used.
    """

    element: str
    position: tuple[float, ...]
    b_iso: float = 0.0
    occupancy: float = 1.0
    beta: FloatArray | None = None

    def __post_init__(self) -> None:
        element = gemmi.Element(self.element if self.element.isascii() else "X")
        if element.name.lower() != self.element.lower() or not element.atomic_number or element.c4322 is None:
            raise InputError(f"no electron scattering factor is known for the element {self.element!r}")
        if len(self.position) != 3 or not np.isfinite(self.position).all():
            raise InputError(f"the position of {self.element} must be three finite numbers")
        if not 0 <= self.b_iso < np.inf:
            raise InputError(f"B of {self.element} must not be negative; got {self.b_iso:g}")
        if not 0 <= self.occupancy <= 1.001:
            raise InputError(f"the occupancy of {self.element} must lie between 0 and 1, not {self.occupancy:g}")


@dataclass(frozen=True, eq=False)
class Structure:
    """A cell (Å, degrees) and every atom in it."""

    cell: tuple[float, ...]
    atoms: tuple[Atom, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "cell", checked_cell(self.cell))
        if not self.atoms:
            raise InputError("the structure has no atoms")

    @classmethod
    def expanded(
        cls, cell: tuple[float, ...], sites: Iterable[Atom], rotations: IntArray, translations: FloatArray
    ) -> "Structure":
        """Fill the cell from an asymmetric unit, by the operations that ``symmetry.operations`` lists."""
        metric = metric_tensor(checked_cell(cell))
        return cls(cell, tuple(atom for site in sites for atom in _orbit(site, metric, rotations, translations)))

    def factors(self, hkl: ArrayLike, absorption: float = 0.0) -> StructureFactors:
        """The factors of ``hkl`` (n, 3). ``absorption`` is U′/U; list 000 too for the mean absorption."""
        hkl = np.asarray(hkl, dtype=np.int64)
        metric = metric_tensor(self.cell)
        g_squared = _quadratic_form(hkl, np.linalg.inv(metric))
        scattering = {name: _scattering_factor(name, g_squared) for name in {atom.element for atom in self.atoms}}
        u: ComplexArray = np.zeros(len(hkl), dtype=complex)
        for atom in self.atoms:
            damping = atom.b_iso * g_squared / 4 if atom.beta is None else _quadratic_form(hkl, atom.beta)
            u += atom.occupancy * scattering[atom.element] * np.exp(2j * np.pi * (hkl @ atom.position) - damping)
        u /= np.pi * np.sqrt(np.linalg.det(metric))
        return StructureFactors(hkl, u, u * complex(absorption) if absorption else None)


def site_rotations(site: Atom, cell: tuple[float, ...], rotations: IntArray, translations: FloatArray) -> IntArray:
    """(k, 3, 3): the rotations of those operations that leave the site where it is."""
    position = np.array(site.position)
    offsets = (rotations @ position + translations - position + 0.5) % 1 - 0.5
    return rotations[_coinciding(offsets, metric_tensor(cell), site.occupancy)]


def _coinciding(offsets: FloatArray, metric: FloatArray, occupancy: float) -> BoolArray:
    """Which of an atom's images, at these offsets (k, 3) from it, are that atom."""
    distance = np.sqrt(_quadratic_form(offsets, metric))
    same, overlapping = distance < SAME_SITE_ANGSTROM, distance < OVERLAP_ANGSTROM
    return overlapping if occupancy * overlapping.sum() > 1.05 * same.sum() else same


def _orbit(site: Atom, metric: FloatArray, rotations: IntArray, translations: FloatArray) -> Iterator[Atom]:
    positions = rotations @ np.array(site.position) + translations
    placed = np.zeros(len(positions), dtype=bool)
    for n, position in enumerate(positions):
        if placed[n]:
            continue
        offsets = (positions - position + 0.5) % 1 - 0.5
        same = _coinciding(offsets, metric, site.occupancy)
        placed |= same
        # The mean over coinciding images lies exactly on the special position.
        centre = (position + offsets[same].mean(axis=0)) % 1
        beta = None if site.beta is None else (rotations[same] @ site.beta @ rotations[same].mT).mean(axis=0)
        yield replace(site, position=tuple(centre.tolist()), beta=beta)


def _scattering_factor(element: str, g_squared: FloatArray) -> FloatArray:
    """f in Å: five Gaussians in g/2, from International Tables C, table 4.3.2.2."""
    coefficients = gemmi.Element(element).c4322
    return np.exp(-np.outer(g_squared / 4, coefficients.b)) @ np.array(coefficients.a)


def _quadratic_form(vectors: FloatArray | IntArray, matrix: FloatArray) -> FloatArray:
    return np.einsum("ni,ij,nj->n", vectors, matrix, vectors)
