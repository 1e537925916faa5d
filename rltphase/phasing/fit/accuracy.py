"""How closely to propagate: no closer than the residuals can show, since a coarse tolerance is several times faster."""

import math
from functools import lru_cache

import numpy as np

from rltphase.crystal.geometry import Geometry
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.detector import Detector, log_distances
from rltphase.phasing.fit.model import Fit, LaueZones
from rltphase.phasing.fit.observations import Observations
from rltphase.phasing.fit.parameters import beams_of
from rltphase.slab.propagator import Propagator

COARSEST, FINEST = 3e-2, 1e-4
TOLERANCES = (COARSEST, 5e-3, 1e-3)
"""As fractions of the incident beam. With few distinct ones, fits that are compared were mostly refined alike."""
PROBED_TILTS = 6


def accuracy_for(dataset: Dataset, fit: Fit, share: float = 0.02) -> float:
    """The loosest tolerance whose errors, measured at a few tilts, would add under this ``share`` to the fit's loss."""
    if math.isnan(fit.loss):
        return COARSEST
    lit = np.flatnonzero((np.nan_to_num(dataset.intensity) != 0).any(axis=1))
    few = dataset.select_tilts(lit[:: max(1, len(lit) // PROBED_TILTS)])
    data = Observations.of(few)
    detector, part = Detector(data, fit.instrument, log_distances(few)), fit.instrument.unbent()

    def residuals(tolerance: float) -> np.ndarray:
        propagator = propagator_of(few, fit.reach, tolerance, fit.laue)
        elastic = propagator.intensities(
            propagator.potential(fit.from_surface(few.geometry)), few.tilt_mrad, fit.thickness_nm * part.ratios
        ).mean(axis=0)
        return detector.read(np.arange(len(elastic)), elastic).residual

    exact, allowed = residuals(FINEST), share * fit.loss * data.count
    return next((each for each in TOLERANCES if ((residuals(each) - exact) ** 2).sum() < allowed), FINEST)


def propagator_of(dataset: Dataset, reach: float, accuracy: float, laue: LaueZones | None = None) -> Propagator:
    """The propagator for a model's beams. The last few are remembered, since a search asks for them again and again."""
    beams, zones = beams_of(dataset, reach, laue), laue.count if laue else 0
    return _propagator(dataset.geometry, beams.tobytes(), dataset.hkl.tobytes(), accuracy, zones)


@lru_cache(16)
def _propagator(geometry: Geometry, beams: bytes, recorded: bytes, accuracy: float, zones: int) -> Propagator:
    beam_hkl, recorded_hkl = (np.frombuffer(hkl, np.int64).reshape(-1, 3) for hkl in (beams, recorded))
    return Propagator(geometry, beam_hkl, recorded_hkl, accuracy, zones)
