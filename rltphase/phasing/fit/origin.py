"""Bringing a solution found without symmetry into a space group's setting."""

import gemmi
import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.crystal.factors import StructureFactors
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.parameters import basis_of

POINTS_PER_PERIOD = 4
ORIGINS_POLISHED = 24
"""Heavy atoms are often more symmetric than the crystal, which gives false origins that the grid cannot rank."""
HALVINGS = 10
STENCIL = np.array([(i, j) for i in (0, -1, 1) for j in (0, -1, 1)])


def in_setting(dataset: Dataset, factors: StructureFactors, group: gemmi.SpaceGroup | None) -> StructureFactors:
    """``factors`` moved to the origin at which most of them obeys ``group``. One that is already there stays."""
    if group is None:
        return factors
    lattice, basis = dataset.lattice, basis_of(dataset.hkl, group)
    u, indices = factors.at(basis.hkl), lattice.indices(basis.hkl)
    conjugate, weights = basis.matrix.conj(), 1 / np.bincount(basis.matrix.indices, minlength=basis.size)

    def kept(shifts: FloatArray) -> FloatArray:
        return ((u * np.exp(2j * np.pi * shifts @ indices.T)) @ conjugate).real ** 2 @ weights

    counts = POINTS_PER_PERIOD * abs(indices).max(axis=0)
    grid = np.stack(np.meshgrid(*(np.arange(count) / count for count in counts)), axis=-1)
    values = np.concatenate([kept(row) for row in grid])
    shifts = grid.reshape(-1, 2)[np.argsort(-values, kind="stable")[:ORIGINS_POLISHED]]
    for halving in range(1, HALVINGS + 1):
        around = shifts[:, None] + STENCIL / counts / 2**halving
        shifts = around[np.arange(len(shifts)), kept(around.reshape(-1, 2)).reshape(len(shifts), -1).argmax(axis=1)]
    shifts = np.vstack([np.zeros(2), shifts])
    values = kept(shifts)
    return factors.shifted(np.linalg.pinv(lattice.basis) @ shifts[np.argmax(values >= (1 - 1e-6) * values.max())])
