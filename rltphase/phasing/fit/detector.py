"""From elastic intensities to residuals: halo, scales, background and outliers, with their derivatives."""

from dataclasses import dataclass

import numpy as np

from rltphase.base.arrays import FloatArray, IntArray
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.instrument import Instrument
from rltphase.phasing.fit.observations import Observations, root

DETECTOR_FIELDS = ("scale", "disc_scale", "background", "halo")
"""The refined fields of the instrument that act after the crystal."""
TILT_SCALE_STEPS = 20
"""The most Gauss-Newton steps for each tilt's scale. Three suffice unless outliers are weighed down."""
TILT_SCALE_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Reading:
    """The detector's view of some tilts. Arrays are (rows, discs), and ``tilt_scale`` is (rows, 1).

    slope : d residual / d predicted.
    """

    elastic: FloatArray
    signal: FloatArray
    tilt_scale: FloatArray
    predicted: FloatArray
    residual: FloatArray
    slope: FloatArray


class Detector:
    """predicted = tilt scale × (scale × disc scale × (elastic + halo) + background)."""

    def __init__(self, observations: Observations, instrument: Instrument, log_distance: FloatArray) -> None:
        self.observations = observations
        self.instrument = instrument
        self._gain = (instrument.scale or 1.0) * (1.0 if instrument.disc_scale is None else instrument.disc_scale)
        self._log_distance = log_distance
        if instrument.halo is not None:
            self._fading = np.exp(-instrument.halo[1] * log_distance)
            np.fill_diagonal(self._fading, 0)

    def read(self, rows: IntArray, elastic: FloatArray) -> Reading:
        """Compare ``elastic`` (rows, discs), as fractions of the incident beam, with the data at these tilts."""
        data, instrument = self.observations, self.instrument
        spots = elastic if instrument.halo is None else elastic + instrument.halo[0] * (elastic @ self._fading)
        signal = self._gain * spots
        unscaled = signal if instrument.background is None else signal + instrument.background
        tilt_scale = self._tilt_scales(rows, unscaled) if instrument.tilt_scale else np.ones((len(rows), 1))
        predicted = tilt_scale * unscaled
        value, slope = root(predicted, data.floor)
        weight = data.weight[rows]
        return Reading(elastic, signal, tilt_scale, predicted, weight * (value - data.target[rows]), weight * slope)

    def penalty(self, residual: FloatArray) -> tuple[FloatArray, FloatArray]:
        return pseudo_huber(residual, self.instrument.outliers)

    def pull_back(self, reading: Reading, d_residual: FloatArray) -> tuple[FloatArray, dict[str, FloatArray]]:
        """The derivative in the elastic intensities, and for each row those in the instrument's fields.

        Scales are differentiated in their logarithm. Tilt scales follow the other parameters, so the part of
        ``d_residual`` that they absorb is removed first.
        """
        instrument = self.instrument
        if instrument.tilt_scale:
            along = reading.slope * reading.predicted
            weighted = along * self.penalty(reading.residual)[1]
            d_residual = d_residual - weighted * _row_ratio(d_residual * along, weighted * along)
        d_unscaled = d_residual * reading.slope * reading.tilt_scale
        d_log_gain = d_unscaled * reading.signal
        d_spots = d_unscaled * self._gain
        by_field = {"scale": d_log_gain.sum(axis=1, keepdims=True), "disc_scale": d_log_gain, "background": d_unscaled}
        if instrument.halo is None:
            return d_spots, by_field
        spread = d_spots @ self._fading
        by_power = -instrument.halo[0] * d_spots @ (self._fading * self._log_distance)
        by_field["halo"] = np.column_stack([(part * reading.elastic).sum(axis=1) for part in (spread, by_power)])
        return d_spots + instrument.halo[0] * spread, by_field

    def _tilt_scales(self, rows: IntArray, unscaled: FloatArray) -> FloatArray:
        data = self.observations
        weight, target = data.weight[rows], data.target[rows]
        scale = _row_ratio(weight * abs(data.intensity[rows]), weight * abs(unscaled))
        for _ in range(TILT_SCALE_STEPS):
            value, slope = root(scale * unscaled, data.floor)
            residual, along = weight * (value - target), weight * slope * scale * unscaled
            weighted = along * self.penalty(residual)[1]
            step = _row_ratio(weighted * residual, weighted * along).clip(-2, 1)
            scale = scale * (1 - step / 2) ** 2  # linear in the root of the scale, as the residuals nearly are
            if abs(step).max() < TILT_SCALE_TOLERANCE:
                break
        return scale


def pseudo_huber(residual: FloatArray, threshold: float | None) -> tuple[FloatArray, FloatArray]:
    """Each residual's square, which grows only linearly beyond ``threshold``, and w in its derivative 2 w r."""
    if threshold is None:
        return residual**2, np.ones_like(residual)
    stretch = np.sqrt(1 + (residual / threshold) ** 2)
    return 2 * threshold**2 * (stretch - 1), 1 / stretch


def log_distances(dataset: Dataset) -> FloatArray:
    """(discs, discs): ln(distance between two spots / least such distance), and zero on the diagonal."""
    g = dataset.geometry.g(dataset.hkl)
    distance = np.linalg.norm(g[:, None] - g[None], axis=-1)
    least = distance[distance > 0].min()
    return np.log(np.maximum(distance, least) / least)


def _row_ratio(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    """(rows, 1): the ratio of the rows' sums; zero for a tilt with no measurement."""
    return numerator.sum(axis=1, keepdims=True) / (denominator.sum(axis=1, keepdims=True) + 1e-300)
