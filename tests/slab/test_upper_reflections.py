"""Higher Laue zones in the geometry, in datasets and in the simulation."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from rltphase.base.errors import InputError
from rltphase.crystal.geometry import Geometry
from rltphase.crystal.laue import bragg_tilt_mrad, upper_reflections
from rltphase.data.dataset import Dataset
from rltphase.data.model import load_model
from rltphase.slab import simulate as simulation
from tests.slab.test_laue_zones import CELLS, TILTS, bloch_waves, cartesian, reflections


def layered_model(angles=(90, 90, 90), **changes):
    model = load_model("layered", **changes)
    return replace(model, structure=replace(model.structure, cell=(*model.structure.cell[:3], *angles)))


@pytest.mark.parametrize("geometry", [*CELLS.values(), Geometry((5, 6, 7, 80, 95, 102), (4, -6, 10), (3, 2, 0), 200)])
def test_upper_reflections_match_enumeration(geometry):
    box = np.array(list(itertools.product(range(-20, 21), repeat=3)))
    g = cartesian(geometry, box)
    expected = box[(np.hypot(*g.T[:2]) <= 0.9) & (abs(abs(g[:, 2]) * geometry.period - 2) < 1.5)]
    assert sorted(upper_reflections(geometry, 0.9, 3).tolist()) == expected.tolist()


def test_the_bragg_tilt_puts_a_reflection_on_the_ewald_sphere():
    geometry, hkl = CELLS["oblique"], np.array([[3, 1, -1], [-2, 3, 1], [4, 0, -2]])
    for g, tilt in zip(cartesian(geometry, hkl), bragg_tilt_mrad(geometry, hkl) / 1000, strict=True):
        beams = [np.append(side * np.sin(tilt) * g[:2] / np.hypot(*g[:2]), np.cos(tilt)) for side in (1, -1)]
        assert min(abs(np.linalg.norm(beam + geometry.wavelength * g) - 1) for beam in beams) < 1e-5


@pytest.mark.parametrize(("angles", "layers"), [((90, 90, 90), 7), ((84, 101, 97), 2)])
def test_a_simulation_matches_bloch_waves_in_three_dimensions(angles, layers, monkeypatch):
    model = layered_model(angles, disc_g_max=0.7, beam_g_max=0.7, thickness_nm=7, dose=None)
    monkeypatch.setattr(simulation, "spiral_tilts", lambda *_: TILTS)
    data = simulation.simulate(model)
    assert data.highest_layer == (angles[0] != 90)
    factors = model.structure.factors(reflections(data.geometry, 1.41, 2))
    expected = bloch_waves(data.geometry, factors, reflections(data.geometry, 0.7, layers), data.hkl, 7)
    assert abs(data.intensity - expected).max() < 1e-4
    assert data.zero_layer().hkl.tolist() == [hkl for hkl in data.hkl.tolist() if hkl[2] == 0]


@pytest.mark.parametrize(
    ("hkl", "cause"),
    [
        ([[3, 0, 0], [0, 1, 0], [3, 0, -1]], "3 0 0 and 3 0 -1 fall on one spot"),
        ([[1, 0, 0], [0, 1, 0], [1, 1, 9]], "too far from its Bragg condition"),
        ([[1, 0, 0], [2, 0, 0], [3, 1, -1]], "check the zone axis"),
    ],
)
def test_impossible_upper_reflections_are_refused(hkl, cause):
    with pytest.raises(InputError, match=cause):
        Dataset(CELLS["orthogonal"], hkl, TILTS, np.ones((4, 3)))
