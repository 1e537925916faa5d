import numpy as np
import pytest

from rltphase.crystal.geometry import Geometry
from rltphase.crystal.lattice import ZoneLattice
from rltphase.crystal.origin import fix_origin
from rltphase.crystal.symmetry import FactorBasis, find_space_group

CUBIC, HEXAGONAL = (5.4, 5.4, 5.4, 90, 90, 90), (4.9, 4.9, 5.4, 90, 90, 120)
STEPS = 72
"""The test phases are multiples of 60°, so this grid holds the exact shifts for sublattices of index up to 4."""


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("cell", "zone", "x_axis", "symbol", "freedom"),
    [
        ((3.6, 4.1, 3.3, 84, 97, 107), (0, 0, 1), (1, 0, 0), None, 2),
        ((3.6, 4.1, 3.3, 84, 97, 107), (0, 0, 1), (1, 0, 0), "P -1", 0),
        ((4.0, 5.0, 6.0, 90, 100, 90), (0, 0, 1), (1, 0, 0), "P 1 21 1", 1),
        ((4.0, 5.0, 6.0, 90, 90, 90), (0, 0, 1), (1, 0, 0), "P 21 21 21", 0),
        (CUBIC, (1, 1, 0), (-1, 1, 0), "F d -3 m:1", 0),
        (CUBIC, (1, 1, 0), (-1, 1, 0), "F -4 3 m", 0),
        (HEXAGONAL, (0, 0, 1), (1, 0, 0), "P 3", 0),
        (HEXAGONAL, (1, 1, 0), (-1, 1, 0), "P 63 m c", 1),
    ],
)
def test_every_crystal_has_a_shifted_copy_in_the_fixed_region(cell, zone, x_axis, symbol, freedom, seed):
    geometry, rng = Geometry(cell, zone, x_axis, 200), np.random.default_rng(seed)
    basis = FactorBasis.of(ZoneLattice.of_zone(geometry).within(0.55), symbol and find_space_group(symbol, cell))
    x = np.zeros(basis.size)
    for owner in np.unique(basis.owner):
        columns, u = np.flatnonzero(basis.owner == owner), np.exp(1j * np.radians(60 * rng.integers(6)))
        x[columns] = [u.real, u.imag] if len(columns) == 2 else rng.choice([-1, 1])
    origin = fix_origin(basis, rng.random(len(basis.hkl)))
    assert origin.basis.size == basis.size - freedom

    # Brute force: a copy counts if the reduced basis holds it exactly, with the right signs.
    u, matrix = basis.factors(x).u, origin.basis.matrix.toarray()
    indices = ZoneLattice.spanned_by(geometry, basis.hkl[u != 0]).indices(basis.hkl)
    shifts = np.stack(np.meshgrid(*[np.arange(STEPS) / STEPS] * 2), axis=-1).reshape(-1, 2)
    copies = u * np.exp(2j * np.pi * shifts @ indices.T)
    unknowns = (copies @ matrix.conj()).real / abs(matrix).sum(axis=0)
    held = abs(unknowns @ matrix.T - copies).max(axis=1) < 1e-9
    inside = held & (unknowns[:, origin.nonnegative] > -1e-9).all(axis=1)
    assert 1 <= inside.sum() <= 2  # two only on a sector's edge, or where a half plane stands for 120°
