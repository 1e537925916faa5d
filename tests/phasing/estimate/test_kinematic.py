from dataclasses import replace

import numpy as np
import pytest

from rltphase.base.errors import InputError
from rltphase.data.model import load_model
from rltphase.phasing.estimate.kinematic import fit_kinematic
from rltphase.slab.simulate import simulate


@pytest.fixture(scope="module")
def silicon():
    return simulate(load_model("si110"), tilts=200)


@pytest.fixture(scope="module")
def single_scattering(silicon):
    """The closed form, written out: 3 nm, and 1e6 incident electrons."""
    length = silicon.geometry.path_length(3.0)
    errors = silicon.geometry.excitation_errors(silicon.hkl[1:], silicon.tilt_mrad)
    amplitude = 0.004 / silicon.geometry.g_length(silicon.hkl[1:])
    curves = (amplitude * np.sin(length * errors / 2) / (errors / 2)) ** 2
    return replace(silicon, intensity=1e6 * np.column_stack([1 - curves.sum(axis=1), curves])), amplitude


def test_the_closed_form_is_recovered_despite_gaps(single_scattering):
    dataset, amplitude = single_scattering
    gaps = np.random.default_rng(0).random(dataset.intensity.shape) < 0.2
    gaps[:, 3] = True  # a whole disc, whose Friedel mate speaks for it
    fit = fit_kinematic(replace(dataset, intensity=np.where(gaps, np.nan, dataset.intensity)))
    assert fit.thickness_nm == pytest.approx(3.0, rel=1e-3)
    assert fit.scale == pytest.approx(1e6, rel=1e-4)
    np.testing.assert_allclose(fit.factors.amplitude, amplitude, rtol=2e-3)
    assert not len(fit.forbidden)


def test_a_background_is_recovered(single_scattering):
    dataset, amplitude = single_scattering
    fit = fit_kinematic(replace(dataset, intensity=dataset.intensity + 100 * dataset.diffracted), background=True)
    assert fit.thickness_nm == pytest.approx(3.0, rel=2e-3)
    np.testing.assert_allclose(fit.background[1:], 100, rtol=0.05)
    np.testing.assert_allclose(fit.factors.amplitude, amplitude, rtol=0.01)


def test_without_the_direct_beam_only_ratios_are_known(single_scattering):
    dataset, amplitude = single_scattering
    fit = fit_kinematic(replace(dataset, hkl=dataset.hkl[1:], intensity=dataset.intensity[:, 1:]))
    assert not fit.scale_measured
    np.testing.assert_allclose(fit.scale * fit.factors.amplitude**2, 1e6 * amplitude**2, rtol=4e-3)


def test_silicon_has_002_and_222_forbidden(silicon):
    fit = fit_kinematic(silicon)
    assert fit.thickness_nm == pytest.approx(4.0, rel=0.01)
    assert sorted(abs(fit.forbidden).tolist()) == [[0, 0, 2]] * 2 + [[2, 2, 2]] * 4


@pytest.mark.parametrize(("name", "thickness_nm"), [("si110", 1.0), ("oblique", 2.0), ("si110", 25.0)])
def test_the_thickness_is_found_without_fringes_and_under_strong_multiple_scattering(name, thickness_nm):
    dataset = simulate(load_model(name), tilts=300, thickness_nm=thickness_nm)
    assert fit_kinematic(dataset).thickness_nm == pytest.approx(thickness_nm, rel=0.02)


def test_a_few_counts_in_each_point_do_not_bias_the_thickness():
    dataset = simulate(load_model("si110"), tilts=200, thickness_nm=3, max_tilt_mrad=25, dose=1e3)
    assert (dataset.intensity == 0).mean() > 0.3
    assert fit_kinematic(dataset).thickness_nm == pytest.approx(3, rel=0.05)


def test_empty_discs_are_refused(silicon):
    with pytest.raises(InputError, match="no diffracted disc"):
        fit_kinematic(replace(silicon, intensity=silicon.intensity * ~silicon.diffracted))
