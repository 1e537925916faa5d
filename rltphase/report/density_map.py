"""The potential as a CCP4/MRC map, for crystallographic viewers."""

import gemmi
import numpy as np

from rltphase.base.files import PathLike, atomic_path
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.geometry import U_PER_VOLT, Geometry
from rltphase.crystal.lattice import friedel_closure

POINTS_PER_PERIOD = 4
MIN_POINTS, MAX_POINTS = 8, 160
"""Along each axis. The upper limit keeps the map of a high-index zone at 16 MB; its values are still exact."""


def write_map(path: PathLike, geometry: Geometry, factors: StructureFactors) -> None:
    """Volts about the mean, in the crystal's own cell to overlay a model. Only upper factors vary it along the beam."""
    hkl = friedel_closure(factors.hkl)
    shape = np.clip(POINTS_PER_PERIOD * abs(hkl).max(axis=0), MIN_POINTS, MAX_POINTS)
    waves = np.zeros(shape, dtype=np.complex64)
    np.add.at(waves, tuple((hkl % shape).T), factors.at(hkl) / U_PER_VOLT)
    volts = np.ascontiguousarray(np.fft.fftn(waves).real, dtype=np.float32)
    ccp4 = gemmi.Ccp4Map()
    ccp4.grid = gemmi.FloatGrid(volts, gemmi.UnitCell(*geometry.cell), gemmi.SpaceGroup("P 1"))
    ccp4.update_ccp4_header()
    with atomic_path(path) as scratch:
        scratch.touch()  # so that an unwritable folder raises OSError here, and not RuntimeError in gemmi
        ccp4.write_ccp4_map(str(scratch))
