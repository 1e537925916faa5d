"""The triplets that run through a factor beyond the recorded discs.

The program has no unknowns for such factors, and their triplets are its largest error: often larger than the
difference between the right signs and wrong ones. Each is therefore given a free complex value with a Gaussian prior.
Those values enter linearly, so they are eliminated before the search and cost it nothing.
"""

from dataclasses import dataclass

import numpy as np

from rltphase.base.arrays import FloatArray, IntArray
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.lattice import locate
from rltphase.data.dataset import Dataset
from rltphase.paths.coefficients import DepthRule

REACH = 1.5
"""Of the last disc's length: how far the outer factors go."""
OUTER_SHELL = 0.7
"""Of the last disc's length: the discs beyond this set the size of the outer factors."""


@dataclass(frozen=True, eq=False)
class OuterTriplets:
    """beams : (n, 3) through which a path of two events can pass.

    mates : (discs, n) the row of g − beam, through which the same two events pass in the other order.
    sizes : (discs, n) the expected |U(g) U(beam) U(g − beam)|; zero if all are recorded, and for one of two mates.
    """

    beams: IntArray
    mates: IntArray
    sizes: FloatArray

    @classmethod
    def of(cls, dataset: Dataset, amplitudes: StructureFactors) -> "OuterTriplets":
        discs, lengths = dataset.hkl[dataset.diffracted], dataset.geometry.g_length(amplitudes.hkl)
        beams = dataset.lattice.within(REACH * lengths.max())[1:]
        recorded = locate(amplitudes.hkl, beams) >= 0
        shell = lengths >= OUTER_SHELL * lengths.max()
        # Scattering factors of electrons fall about as 1/g².
        level = np.sqrt(np.mean((amplitudes.amplitude * lengths**2)[shell] ** 2))
        guess = np.minimum(level / dataset.geometry.g_length(beams) ** 2, amplitudes.amplitude.max())
        size = np.where(recorded, abs(amplitudes.at(beams)), guess)
        mates = locate(beams, discs[:, None] - beams)
        wanted = (mates >= np.arange(len(beams))) & ~(recorded & recorded[mates])
        return cls(beams, mates, wanted * abs(amplitudes.at(discs))[:, None] * size * size[mates])

    def designs(self, dataset: Dataset, thickness_nm: float, rows: slice) -> list[FloatArray]:
        """For each disc, (tilts, k): the intensity that one standard deviation of each real value adds."""
        geometry, tilts = dataset.geometry, dataset.tilt_mrad[rows]
        inner = geometry.excitation_errors(self.beams, tilts)
        outer = geometry.excitation_errors(dataset.hkl[dataset.diffracted], tilts)
        rule = DepthRule.resolving(geometry.path_length(thickness_nm), float(np.ptp(inner)))
        waves, exits = rule.free_waves(inner), rule.exit_weights(outer)
        triplets = (exits @ rule.scatter(np.ones_like(waves), waves).mT) * exits.sum(axis=2, keepdims=True).conj()
        designs = []
        for disc, (mates, sizes) in enumerate(zip(self.mates, self.sizes, strict=True)):
            first = np.flatnonzero(sizes)
            both = triplets[:, disc, first] + triplets[:, disc, mates[first]] * (mates[first] != first)
            scaled = np.sqrt(2) * both * sizes[first]
            designs.append(np.hstack([scaled.real, scaled.imag]))
        return designs
