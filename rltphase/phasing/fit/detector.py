"""From elastic intensities to residuals: halo, scales, background and outliers, with their derivatives."""

from dataclasses import dataclass, replace

import numpy as np

from rltphase.base.arrays import FloatArray, IntArray
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.instrument import Instrument
from rltphase.phasing.fit.observations import Observations, root

DETECTOR_FIELDS = ("scale", "disc_scale", "background", "halo")
"""The refined fields of the instrument that act after the crystal."""
SCALE_STEPS = 20
"""The most Gauss-Newton steps for the scales of tilts or discs. Three suffice unless outliers are weighed down."""
TILT_SCALE_TOLERANCE, DISC_SCALE_TOLERANCE = 1e-6, 1e-3
LEAST_SPOT_SHARE = 0.1
"""Of a disc's intensity, what is never put down to background. Else a disc that fits badly would cease to pull."""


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
        signal = self._gain * self._spots(elastic)
        unscaled = signal if instrument.background is None else signal + instrument.background
        tilt_scale = self._tilt_scales(rows, unscaled) if instrument.tilt_scale else np.ones((len(rows), 1))
        predicted = tilt_scale * unscaled
        value, slope = root(predicted, data.floor)
        weight = data.weight[rows]
        return Reading(elastic, signal, tilt_scale, predicted, weight * (value - data.target[rows]), weight * slope)

    def matched(self, elastic: FloatArray) -> Instrument:
        """The instrument with the scale and any background of each disc that suit ``elastic`` (tilts, discs) best.

        A descent would need dozens of propagations for these, since each scale is tied to its disc's amplitude.
        """
        data, instrument, rows = self.observations, self.instrument, np.arange(len(elastic))
        spots, seen, free = self._spots(elastic), data.weight > 0, instrument.background is not None
        even = _column_ratio(abs(data.intensity) * seen, spots * seen)
        # The first step is linearised at the data, and so needs no start.
        pivot, (value, slope) = data.intensity, root(data.intensity, data.floor)
        dose: FloatArray = np.ones(1)
        trust, gain = dose, 0 * dose
        for _ in range(SCALE_STEPS):
            wanted, weight = (pivot + (data.target - value) / slope) / dose, trust * (data.weight * slope * dose) ** 2
            mean_spots, mean_wanted = (free * _column_ratio(weight * table, weight) for table in (spots, wanted))
            centred, last = spots - mean_spots, gain
            gain = np.maximum(_column_ratio(weight * centred * wanted, weight * centred**2), LEAST_SPOT_SHARE * even)
            gain = np.where(gain > 0, gain, self._gain)
            background = mean_wanted - gain * mean_spots if free else None
            instrument = replace(instrument, disc_scale=gain / (instrument.scale or 1.0), background=background)
            if abs(last / gain - 1).max() < DISC_SCALE_TOLERANCE:
                break
            reading = Detector(data, instrument, self._log_distance).read(rows, elastic)
            pivot, dose, trust = reading.predicted, reading.tilt_scale + 1e-30, self.penalty(reading.residual)[1]
            value, slope = root(pivot, data.floor)
        return instrument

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

    def _spots(self, elastic: FloatArray) -> FloatArray:
        halo = self.instrument.halo
        return elastic if halo is None else elastic + halo[0] * (elastic @ self._fading)

    def _tilt_scales(self, rows: IntArray, unscaled: FloatArray) -> FloatArray:
        data = self.observations
        weight, target = data.weight[rows], data.target[rows]
        scale = _row_ratio(weight * abs(data.intensity[rows]), weight * abs(unscaled))
        for _ in range(SCALE_STEPS):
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


def _column_ratio(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    """(discs,): the same for the columns."""
    return _row_ratio(numerator.T, denominator.T)[:, 0]
