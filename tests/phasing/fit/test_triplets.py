import itertools

import numpy as np
import pytest

from rltphase.crystal.lattice import locate
from rltphase.phasing.fit.descent import refine
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.triplets import ZoneGrid
from tests.phasing.samples import FACTORS, THICKNESS_NM, dataset_of, fractions

GRID = ZoneGrid(dataset_of(fractions()))
U = FACTORS.at(GRID.hkl)


def test_factors_that_form_no_triplet_have_no_cosine():
    cosine, gradient = GRID.triplet_cosine(U * (GRID.hkl[:, 0] % 2))  # no two odd indices sum to an odd one
    assert abs(cosine) < 1e-6
    assert np.isfinite(gradient).all()


def test_the_cosine_is_the_weighted_mean_over_all_triplets():
    pairs = np.array(list(itertools.product(range(len(U)), repeat=2)))
    third = locate(GRID.hkl, -GRID.hkl[pairs].sum(axis=1))
    products = U[pairs[third >= 0]].prod(axis=1) * U[third[third >= 0]]
    assert GRID.triplet_cosine(U)[0] == pytest.approx(products.real.sum() / abs(products).sum())


def test_its_slope_agrees_with_finite_differences():
    step = 1e-7 * FACTORS.shifted([0.2, 0.1, 0]).at(GRID.hkl)
    change = (GRID.triplet_cosine(U + step)[0] - GRID.triplet_cosine(U - step)[0]) / 2
    assert np.vdot(GRID.triplet_cosine(U)[1], step).real == pytest.approx(change, rel=1e-4)


def test_a_missing_effect_brings_in_the_restraint_and_noise_does_not():
    wedge = np.mean([fractions(thickness_nm=t) for t in range(6, 24, 2)], axis=0)
    normalised_counts = dataset_of(fractions(), 500).intensity / 500
    rough, noisy = (
        refine(dataset_of(data), Fit(FACTORS, THICKNESS_NM), restraint=1) for data in (wedge, normalised_counts)
    )
    assert rough.penalty > 0.01 * rough.loss
    assert noisy.loss > 2e-4
    assert noisy.penalty == 0
