"""Ways out of a false minimum. Each gives starts for a descent."""

import math
from collections.abc import Sequence
from dataclasses import replace

import gemmi
import numpy as np

from rltphase.crystal.alignment import compare_factors
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.geometry import U_PER_VOLT
from rltphase.crystal.lattice import locate
from rltphase.crystal.peaks import find_peaks
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.accuracy import COARSEST
from rltphase.phasing.fit.extrapolation import extrapolated
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import misfit
from rltphase.phasing.fit.parameters import basis_of
from rltphase.phasing.fit.priors import atomic_fall_off
from rltphase.phasing.propose.phases import DirectMethods
from rltphase.phasing.propose.thickness import thickness_peaks

BOUND_SHARE = 0.5
"""A column's bound Bloch wave feels about this share of a change in the column's peak."""
MOST_COLUMNS = 16
SCREENING_TILTS = 32


class Moves:
    """The method for each move bears its name.

    amplitudes : what the data alone suggest. A reflection stuck at a wrong phase has shrunk, and regrows towards them.
    """

    def __init__(
        self,
        dataset: Dataset,
        group: gemmi.SpaceGroup | None,
        rng: np.random.Generator,
        amplitudes: StructureFactors | None = None,
    ) -> None:
        self._dataset, self._group, self._amplitudes = dataset, group, amplitudes
        self._direct = DirectMethods(dataset, rng)

    def starts(self, name: str, fit: Fit, count: int = 1) -> list[Fit]:
        """The ways to make one move; ``count`` of them if it is random."""
        move = getattr(self, name)
        return [start for _ in range(count if name == "shake" else 1) for start in move(fit)]

    def twin(self, fit: Fit) -> list[Fit]:
        """The commonest false minimum, which shows as a potential of holes."""
        return [fit.twin()] if self._direct.is_hollow(fit.factors) else []

    def inverse(self, fit: Fit) -> list[Fit]:
        return [fit.inverted()] if is_polar(self._dataset, fit) else []

    def extrapolate(self, fit: Fit) -> list[Fit]:
        """The factors beyond the discs have false minima of their own."""
        return [extrapolated(self._dataset, fit)] if fit.reach > 1 else []

    def rephase(self, fit: Fit) -> list[Fit]:
        return self._with(fit, self._direct.rephased(fit.factors, self._amplitudes or fit.factors))

    def floor(self, fit: Fit) -> list[Fit]:
        return self._with(fit, self._direct.floored(fit.factors, self._amplitudes or fit.factors))

    def shake(self, fit: Fit) -> list[Fit]:
        return self._with(fit, self._direct.shaken(fit.factors, self._amplitudes or fit.factors))

    def peaks(self, fit: Fit) -> list[Fit]:
        return self._with(fit, self._direct.most_peaked(fit.factors))

    def signs(self, fit: Fit) -> list[Fit]:
        """Descent can turn any other phase, but changes a sign that symmetry fixes only by way of zero amplitude."""
        basis, factors = basis_of(self._dataset.hkl, self._group), fit.factors
        signed = np.flatnonzero(np.bincount(basis.owner, minlength=1)[basis.owner] == 1)
        sets = [basis.hkl[basis.matrix[:, [column]].nonzero()[0]] for column in signed]
        signs = [np.where(locate(members, factors.hkl) >= 0, -1, 1) for members in sets]
        return [start for sign in signs for start in self._with(fit, replace(factors, u=sign * factors.u))]

    def columns(self, fit: Fit) -> list[Fit]:
        """Raise or lower one heavy column, or all of them.

        A column binds one Bloch wave, whose phase at the exit is its eigenvalue times T. A column that is too weak or
        too strong by a whole turn of that phase fits almost as well as the true one.
        """
        geometry, factors = self._dataset.geometry, fit.factors
        peaks = find_peaks(geometry, factors)
        turn = 2 * math.pi / (BOUND_SHARE * geometry.path_length(fit.thickness_nm))
        positions = peaks.position[peaks.volts * U_PER_VOLT > turn][:MOST_COLUMNS]
        shape = atomic_fall_off(geometry.g_length(factors.hkl))
        steps = turn * shape / shape.sum() * np.exp(2j * np.pi * positions @ geometry.g(factors.hkl).T)
        steps = np.vstack([steps, steps.sum(axis=0)]) if len(steps) > 1 else steps
        return [fit.with_factors(replace(factors, u=factors.u + step)) for step in (*steps, *-steps)]

    def thickness(self, fit: Fit) -> list[Fit]:
        """The other orders of the fringes. A wedge has none, and too thin a one makes do with larger factors."""
        if fit.instrument.thickness_spread is not None:
            weaker = replace(fit.factors, u=fit.factors.u / math.sqrt(2))
            return [replace(fit.with_factors(weaker), thickness_nm=2 * fit.thickness_nm)]
        found = thickness_peaks(self._dataset, fit, fit.thickness_nm * np.array([0.5, 2]))
        return [start for start in found if not math.isclose(start.thickness_nm, fit.thickness_nm, rel_tol=0.05)][:1]

    def _with(self, fit: Fit, recorded: StructureFactors) -> list[Fit]:
        """``fit`` with other recorded factors. What was fitted around the old ones begins afresh."""
        return [extrapolated(self._dataset, fit.with_factors(recorded).in_model_of(fit))]


def is_polar(dataset: Dataset, fit: Fit) -> bool:
    """Whether the inverse is another crystal. Ga and As differ so little that it counts as the same solution."""
    own = fit.factors.select(dataset.hkl)
    return compare_factors(dataset.geometry, own, own.inverted()).correlation < 0.9999


def most_promising(dataset: Dataset, starts: Sequence[Fit], count: int) -> list[Fit]:
    """The ``count`` starts that fit best as they stand."""
    if len(starts) <= count:
        return list(starts)
    few = dataset.select_tilts(np.arange(len(dataset.tilt_mrad))[:: max(1, len(dataset.tilt_mrad) // SCREENING_TILTS)])
    return sorted(starts, key=lambda start: misfit(few, start.without("blur").without("bend"), COARSEST))[:count]
