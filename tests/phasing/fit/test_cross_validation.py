from dataclasses import replace

import numpy as np
import pytest

from rltphase.base.budget import Budget
from rltphase.crystal.factors import StructureFactors
from rltphase.phasing.fit.cross_validation import CrossValidation
from rltphase.phasing.fit.instrument import Instrument
from rltphase.phasing.fit.model import Fit
from tests.phasing.samples import FACTORS, THICKNESS_NM, TILTS, dataset_of, fractions

DOSE = 1e3


def scaled(factor):
    return Fit(StructureFactors(FACTORS.hkl, factor * FACTORS.u), THICKNESS_NM, Instrument(scale=DOSE), loss=0.0)


def test_between_equally_wrong_fits_the_lead_is_a_standard_normal():
    leads = []
    for seed in range(40):
        validation = CrossValidation(dataset_of(fractions(), DOSE, seed), None, Budget(), seed)
        leads.append(validation.lead(*(validation.validated(scaled(factor)) for factor in (0.998, 1.002)), margin=0))
    assert abs(np.mean(leads)) < 0.5
    assert 0.6 < np.std(leads) < 1.3


def test_a_small_lead_counts_against_noise_but_not_against_errors_of_the_model():
    def ratio_and_verdict(intensity, factor):
        validation = CrossValidation(dataset_of(intensity, DOSE), None, Budget())
        best, rival = (validation.validated(scaled(each)) for each in (1, factor))
        return validation.loss_ratio(rival, best), validation.rules_out(best, rival), validation.at_noise(best)

    clean = ratio_and_verdict(fractions(), 1.035)
    distorted = ratio_and_verdict(fractions() * (1 + 0.6 * np.sin(TILTS[:, :1])), 1.1)
    assert 1.03 < clean[0] < 1.3
    assert distorted[0] == pytest.approx(clean[0], abs=0.15)
    assert (clean[1:], distorted[1:]) == ((True, True), (False, False))


def test_a_descent_that_spoils_the_held_out_tilts_is_undone():
    data = dataset_of(fractions(), DOSE)
    fitted = np.isin(TILTS[:, 0], CrossValidation(data, None, Budget()).fitted.tilt_mrad[:, 0])
    misleading = np.where(fitted[:, None], dataset_of(fractions(thickness_nm=17.0), DOSE).intensity, data.intensity)
    validation = CrossValidation(replace(data, intensity=misleading), None, Budget())
    start = validation.validated(scaled(1))
    assert validation.refine(scaled(1)).thickness_nm > 16
    assert validation.refine(start) is start


@pytest.mark.parametrize(("thickness_nm", "ruled_out"), [(3.0, False), (THICKNESS_NM, True)])
def test_twice_a_loss_far_above_the_noise_rules_out_a_rival_only_in_a_thick_crystal(thickness_nm, ruled_out):
    validation = CrossValidation(dataset_of(fractions(thickness_nm=thickness_nm), 1e8), None, Budget())
    fits = (replace(scaled(factor), thickness_nm=thickness_nm, instrument=Instrument()) for factor in (1.05, 1.07))
    best, rival = map(validation.validated, fits)
    assert best.loss > 100 * validation.noise
    assert 1.7 < validation.loss_ratio(rival, best) < 2.2
    assert validation.rules_out(best, rival) == ruled_out


def test_a_thin_rival_that_fits_to_the_noise_is_not_ruled_out_before_it_has_converged():
    validation = CrossValidation(dataset_of(fractions(thickness_nm=3.0), 1e5), None, Budget())
    fits = (replace(scaled(factor), thickness_nm=3.0, instrument=Instrument()) for factor in (1, 1.006))
    best, rival = map(validation.validated, fits)
    assert validation.beats(best, rival, margin=0)
    assert validation.at_noise(rival)
    assert not validation.rules_out(best, rival)


@pytest.mark.parametrize(("own_misfit", "ruled_out"), [(0.0, True), (0.04, True), (0.12, False)])
def test_a_thin_rival_remains_unless_it_has_four_times_the_misfit_even_within_the_noise(own_misfit, ruled_out):
    validation = CrossValidation(dataset_of(fractions(thickness_nm=3.0), 1e5), None, Budget())
    true = validation.validated(replace(scaled(1), thickness_nm=3.0, instrument=Instrument()))
    validation.pool(true)
    true = validation.validated(replace(true, held_out=None))

    def with_misfit(share_of_noise, discs):
        error = np.arange(true.held_out.shape[1]) % 2 == discs
        residual = true.held_out + error * np.sqrt(share_of_noise * validation.noise / error.mean())
        return replace(true, held_out=residual, loss=float(np.mean(residual**2)))

    best, rival = with_misfit(own_misfit, 0), with_misfit(0.35, 1)
    assert validation.beats(best, rival)
    assert validation.rules_out(best, rival) == ruled_out
