import numpy as np
import pytest

from rltphase.data.dataset import Dataset
from rltphase.phasing.estimate.initial_effects import in_one_unit, with_initial_effects
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import misfit
from rltphase.phasing.fit.settings import RefineSettings
from tests.phasing.samples import DISCS, FACTORS, GEOMETRY, THICKNESS_NM, TILTS, dataset_of, fractions, rough_start

AUTO = RefineSettings()


@pytest.mark.parametrize("thickness_nm", [2.0, THICKNESS_NM])
def test_clean_data_show_no_effect(thickness_nm):
    dataset = dataset_of(fractions(thickness_nm=thickness_nm), 1e5)
    assert with_initial_effects(dataset, Fit(FACTORS, thickness_nm), AUTO).effects == ()


def test_a_strong_background_and_an_uneven_dose_are_seen_before_phasing():
    glowing = dataset_of(fractions() + 0.03)
    fit = with_initial_effects(glowing, rough_start(), AUTO)
    assert fit.effects == ("background",)
    assert misfit(glowing, fit) < misfit(glowing, rough_start())
    dose = np.random.default_rng(0).uniform(0.3, 1.7, (len(TILTS), 1))
    assert with_initial_effects(dataset_of(dose * fractions()), rough_start(), AUTO).instrument.tilt_scale


def test_the_varying_sum_over_a_quadrant_of_discs_is_no_uneven_dose():
    kept = (DISCS >= 0).all(axis=1)
    intensity = fractions(thickness_nm=40.0)[:, kept]
    assert intensity.sum(axis=1).std() > 0.2 * intensity.sum(axis=1).mean()
    quadrant = Dataset(GEOMETRY, DISCS[kept], TILTS, intensity)
    assert not with_initial_effects(quadrant, Fit(FACTORS, 40.0), AUTO).instrument.tilt_scale


def test_a_disc_in_another_unit_does_not_drown_stretched_ones():
    plain = dataset_of(fractions(), 1e5)
    assert in_one_unit(plain) is plain
    stretched = plain.intensity / plain.intensity.max(axis=0)
    mixed = dataset_of(stretched * np.where(plain.diffracted, 1, 65535))
    np.testing.assert_allclose(in_one_unit(mixed).intensity, stretched, rtol=1e-6)
