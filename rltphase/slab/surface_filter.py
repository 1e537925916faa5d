"""Weights that turn waves at equal steps into their mean over one step, centred on any depth.

The weights are a quintic B-spline, so the result is smooth in the depth. The spline blurs like six such means, and a
short filter undoes five of them.
"""

import numpy as np
from numpy.polynomial import polynomial

from rltphase.base.arrays import FloatArray

TAPS = 14
LEAD = 6
"""The steps by which the first tap precedes the step in which the depth lies."""

BAND = 2.3
"""In radians a step. Up to here the response is right within 6 %; wider bands cost accuracy for the strong beams."""

ENTRANCE = {-2: -17 / 5760, -1: 291 / 5760, 0: -291 / 5760, 1: 17 / 5760}
"""The share of each slice's scattering that makes the mean at the entrance the incident wave (Gregory's correction)."""


def _spline() -> FloatArray:
    """c in the weight Σ c[j] max(u + TAPS/2 − j, 0)⁵ at a distance of u steps."""
    # The filter is a polynomial in s = sin²(ω/2) that approaches 1/sinc⁵: three Taylor terms, and two that are fitted.
    half = np.linspace(0.01, BAND, 40) / 2
    s, wanted, taylor = np.sin(half) ** 2, (half / np.sin(half)) ** 5, [1, 5 / 6, 47 / 72]
    design = np.column_stack([s**3, s**4]) / wanted[:, None]
    fitted = np.linalg.lstsq(design, 1 - polynomial.polyval(s, taylor) / wanted)[0]
    weights = np.array([fitted[1]])
    for coefficient in (fitted[0], *taylor[::-1]):
        weights = np.convolve(weights, [-0.25, 0.5, -0.25])
        weights[len(weights) // 2] += coefficient
    return np.convolve(weights, polynomial.polypow([1, -1], 6)) / 120


_SPLINE = _spline()


def tap_weights(fraction: FloatArray, derivative: bool = False) -> FloatArray:
    """(depths, TAPS), or their derivative, for depths that lie ``fraction`` (depths,) of a step past a node."""
    past = np.maximum(fraction[:, None, None] + (LEAD + TAPS // 2 - np.arange(TAPS))[:, None] - np.arange(TAPS + 1), 0)
    return ((5 * past**4 if derivative else past**5) @ _SPLINE).astype(np.float32)
