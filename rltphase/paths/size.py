"""How large a polynomial program would be, estimated in milliseconds and before anything is built."""

import math
from dataclasses import dataclass

import gemmi
import numpy as np
import psutil

from rltphase.base.arrays import IntArray
from rltphase.base.errors import InputError
from rltphase.crystal.symmetry import FactorBasis
from rltphase.data.dataset import Dataset

MATRIX_COPIES = 6
"""Of the compressed matrix, alive at once while it is built, scaled and searched."""
BYTES_PER_TERM = 600
"""A term of an exit wave or of an invariant, as Python objects, before its exponents."""
MAX_GRID = 512


@dataclass(frozen=True)
class ProgramSize:
    """unknowns : before the origin is fixed. The other counts are estimates, good to a factor of about two."""

    unknowns: int
    invariants: int
    monomials: int
    gigabytes: float


def estimate_size(dataset: Dataset, group: gemmi.SpaceGroup | None, q_max: int) -> ProgramSize:
    """Each invariant is a closed loop of at most ``q_max`` reflections, whatever their order."""
    basis = FactorBasis.of(dataset.hkl, group)
    active = np.diff(basis.matrix.indptr) > 0
    steps, count = int(active.sum()), basis.size
    if not steps:
        raise InputError("the space group forbids every recorded reflection")
    complex_share = 2 * (1 - len(set(basis.owner.tolist())) / count)
    loops = _closed_loops(dataset.lattice.indices(basis.hkl[active]), q_max)
    invariants = monomials = 0.0
    for degree in range(2, q_max + 1):
        ceiling = math.comb(count + degree - 1, degree)
        found = min(loops[degree] * min(1, 2 * count / steps), ceiling)
        invariants += found
        monomials += min(found * (1 + complex_share) ** (degree - 1), ceiling)
    paths = min(math.comb(steps + q_max - 2, q_max - 1), 4 * steps * math.comb(count + q_max - 2, q_max - 1))
    objects = (paths + monomials * 2 ** (q_max - 2)) * (BYTES_PER_TERM + 8 * count)
    return ProgramSize(
        count, round(invariants), round(monomials), (8 * MATRIX_COPIES * invariants * monomials + objects) / 1e9
    )


def check_size(dataset: Dataset, group: gemmi.SpaceGroup | None, q_max: int) -> None:
    """Refuse a program that would take more than half of this machine's memory."""
    size, limit = estimate_size(dataset, group, q_max), psutil.virtual_memory().total / 2e9
    if size.gigabytes > limit:
        raise InputError(
            f"q_max = {q_max} with {size.unknowns} unknowns gives about {size.monomials:,} monomials, which would "
            f"need {size.gigabytes:,.0f} GB of memory ({limit:.0f} GB can be used); lower q_max, give a space group, "
            "or use the slab method"
        )


def _closed_loops(steps: IntArray, longest: int) -> list[float]:
    """Item q is the number of multisets of q steps (n, 2) that add up to zero, by Newton's identities on a grid."""
    shape = np.minimum(longest * abs(steps).max(axis=0) + 1, MAX_GRID)
    power_sums, complete = [], [np.ones(shape)]
    for length in range(1, longest + 1):
        grid = np.zeros(shape)
        np.add.at(grid, tuple((length * steps % shape).T), 1)
        power_sums.append(np.fft.fft2(grid).real)  # real, since the steps come in Friedel pairs
        complete.append(np.mean([p * h for p, h in zip(power_sums, reversed(complete), strict=True)], axis=0))
    return [float(values.mean()) for values in complete]
