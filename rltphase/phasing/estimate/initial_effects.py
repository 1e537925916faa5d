"""Effects so large that no crystal fits without them. They show in the data before any phase is known."""

import logging
from dataclasses import replace

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.accuracy import COARSEST
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import Objective
from rltphase.phasing.fit.parameters import LEAST_REACH, beams_of
from rltphase.phasing.fit.sampling import shuffled_tilts
from rltphase.phasing.fit.settings import RefineSettings

logger = logging.getLogger(__name__)

STRETCHED_SPREAD = 0.1
"""Discs whose maxima agree to within this share were stretched one by one; a crystal's differ tenfold."""
DARK_QUANTILE = 0.05
TAIL_QUANTILE = 0.3
"""The darkest parts of a disc must outshine this quantile of a rough model, whose fringes are too deep."""
BACKGROUND_SHARE = 0.03
"""A background is assumed if the darkest parts of the diffracted discs hold this share of their intensity."""
UNEVEN_DOSE = 0.15
"""The typical departure of the total at a tilt from the median, beyond what absorption and lost beams explain."""
NORMALISED = 1e-3
"""Totals that agree this closely at all tilts were made to."""
TILTS_LOOKED_AT = 200


def with_initial_effects(dataset: Dataset, fit: Fit, settings: RefineSettings) -> Fit:
    """``fit`` with the effects that a search for phases should model from the outset. Clean data get none."""
    chosen = settings.chosen_effects
    part = dataset.select_tilts(shuffled_tilts(dataset, 0)[:TILTS_LOOKED_AT])
    observed = np.ma.masked_invalid(part.intensity)
    plain = Objective(part, Fit(fit.factors, fit.thickness_nm, reach=fit.reach), accuracy=COARSEST)
    model = np.ma.array(plain.read(plain.start).predicted, mask=observed.mask)
    if stretched(dataset) if chosen is None else "disc_scale" in chosen:
        ratio = (abs(observed).mean(axis=0) / model.mean(axis=0)).filled(1.0).clip(1e-4, 1e4)
        fit, model = fit.with_instrument(scale=plain.fit(plain.start).instrument.scale, disc_scale=ratio), ratio * model
    # A thin crystal's own rocking curves never fall to zero, and neither does 000.
    glow = (_quantiles(observed, DARK_QUANTILE) - _quantiles(model, TAIL_QUANTILE)).clip(0) * part.diffracted
    lit = observed.mean(axis=0).filled(0)[part.diffracted].sum()
    if glow.sum() > BACKGROUND_SHARE * lit if chosen is None else "background" in chosen:
        fit = fit.with_instrument(background=np.where(part.diffracted, glow, glow.max()))
    if _uneven(part) and not stretched(dataset) if chosen is None else "tilt_scale" in chosen:
        fit = fit.with_instrument(tilt_scale=True)
    return fit


def stretched(dataset: Dataset) -> bool:
    """Whether each disc was scaled to a common maximum, so that the data hold no kinematic amplitudes."""
    peaks = np.fmax.reduce(dataset.intensity, axis=0)
    low, high = np.quantile(peaks[np.isfinite(peaks)], [0.1, 0.9])
    return bool(low > (1 - STRETCHED_SPREAD) * high)


def normalised(dataset: Dataset) -> bool:
    """Whether each tilt was scaled to a common total, so that what the discs lose does not show."""
    total = dataset.intensity[dataset.measured.all(axis=1)].sum(axis=1)
    return bool(len(total) > 1 and np.ptp(total) < NORMALISED * total.mean())


def in_one_unit(dataset: Dataset) -> Dataset:
    """Where the discs share one maximum, scale any far brighter disc down to it, or it alone would be fitted."""
    peaks = np.nan_to_num(np.fmax.reduce(dataset.intensity, axis=0))
    common = np.median(peaks)
    if not (stretched(dataset) and (bright := peaks > 2 * common).any()):
        return dataset
    logger.info("Discs scaled down to the maximum that the others share: %d", bright.sum())
    factor = common / np.where(bright, peaks, common)
    sigma = None if dataset.sigma is None else dataset.sigma * factor
    return replace(dataset, intensity=dataset.intensity * factor, sigma=sigma)


def is_complete(dataset: Dataset) -> bool:
    """Whether the discs fill most of their circle. People often keep only a half or a quadrant."""
    return len(dataset.hkl) > 0.7 * len(beams_of(dataset, LEAST_REACH))


def _quantiles(discs: np.ma.MaskedArray, share: float) -> FloatArray:
    return np.array([np.quantile(disc.compressed(), share) if disc.count() else 0.0 for disc in discs.T])


def _uneven(dataset: Dataset) -> bool:
    """A tilt's total is its dose, if 000 and the discs all round it are recorded."""
    if dataset.diffracted.all() or not dataset.measured.all() or not is_complete(dataset):
        return False
    total = dataset.intensity.sum(axis=1)
    return bool(np.median(abs(total - np.median(total))) > UNEVEN_DOSE * np.median(total))
