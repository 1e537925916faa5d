"""Step 1: thickness, amplitudes and forbidden reflections from the single-scattering curve |U|² T² sinc²(Tξ/2)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from rltphase.base.arrays import BoolArray, FloatArray, IntArray
from rltphase.base.errors import InputError
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.geometry import Geometry
from rltphase.crystal.lattice import friedel_closure, locate
from rltphase.data.dataset import Dataset

THICKNESS_RANGE_NM = (0.2, 500.0)
MAX_TILTS = 4000
"""Two numbers for each disc gain nothing from more."""
SEARCH_SHAPE = (1500, 60)
"""The tilts and the strongest discs that the thickness search reads."""
THIN_MISFIT = 0.2
"""If the curves leave less than this share of a flat line's misfit, their whole shape gives the thickness."""
THIN_LIMIT_NM = 20.0
"""How far that is tried. Beyond it the fringes are many, and enough."""
FRINGE_WINDOW = (0.85, 2.5)
"""Where fringes are sought, relative to the envelope's thickness. Multiple scattering only broadens the envelope."""
FRINGE_SIGNIFICANCE = 5.0
"""Standard deviations by which a fringe frequency must stand out."""
FEW_FRINGES, SPARSE_COUNTS = 0.15, 0.2
"""Shares of the points: those beyond a curve's first zero, and those without a count."""
FORBIDDEN_MATCH = 0.5
"""Below this correlation the kinematic curve explains less than a quarter of a disc's variance."""
TYPICAL_STRONGEST_U = 0.03
"""In 1/Å² (4.5 V). It sets the scale when there is no direct beam to measure it."""


@dataclass(frozen=True, eq=False)
class KinematicFit:
    """What single scattering explains.

    factors : amplitudes with phase 0, on the diffracted discs in order and then their missing Friedel mates.
    scale : the incident intensity in the data's unit.
    scale_measured : True if the discs, 000 among them, were summed for ``scale``; False if it is only a guess.
    match : (n,) on ``factors.hkl``: the correlation between the discs and their kinematic curve.
    measured : (n,) on ``factors.hkl``: False, with amplitude and match 0, if neither mate has a measured point.
    background : (discs,) a constant under each disc, in the data's unit; zero unless it was fitted.
    """

    thickness_nm: float
    factors: StructureFactors
    scale: float
    scale_measured: bool
    match: FloatArray
    measured: BoolArray
    background: FloatArray

    def strength(self, geometry: Geometry) -> float:
        """T‖U‖: the scattering series goes in its powers, so below 1 the sample is thin."""
        return geometry.path_length(self.thickness_nm) * float(np.linalg.norm(self.factors.u))

    @property
    def forbidden(self) -> IntArray:
        """(n, 3): the reflections whose discs show no single scattering. In a thick sample that is many."""
        return self.factors.hkl[self.measured & (self.match < FORBIDDEN_MATCH)]


def kinematic_curves(geometry: Geometry, hkl: IntArray, tilt_mrad: FloatArray, thickness_nm: float) -> FloatArray:
    """(tilts, reflections): T² sinc²(Tξ/2) in Å⁴, the intensity for |U| = 1."""
    length = geometry.path_length(thickness_nm)
    return (length * np.sinc(length * geometry.excitation_errors(hkl, tilt_mrad) / (2 * np.pi))) ** 2


def fit_kinematic(dataset: Dataset, *, thickness_nm: float | None = None, background: bool = False) -> KinematicFit:
    """Search for the thickness unless it is given, then regress each disc on its curve.

    background : also fit a constant under each disc.
    """
    dataset = dataset.select_tilts(_sample(np.flatnonzero(dataset.measured.any(axis=1)), MAX_TILTS))
    hkl, observed = dataset.hkl[dataset.diffracted], dataset.intensity[:, dataset.diffracted].astype(float)
    if not (observed > 0).any():
        raise InputError("no diffracted disc holds a positive intensity")
    if thickness_nm is None:
        thickness_nm = _search_thickness(dataset, hkl, observed)
    curves = kinematic_curves(dataset.geometry, hkl, dataset.tilt_mrad, thickness_nm)
    seen = ~np.isnan(observed)
    offsets = np.zeros(len(dataset.hkl))
    if background:
        offsets[dataset.diffracted] = _intercepts(curves, observed, seen)
    signal = np.where(seen, observed - offsets[dataset.diffracted], 0)

    # Weights of 1/curve, as for counts, make the slope a ratio of sums; Friedel mates share it.
    closure = friedel_closure(hkl)
    power = np.maximum(_ratio(*(_with_mates(hkl, closure, table.sum(axis=0)) for table in (signal, curves * seen))), 0)
    match = (_standardized(curves, seen) * _standardized(observed, seen)).sum(axis=0)
    discs = _with_mates(hkl, closure, 1.0 * seen.any(axis=0))
    match = _ratio(_with_mates(hkl, closure, match), discs)
    scale, scale_measured = _incident_intensity(dataset, signal, curves * power[: len(hkl)], power)
    factors = StructureFactors(closure, np.sqrt(power / scale).astype(complex))
    return KinematicFit(thickness_nm, factors, scale, scale_measured, match, discs > 0, offsets)


