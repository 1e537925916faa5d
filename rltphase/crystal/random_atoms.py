"""Structure factors of random atoms, as strong on average as those of a given crystal."""

from collections.abc import Iterator

import gemmi
import numpy as np

from rltphase.base.arrays import FloatArray, IntArray
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.geometry import Geometry
from rltphase.crystal.symmetry import operations

MOST_SITES = 12
"""The independent sites number from 1 to this, evenly in the logarithm. With more, the factors are near Gaussian."""
SPECIAL_SHARE = 0.25
"""Of the coordinates, those that lie at 0 or ½, where most symmetry elements are."""
LEVEL_SPREAD = 0.2
"""The relative error of a mean over a dozen amplitudes."""


def scattering_curve(g: FloatArray) -> FloatArray:
    """A typical atom at |g| in 1/Å, up to a factor: a screened Coulomb potential, with B = 0.8 Å²."""
    return np.exp(-0.2 * g**2) / (g**2 + 0.6**2)


def random_factors(
    geometry: Geometry,
    hkl: IntArray,
    like: StructureFactors,
    group: gemmi.SpaceGroup | None,
    rng: np.random.Generator,
    count: int,
) -> Iterator[StructureFactors]:
    """``count`` crystals in the group, on hkl (n, 3), with U(0) = 0. Only the amplitudes of ``like`` are read."""
    rotations, translations = operations(group)
    shifts, images = np.exp(2j * np.pi * hkl @ translations.T), np.einsum("ni,kij->nkj", hkl, rotations)
    # Operations that differ only in their translations share an image, so each is evaluated once.
    distinct, where = np.unique(images.reshape(-1, 3), axis=0, return_inverse=True)
    level = np.sqrt(np.mean((like.amplitude / scattering_curve(geometry.g_length(like.hkl))) ** 2))
    size = level * scattering_curve(geometry.g_length(hkl)) * hkl.any(axis=1)
    for _ in range(count):
        sites = rng.random((int(MOST_SITES ** rng.random()), 3))
        # Just off the special value, so that no phase is left undefined by an exact zero.
        special = np.round(2 * sites) / 2 + rng.normal(0, 0.01, sites.shape)
        sites = np.where(rng.random(sites.shape) < SPECIAL_SHARE, special, sites)
        waves = np.exp(2j * np.pi * distinct @ sites.T) @ rng.uniform(0.3, 1, len(sites))
        u = (waves[where.reshape(shifts.shape)] * shifts).sum(axis=1)
        yield StructureFactors(hkl, u * size * rng.lognormal(0, LEVEL_SPREAD) / np.sqrt(np.mean(abs(u[size > 0]) ** 2)))
