"""How far beyond the recorded discs the model's beams go."""

from dataclasses import replace

import numpy as np

from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.lattice import friedel_closure, locate
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.extrapolation import extrapolated
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import most_promising
from rltphase.phasing.fit.parameters import LEAST_REACH, beams_of, outermost_g

REACHES = (1.6, 2.2, 3.0, 4.0)
"""Each step doubles the beams, and costs about five times as much."""
FEW_BEAMS = 100
"""The last step is taken only from fewer than this. With more, true thin crystals mostly fit to 1.2 times the noise."""
LEAST_STEP = 1.1
"""A step that is cut down must still bring a fifth more beams, to be worth a new ranking."""
MOST_BEAMS = 220
"""Beyond this a step of the descent takes seconds."""


def reach_within(dataset: Dataset, most_beams: int = MOST_BEAMS, reach: float = REACHES[0]) -> float:
    """``reach``, cut down to about ``most_beams``."""
    return max(round(reach * min(most_beams / len(beams_of(dataset, reach)), 1) ** 0.5, 2), LEAST_REACH)


def next_reach(dataset: Dataset, reach: float, most_beams: int = MOST_BEAMS) -> float | None:
    """The step after ``reach``, cut down to ``most_beams``; None if that leaves little of it."""
    wanted = next((step for step in REACHES if step > reach), None)
    if wanted is None or (reach >= REACHES[-2] and len(beams_of(dataset, reach)) >= FEW_BEAMS):
        return None
    affordable = reach_within(dataset, most_beams, wanted)
    return affordable if affordable == wanted or reach == 1 or affordable > LEAST_STEP * reach else None


def best_shell(dataset: Dataset, fit: Fit, most: float) -> float:
    """The reach between that of ``fit`` and ``most`` with which it fits best as it stands."""
    radii = dataset.geometry.g_length(beams_of(dataset, most)) / outermost_g(dataset)
    reaches = [fit.reach, *np.unique(np.ceil(100 * radii[radii > fit.reach] + 1e-6) / 100).tolist()]
    return most_promising(dataset, [replace(fit, reach=reach) for reach in reaches], 1)[0].reach


def least_reach(dataset: Dataset) -> float:
    """The recorded beams alone; or their whole circle, if they and their mates leave a quarter of it out."""
    return 1.0 if len(beams_of(dataset, 1.0)) > 0.75 * len(beams_of(dataset, LEAST_REACH)) else LEAST_REACH


def goes_beyond(dataset: Dataset, factors: StructureFactors) -> bool:
    """Whether there are factors beyond the discs."""
    return bool(factors.u[locate(friedel_closure(dataset.hkl), factors.hkl) < 0].any())


def with_reach(dataset: Dataset, fit: Fit, reach: float) -> Fit:
    """``fit`` with other beams, and with a start for the factors beyond the discs if it has none."""
    fit = replace(fit, reach=reach, held_out=None)
    return fit if goes_beyond(dataset, fit.factors) else extrapolated(dataset, fit)
