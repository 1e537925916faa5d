"""How large each unknown can plausibly be. It limits steps, and restrains the factors that no disc records."""

from dataclasses import dataclass

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.crystal.lattice import friedel_closure, locate
from rltphase.phasing.fit.objective import Objective
from rltphase.phasing.fit.observations import ROUGH_LOSS, Observations

ATOM_WIDTH = 0.6
"""In 1/Å: where the scattering factor of a typical atom has fallen to half."""
ABSORPTIVE_SHARE = 0.1
"""U′ is about a tenth of U."""
CORRELATED_POINTS = 10
"""Priors are weighed as if a rough model's errors, unlike the noise, came in runs of this many points."""


@dataclass(frozen=True, eq=False)
class Priors:
    """Arrays are (unknowns,).

    size : a large change of each unknown.
    centre, precision : of a Gaussian prior; the precision is zero where there is none.
    """

    size: FloatArray
    centre: FloatArray
    precision: FloatArray

    @classmethod
    def of(cls, objective: Objective) -> "Priors":
        dataset, parameters = objective.dataset, objective.parameters
        fit, discs = objective.fit(objective.start), friedel_closure(dataset.hkl)
        g, amplitude = dataset.geometry.g_length(discs), abs(fit.factors.at(discs))
        # At 1/T a reflection has turned dynamical; a start of all zeros must still be able to move.
        typical = max(_rms(amplitude), 0.01 / dataset.geometry.path_length(fit.thickness_nm))
        own = parameters.basis.hkl[parameters.basis.owner]
        beyond = locate(discs, own) < 0
        level = max(_rms(amplitude / atomic_fall_off(g)), typical)  # Wilson's statistics
        spread = np.where(beyond, level * atomic_fall_off(dataset.geometry.g_length(own)), typical)
        tilt = max(float(abs(dataset.tilt_mrad).max()), 1.0)
        data = objective.observations
        sizes = {
            "u": 2 * spread,
            "u_absorptive": 2 * ABSORPTIVE_SHARE * spread,
            "thickness": 0.2,
            "surface": 0.1,
            "scale": 1.0,
            "disc_scale": 1.0,
            "thickness_spread": 1.0,
            "blur_mrad": 0.3,
            "background": abs(data.intensity).mean(axis=0) + data.floor,
            "halo": np.array([0.05, 1.0]),
            "absorption": 0.5,
            "bend_mrad": 0.01 * tilt,
            "tilt_correction": 0.03 * np.array([1, 1, tilt] * 2),
        }
        size, centre, precision = np.zeros((3, len(objective.start)))
        for name, block in parameters.blocks.items():
            size[block] = sizes[name]
            if name == "u":
                centre[block], precision[block] = objective.start[block] * ~beyond, beyond / spread**2
            elif name == "u_absorptive":
                centre[block], precision[block] = objective.start[block], (ABSORPTIVE_SHARE * spread) ** -2
        return cls(size, centre, precision)

    def stiffness(self, data: Observations, loss: float) -> FloatArray:
        """(unknowns,): the weight of each squared departure from the prior, beside a mean squared residual ``loss``."""
        rough = max(loss - data.noise - ROUGH_LOSS, 0.0)
        return self.precision * (loss + (CORRELATED_POINTS - 1) * rough) / data.count


def atomic_fall_off(g: FloatArray) -> FloatArray:
    """The scattering factor of a typical atom at ``g`` in 1/Å, over that at zero."""
    return 1 / (1 + (g / ATOM_WIDTH) ** 2)


def _rms(values: FloatArray) -> float:
    return float(np.sqrt(np.mean(values**2)))