def _search_thickness(dataset: Dataset, hkl: IntArray, observed: FloatArray) -> float:
    rows = _sample(np.arange(len(observed)), SEARCH_SHAPE[0])
    discs = np.argsort(-np.nansum(observed, axis=0), kind="stable")[: SEARCH_SHAPE[1]]
    discs = discs[(observed[:, discs] > 0).any(axis=0)]
    observed = observed[np.ix_(rows, discs)]
    seen = ~np.isnan(observed)
    errors = dataset.geometry.excitation_errors(hkl[discs], dataset.tilt_mrad[rows])
    phase_per_nm = (dataset.geometry.path_length(1.0) * errors).astype(np.float32)
    # Where a curve touches zero between its fringes, the disc's lowest values are its background.
    floor = np.sort(observed, axis=0)[seen.sum(axis=0) // 50, np.arange(len(discs))]
    backgrounds = (0, np.nanmin(floor), floor)
    amplitudes = [np.sqrt(np.fmax(observed - level, 0)).astype(np.float32) for level in backgrounds]
    misfit, thickness = min(_fit_whole_curves(phase_per_nm, amplitude, seen) for amplitude in amplitudes)
    if misfit < THIN_MISFIT:
        return thickness
    thickness = _fit_fringes(phase_per_nm, amplitudes[-1], seen)
    few_fringes = (abs(phase_per_nm) * thickness > 2 * np.pi).mean() < FEW_FRINGES
    sparse = (observed[seen] <= 0).mean() > SPARSE_COUNTS
    return _fit_counts(phase_per_nm, np.nan_to_num(observed), seen, thickness) if few_fringes and sparse else thickness


def _fit_whole_curves(phase_per_nm: FloatArray, amplitude: FloatArray, seen: BoolArray) -> tuple[float, float]:
    """A typical disc's misfit to √I |ξ| ∝ |sin(Tξ/2)|, over its misfit to a flat curve, and the thickness.

    The factor |ξ| favours points far from the Bragg line, where single scattering holds best. The geometric mean
    over discs gives each the weight that its own misfit warrants, so forbidden ones count for little.
    """
    tails: FloatArray = amplitude * abs(phase_per_nm)
    tails = _ratio(tails, np.linalg.norm(tails, axis=0))

    def likelihood(thickness: float) -> float:
        curves = abs(np.sin(phase_per_nm * np.float32(thickness / 2))) * seen
        return _likelihood(curves, tails)

    grid = np.geomspace(THICKNESS_RANGE_NM[0], THIN_LIMIT_NM, 100)
    thickness = _polished(likelihood, grid, int(np.argmax([likelihood(t) for t in grid])))
    return float(np.exp(likelihood(grid[0] / 100) - likelihood(thickness))), thickness


def _fit_fringes(phase_per_nm: FloatArray, amplitude: FloatArray, seen: BoolArray) -> float:
    """The envelope of the curves gives a rough value. Their fringes, which multiple scattering hardly moves, fix it."""
    envelope, fringes = _standardized(amplitude, seen), _standardized(amplitude * abs(phase_per_nm), seen)
    contrast = _contrast(amplitude, seen)

    def envelope_match(thickness: float) -> float:
        curves = abs(np.sinc(phase_per_nm * np.float32(thickness / (2 * np.pi))))
        correlation = np.maximum((_standardized(curves, seen) * envelope).sum(axis=0), 0)
        # A background lowers a disc's contrast but cannot raise it, or the flat top of any curve would fit.
        slope = np.minimum(correlation, _ratio(_contrast(curves, seen), contrast))
        return float((slope * (2 * correlation - slope)).mean())

    def fringe_match(thickness: float) -> float:
        curves = -np.cos(phase_per_nm * np.float32(thickness))
        return float((_standardized(curves, seen) * fringes).sum(axis=0).mean())

    coarse = np.geomspace(*THICKNESS_RANGE_NM, 80)
    rough = _polished(envelope_match, coarse, int(np.argmax([envelope_match(t) for t in coarse])))
    low, high = (rough * factor for factor in FRINGE_WINDOW)
    steps = (high - low) * np.percentile(abs(phase_per_nm), 90)  # one radian at a time
    fine = np.linspace(low / 2, high, int(np.clip(steps, 40, 600)))  # from below the window, to see a peak's flank
    scores = np.array([fringe_match(t) for t in fine])
    best = int(np.where(fine >= low, scores, -np.inf).argmax())
    prominence = scores[best] - max(scores[:best].min(), scores[best:].min(), 0)
    is_peak = scores[best] > scores[best - 1] and prominence * np.sqrt(seen.sum()) > FRINGE_SIGNIFICANCE
    return _polished(fringe_match, fine, best) if is_peak else rough


def _fit_counts(phase_per_nm: FloatArray, counts: FloatArray, seen: BoolArray, rough: float) -> float:
    """The root of a few counts is biased low, which narrows the curves. Their plain regression is not."""
    counts = _ratio(counts, np.linalg.norm(counts, axis=0))

    def likelihood(thickness: float) -> float:
        curves = np.sinc(phase_per_nm * np.float32(thickness / (2 * np.pi))) ** 2 * seen
        return _likelihood(curves, counts)

    grid = rough * np.geomspace(0.5, 1.5, 12)
    return _polished(likelihood, grid, int(np.argmax([likelihood(t) for t in grid])))


def _likelihood(curves: FloatArray, discs: FloatArray) -> float:
    """Minus the mean log of what proportional curves leave of discs (tilts, discs) of unit length."""
    cosine = _ratio((curves * discs).sum(axis=0), np.linalg.norm(curves, axis=0))
    return -float(np.log(1 + 1e-5 - cosine**2).mean())


def _polished(score: Callable[[float], float], grid: FloatArray, best: int) -> float:
    """The maximum between the neighbours of a grid point."""
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(minimize_scalar(lambda t: -score(t), bounds=bounds, options={"xatol": 1e-4 * grid[best]}).x)


def _incident_intensity(
    dataset: Dataset, signal: FloatArray, fitted: FloatArray, power: FloatArray
) -> tuple[float, bool]:
    """Elastic scattering keeps the sum over all beams, so with 000 the discs add up to the scale."""
    seen = dataset.measured[:, dataset.diffracted]
    scattered = np.where(seen, signal, fitted).sum(axis=1)
    totals = dataset.intensity[:, ~dataset.diffracted].ravel()
    if (totals > 0).any() and (scale := np.nanmedian(totals + scattered)) > 0:
        return float(scale), True
    return float(max(power.max() / TYPICAL_STRONGEST_U**2, scattered.max(), np.finfo(float).tiny)), False


def _intercepts(curves: FloatArray, observed: FloatArray, seen: BoolArray) -> FloatArray:
    """(discs,): each regression line's value at zero, read mostly from where the curve is low."""
    weights = seen / (curves / curves.mean(axis=0) + 0.1) ** 2
    weights = _ratio(weights, weights.sum(axis=0))
    observed = np.where(seen, observed, 0)
    mean_curve, mean_observed = (weights * curves).sum(axis=0), (weights * observed).sum(axis=0)
    centred = curves - mean_curve
    slope = _ratio((weights * centred * observed).sum(axis=0), (weights * centred**2).sum(axis=0))
    return mean_observed - np.maximum(slope, 0) * mean_curve


def _standardized(table: FloatArray, seen: BoolArray) -> FloatArray:
    """Columns of zero mean and unit length over the measured points, so that their dot products are correlations."""
    table = np.where(seen, table, 0)
    centred = (table - table.sum(axis=0) / np.maximum(seen.sum(axis=0), 1).astype(table.dtype)) * seen
    length = np.linalg.norm(centred, axis=0)
    return centred / np.where(length > 0, length, 1)


def _contrast(table: FloatArray, seen: BoolArray) -> FloatArray:
    """(discs,): the standard deviation of the measured points over their mean."""
    table = np.where(seen, table, 0)
    return np.sqrt((_ratio(seen.sum(axis=0) * (table**2).sum(axis=0), table.sum(axis=0) ** 2) - 1).clip(0))


def _with_mates(hkl: IntArray, closure: IntArray, values: FloatArray) -> FloatArray:
    """On ``closure``: a disc's value plus its Friedel mate's, either of which may be unrecorded."""
    padded = np.append(values, 0)
    return padded[locate(hkl, closure)] + padded[locate(hkl, -closure)]


def _ratio(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator > 0)


def _sample(rows: IntArray, count: int) -> IntArray:
    """At most ``count`` rows. A stride could fall in step with the scan lines; a fixed random choice cannot."""
    return rows if len(rows) <= count else np.sort(np.random.default_rng(0).choice(rows, count, replace=False))
