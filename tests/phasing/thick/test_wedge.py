from dataclasses import replace

import numpy as np
import pytest

from rltphase.crystal.alignment import compare_factors
from rltphase.crystal.geometry import Geometry
from rltphase.crystal.lattice import ZoneLattice
from rltphase.crystal.structure import Atom, Structure
from rltphase.data.dataset import Dataset
from rltphase.phasing.estimate.kinematic import fit_kinematic
from rltphase.phasing.refinement.fit import Fit
from rltphase.phasing.refinement.instrument import Instrument
from rltphase.phasing.thick import wedge
from rltphase.phasing.thick.search import search_thick
from rltphase.phasing.thick.settings import ThickSettings
from rltphase.slab.bloch import bloch_intensities
from rltphase.slab.simulate import spiral_tilts
from tests.phasing.thick.crystals import TRUTH, rocking_curves


def test_a_wedge_is_flattened_to_the_thickness_that_the_fringes_show():
    start = Fit(TRUTH, 95, Instrument(thickness_spread=wedge.SPREAD))
    best = wedge.flattened(rocking_curves(70).select_tilts(np.arange(0, 260, 4)), start)[0]
    assert best.thickness_nm == pytest.approx(70, rel=0.02)
    assert best.instrument.thickness_spread is None


def test_heavy_columns_that_defeat_the_flat_search_are_found_through_a_wedge(monkeypatch):
    monkeypatch.setattr("rltphase.phasing.thick.proposer.RANDOM_MOVE_COUNTS", (1, 1))
    geometry = Geometry((3.5, 3.5, 4.0, 90, 90, 109), (0, 0, 1), (1, 0, 0), 200)
    crystal = Structure(geometry.cell, (Atom("Ga", (0, 0, 0), 0.7), Atom("As", (0.25, 0.25, 0), 0.6)))
    lattice, tilts = ZoneLattice.of_zone(geometry), spiral_tilts(200, 35)
    discs, factors = lattice.within(0.8), crystal.factors(lattice.within(2.4)[1:])
    factors = replace(factors, u_absorptive=0.05 * factors.u)
    intensity = bloch_intensities(geometry, factors, lattice.within(1.2), tilts, 70)[:, : len(discs)]
    data = Dataset(geometry, discs, tilts, intensity * 0.5)

    def thickness_and_correlation():
        best = search_thick(data, fit_kinematic(data), None, ThickSettings(max_starts=12)).candidates[0]
        return best.thickness_nm, compare_factors(geometry, best.factors, factors.select(discs)).correlation

    thickness_nm, correlation = thickness_and_correlation()
    assert thickness_nm == pytest.approx(70, rel=0.02)
    assert correlation > 0.98
    monkeypatch.setattr(wedge, "MOST_WORK", 0)
    assert thickness_and_correlation()[0] < 50
