import numpy as np
import pytest
from scipy import ndimage

from rltphase.base.budget import Budget
from rltphase.phasing.fit import prediction
from rltphase.phasing.fit.instrument import Instrument
from rltphase.phasing.fit.model import Fit
from tests.phasing.samples import DISCS, FACTORS, THICKNESS_NM, dataset_of, fractions, pixel_tilts

TRUE = Fit(FACTORS, THICKNESS_NM, Instrument(scale=1.0), loss=0.0)


def test_the_figures_are_the_r_factor_and_the_mean_correlation():
    model, observed = fractions(), fractions(thickness_nm=17.0)
    observed[:30] = observed[:, 5] = np.nan
    data = dataset_of(observed)
    predicted = prediction.predict(data, TRUE)
    correlations = [np.corrcoef(model[30:, n], observed[30:, n])[0, 1] for n in range(len(DISCS)) if n != 5]
    r_factor = np.nansum(abs(model - observed)[:, 1:]) / np.nansum(observed[:, 1:])
    assert prediction.mean_disc_correlation(data, predicted) == pytest.approx(np.mean(correlations), abs=1e-3)
    assert prediction.r_factor(data, predicted) == pytest.approx(r_factor, 1e-3)


def test_patches_of_a_blurred_image_join_up_to_the_filtered_image(monkeypatch):
    monkeypatch.setattr(prediction, "CHUNK_SECONDS", 0.004)
    tilts = pixel_tilts(40, 0.5)
    images = ndimage.gaussian_filter(fractions(tilts).reshape(40, 40, -1), (2, 2, 0))
    predicted = prediction.predict(
        dataset_of(images.reshape(1600, -1), tilts=tilts), TRUE.with_instrument(blur_mrad=1.0)
    )
    np.testing.assert_allclose(predicted.reshape(images.shape)[6:-6, 6:-6], images[6:-6, 6:-6], atol=0.02)


def test_without_time_a_sample_is_computed_and_the_rest_filled_from_it(monkeypatch):
    monkeypatch.setattr(prediction, "CHUNK_SECONDS", 1e-4)
    data = dataset_of(fractions())
    predicted = prediction.predict(data, TRUE, Budget().within(0))
    assert 0 < np.isfinite(predicted).mean() < 0.5
    assert prediction.r_factor(data, predicted) < 1e-3
    assert np.isfinite(prediction.filled(data, predicted)).all()
