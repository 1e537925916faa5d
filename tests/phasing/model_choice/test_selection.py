import numpy as np
import pytest

from rltphase.base.budget import Budget
from rltphase.crystal.lattice import ZoneLattice
from rltphase.data.dataset import Dataset
from rltphase.phasing.estimate.initial_effects import normalised
from rltphase.phasing.fit.cross_validation import CrossValidation
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.observations import ROUGH_FIT
from rltphase.phasing.fit.sampling import trial_tilts
from rltphase.phasing.fit.settings import RefineSettings
from rltphase.phasing.model_choice.selection import ModelChoice
from rltphase.slab.bloch import bloch_intensities
from tests.phasing.samples import (
    DISCS,
    FACTORS,
    GEOMETRY,
    STRUCTURE,
    THICKNESS_NM,
    TILTS,
    absorbing,
    dataset_of,
    fractions,
    r_complex,
)

CLOSED = RefineSettings(beam_reach=1)


def test_a_bend_that_leaves_a_fit_rough_is_told_from_a_blur():
    bent = np.mean([fractions(TILTS + x * np.array([16, 0]), 25) for x in np.linspace(-1, 1, 13)[1::2]], axis=0)
    validation = CrossValidation(dataset_of(bent, 1e5), None, Budget())
    flat = validation.refine(Fit(FACTORS, 25))
    assert validation.unexplained(flat) > ROUGH_FIT
    fit = ModelChoice(validation, CLOSED).with_effects(flat)
    assert "blur" not in fit.effects
    assert abs(fit.instrument.bend_mrad) == pytest.approx([16, 0], abs=0.5)
    assert r_complex(fit) < 0.02


def test_normalised_data_keep_their_tilt_scales_beside_larger_errors():
    intensity = fractions(factors=absorbing(0.1))
    intensity *= np.random.default_rng(0).uniform(0.92, 1.08, intensity.shape) ** (np.arange(len(DISCS)) > 0)
    validation = CrossValidation(dataset_of(intensity / intensity.sum(axis=1, keepdims=True)), None, Budget())
    start = validation.refine(Fit(FACTORS, THICKNESS_NM).with_instrument(absorption=0.05))
    fit = ModelChoice(validation, CLOSED).with_effects(start)
    assert fit.instrument.tilt_scale
    assert fit.instrument.absorption == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize("scaled", [True, False])
def test_an_unmeasured_point_does_not_hide_whether_tilts_were_normalised(scaled):
    intensity = fractions(factors=absorbing(0.1))
    intensity /= intensity.sum(axis=1, keepdims=True) if scaled else 1
    intensity[3, 2] = np.nan
    assert normalised(dataset_of(intensity)) == scaled


def test_beams_that_doubled_the_loss_are_not_tried_again():
    beams = ZoneLattice.of_zone(GEOMETRY).within(0.95)
    crystal = STRUCTURE.factors(ZoneLattice.of_zone(GEOMETRY).within(2.0)[1:])
    data = dataset_of(bloch_intensities(GEOMETRY, crystal, beams, TILTS, 40)[:, : len(DISCS)] + 0.003)
    validation = CrossValidation(data, None, Budget())
    choice, fit = ModelChoice(validation, RefineSettings()), validation.refine(Fit(crystal, 40, reach=1.6))
    assert choice.other_beams(fit) is None
    assert choice.gains.pop("beam_reach 2.2") < -1
    assert choice.other_beams(choice.with_effects(fit)) is None
    assert "beam_reach 2.2" not in choice.gains


@pytest.mark.parametrize(("discs", "tilts"), [(9, 150), (41, 97), (121, 121), (301, 150)])
def test_many_discs_get_as_many_trial_tilts(discs, tilts):
    hkl = ZoneLattice.of_zone(GEOMETRY).within(3.0)[:discs]
    assert trial_tilts(Dataset(GEOMETRY, hkl, TILTS, np.ones((len(TILTS), discs)))) == tilts
