from dataclasses import replace

import numpy as np
import pytest

from rltphase.crystal.alignment import compare_factors
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.lattice import ZoneLattice
from rltphase.crystal.symmetry import find_space_group
from rltphase.phasing.fit.descent import refine
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.uncertainty import estimate_uncertainty
from rltphase.slab.bloch import bloch_intensities
from tests.phasing.samples import (
    CELL,
    DISCS,
    FACTORS,
    GEOMETRY,
    STRUCTURE,
    THICKNESS_NM,
    TILTS,
    dataset_of,
    fractions,
)

CLEAN = fractions()


def fitted(dataset, factors=FACTORS, thickness_nm=THICKNESS_NM, group=None):
    fit = refine(dataset, Fit(factors, thickness_nm), group=group, tolerance=1e-5)
    return fit, estimate_uncertainty(dataset, fit, group)


@pytest.mark.parametrize("dose", [300, 1e6])
def test_two_standard_deviations_cover_most_true_values(dose):
    amplitudes, phases, thicknesses = [], [], []
    for seed in range(12):
        fit, sigma = fitted(dataset_of(CLEAN, dose, seed))
        found, true = compare_factors(GEOMETRY, fit.factors, FACTORS).aligned.at(sigma.hkl), FACTORS.at(sigma.hkl)
        amplitudes += list((abs(found) - abs(true)) / sigma.amplitude)
        phases += list(np.degrees(np.angle(found / true)) / sigma.phase_deg)
        thicknesses.append((fit.thickness_nm - THICKNESS_NM) / sigma.thickness_nm)
    assert 0.9 <= np.mean(np.abs(amplitudes + phases) < 2) <= 0.99
    for scores in (amplitudes, phases, thicknesses):
        assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


@pytest.mark.parametrize(("beam_g_max", "reach"), [(0.62, 1.01), (1.4, 1.6)])
def test_deviations_fit_the_errors_whether_or_not_the_model_lacks_beams(beam_g_max, reach):
    lattice, scores = ZoneLattice.of_zone(GEOMETRY), []
    factors = STRUCTURE.factors(lattice.within(3.0)[1:])
    clean = bloch_intensities(GEOMETRY, factors, lattice.within(beam_g_max), TILTS, THICKNESS_NM)[:, : len(DISCS)]
    for seed in range(3):
        dataset = dataset_of(clean, 1e5, seed)
        fit = refine(dataset, Fit(FACTORS, THICKNESS_NM, reach=reach), iterations=80, tolerance=1e-4)
        sigma = estimate_uncertainty(dataset, fit)
        found, true = compare_factors(GEOMETRY, fit.factors, FACTORS).aligned.at(sigma.hkl), FACTORS.at(sigma.hkl)
        scores += [(abs(found) - abs(true)) / sigma.amplitude, np.degrees(np.angle(found / true)) / sigma.phase_deg]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_the_origin_makes_no_difference():
    dataset = dataset_of(CLEAN, 1e4)
    fit, here = fitted(dataset)
    there = estimate_uncertainty(dataset, replace(fit, factors=fit.factors.shifted([0.3, 0.15, 0])))
    np.testing.assert_allclose(there.phase_deg, here.phase_deg, rtol=0.05)
    assert here.phase_deg.max() < 5


def test_a_factor_below_the_noise_is_marked():
    faint = (abs(FACTORS.hkl) == [1, 1, 0]).all(axis=1) & (FACTORS.hkl[:, 0] == FACTORS.hkl[:, 1])
    truth = StructureFactors(FACTORS.hkl, np.where(faint, 1e-6, FACTORS.u))
    _, sigma = fitted(dataset_of(fractions(factors=truth), 1e4), truth)
    np.testing.assert_array_equal(sigma.weakly_determined, faint)


def test_phases_that_symmetry_fixes_have_no_error():
    real = StructureFactors(FACTORS.hkl, FACTORS.u.real + 0j)
    _, sigma = fitted(dataset_of(fractions(factors=real), 1e5), real, group=find_space_group("P -1", CELL))
    assert not sigma.phase_deg.any()
    assert (sigma.amplitude > 0).all()
