"""Starting values for the factors beyond the discs.

They enter the intensities mostly in pairs, so zero is a saddle point and they have false minima of their own. The
lightest set of point atoms that gives the known factors also gives the others, well enough to descend from.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from rltphase.crystal.lattice import friedel_closure, locate
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.parameters import free_reflections
from rltphase.phasing.fit.priors import atomic_fall_off
from rltphase.phasing.fit.triplets import ZoneGrid

POINTS_PER_PERIOD = 6
LIGHTNESS = 0.3
"""The weight of the atoms' total, beside that of one factor."""
TRUST = 0.6
"""Of the guess. On random thin crystals the starting loss is least near this share."""


def extrapolated(dataset: Dataset, fit: Fit) -> Fit:
    """``fit`` with the factors beyond the discs replaced. A hollow potential is continued as holes."""
    recorded, hkl = friedel_closure(dataset.hkl), free_reflections(dataset, fit.reach)
    beyond, u = locate(recorded, hkl) < 0, fit.factors.at(hkl)
    if not beyond.any():
        return fit
    sign = 1 if ZoneGrid(dataset).triplet_cosine(fit.factors.at(recorded))[0] >= 0 else -1
    indices, shape = dataset.lattice.indices(hkl), atomic_fall_off(dataset.geometry.g_length(hkl))
    counts = POINTS_PER_PERIOD * abs(indices[~beyond]).max(axis=0)
    sites = np.indices(counts).reshape(2, -1) / counts[:, None]
    known = ~beyond & (indices @ [1 << 20, 1] > 0)  # one of each Friedel pair
    waves, wanted = np.exp(2j * np.pi * indices[known] @ sites), sign * u[known] / shape[known]
    design = np.vstack([waves.real, waves.imag, np.full(sites.shape[1], LIGHTNESS)])
    weights = optimize.nnls(design, np.concatenate([wanted.real, wanted.imag, [0]]), maxiter=50 * len(design))[0]
    atoms = np.flatnonzero(weights)
    guess = TRUST * sign * shape * (np.exp(2j * np.pi * indices @ sites[:, atoms]) @ weights[atoms])
    return replace(fit, factors=replace(fit.factors.select(hkl), u=np.where(beyond, guess, u)), held_out=None)
