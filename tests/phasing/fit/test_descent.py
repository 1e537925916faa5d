from dataclasses import replace

import numpy as np
import pytest

from rltphase.base.budget import Budget
from rltphase.crystal.factors import StructureFactors
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.descent import refine
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import misfit
from tests.phasing.samples import (
    DISCS,
    FACTORS,
    GEOMETRY,
    THICKNESS_NM,
    TILTS,
    dataset_of,
    fractions,
    r_complex,
    rough_start,
)


@pytest.mark.parametrize("seed", range(3))
def test_twenty_evaluations_recover_factors_thickness_and_scale(seed):
    fit = refine(dataset_of(37.5 * fractions()), rough_start(seed), iterations=20)
    assert r_complex(fit) < 1e-3
    assert fit.thickness_nm == pytest.approx(THICKNESS_NM, rel=1e-3)
    assert fit.instrument.scale == pytest.approx(37.5, rel=1e-3)


def test_scales_and_backgrounds_of_the_discs_are_found_without_a_start_for_them():
    rng = np.random.default_rng(0)
    scales, levels = rng.lognormal(0, 1, len(DISCS)), rng.uniform(0, 2e-3, len(DISCS))
    start = rough_start().with_instrument(disc_scale=np.ones(len(DISCS)), background=np.zeros(len(DISCS)))
    fit = refine(dataset_of(scales * (fractions() + levels)), start, iterations=40)
    assert r_complex(fit) < 2e-3
    np.testing.assert_allclose(fit.instrument.scale * fit.instrument.disc_scale, scales, rtol=0.02)
    np.testing.assert_allclose(fit.instrument.background / scales, levels, atol=1e-4)


def test_gaps_and_a_missing_direct_beam_do_no_harm():
    intensity = 900 * fractions()[:, 1:]
    intensity[np.random.default_rng(0).random(intensity.shape) < 0.4] = np.nan
    intensity[7] = intensity[:, 4] = np.nan
    assert r_complex(refine(Dataset(GEOMETRY, DISCS[1:], TILTS, intensity), rough_start())) < 2e-3


def test_negative_values_from_a_subtracted_background_are_fitted():
    noisy = fractions() + np.random.default_rng(0).normal(0, 2e-3, (len(TILTS), len(DISCS)))
    assert (noisy < 0).mean() > 0.05
    assert r_complex(refine(dataset_of(noisy), rough_start())) < 0.02


def test_the_reported_loss_is_that_of_the_returned_fit():
    dataset = dataset_of(fractions(), dose=1e4)
    fit = refine(dataset, rough_start(), iterations=6)
    assert fit.loss == pytest.approx(misfit(dataset, fit), rel=0.05)


def test_what_is_held_stays():
    start = replace(rough_start(), thickness_nm=13.0)
    assert refine(dataset_of(fractions()), start, hold=("thickness",), iterations=5).thickness_nm == 13.0
    fit = refine(dataset_of(fractions()), Fit(FACTORS, 13.0), hold=("u",))
    np.testing.assert_allclose(fit.factors.at(FACTORS.hkl), FACTORS.u)
    assert fit.thickness_nm == pytest.approx(THICKNESS_NM, rel=1e-3)


def test_a_descent_gives_up_on_a_target_that_it_cannot_reach():
    dataset = dataset_of(fractions(), 1e3)
    full, given_up = (refine(dataset, rough_start(), tolerance=1e-9, target=target) for target in (np.inf, -1.0))
    assert full.loss < given_up.loss < misfit(dataset, rough_start())


def test_an_exhausted_budget_returns_the_start_with_its_loss():
    dataset, start = dataset_of(fractions()), Fit(FACTORS, 15.0)
    fit = refine(dataset, start, budget=Budget().within(0))
    assert fit.thickness_nm == 15.0
    assert fit.loss == pytest.approx(misfit(dataset, start), rel=0.05)


def test_a_start_of_zeros_gives_a_finite_fit():
    fit = refine(dataset_of(fractions()), Fit(StructureFactors(FACTORS.hkl, 0 * FACTORS.u), 10.0), iterations=5)
    assert np.isfinite([fit.loss, *fit.factors.u]).all()
