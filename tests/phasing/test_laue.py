"""Recovering upper factors. The simulation that they come from is checked against Bloch waves in tests/slab."""

from dataclasses import replace

import gemmi
import numpy as np
import pytest

from rltphase.base.budget import Budget
from rltphase.base.errors import InputError
from rltphase.crystal.alignment import compare_factors
from rltphase.crystal.laue import bragg_tilt_mrad
from rltphase.crystal.structure import Atom, Structure
from rltphase.crystal.symmetry import FactorBasis, operations
from rltphase.data.factor_files import write_factor_table
from rltphase.data.model import load_model
from rltphase.phasing.candidates import Candidates
from rltphase.phasing.fit.cross_validation import CrossValidation
from rltphase.phasing.fit.model import Fit, LaueZones
from rltphase.phasing.fit.objective import Objective
from rltphase.phasing.fit.parameters import beams_of
from rltphase.phasing.laue import choice
from rltphase.phasing.laue.moves import in_group
from rltphase.phasing.laue.projection import projected
from rltphase.phasing.settings import Settings
from rltphase.phasing.solve import settings_for, solve
from rltphase.phasing.task import estimate
from rltphase.slab.simulate import simulate
from tests.slab.test_upper_reflections import layered_model

SMALL = {"disc_g_max": 0.65, "beam_g_max": 0.65, "max_tilt_mrad": 110, "tilts": 150, "thickness_nm": 9, "laue_zones": 1}
PLAIN = {"effects": "none", "beam_reach": 1.01}
GROUP = gemmi.SpaceGroup("P 21 21 21")


def chiral_model():
    """Its entrance surface is on none of the group's origins."""
    model = load_model("layered", **SMALL)
    sites = [Atom("Ti", (0.1, 0.2, 0.04), 0.6), Atom("S", (0.37, 0.61, 0.15), 0.8)]
    crystal = Structure.expanded(model.structure.cell, sites, *operations(GROUP))
    moved = [replace(atom, position=tuple(np.add(atom.position, [0.2, 0.3, 0.17]))) for atom in crystal.atoms]
    return replace(model, structure=replace(crystal, atoms=tuple(moved)))


def upper_correlation(result, model):
    """Over the recorded factors and the upper ones whose lines cross the discs."""
    geometry, hkl = model.geometry, model.factors().hkl
    seen = (bragg_tilt_mrad(geometry, hkl) < 95) & (np.linalg.norm(geometry.g(hkl), axis=1) < 0.65)
    return compare_factors(geometry, result.all_factors, model.structure.factors(hkl[seen])).upper_correlation


def solved_from_the_projection(model, folder, **settings):
    write_factor_table(folder / "start.csv", model.structure.factors(simulate(model).zero_layer().hkl[1:]), {})
    return solve(simulate(model), start=folder / "start.csv", thickness_nm=9, **PLAIN, **settings)


def test_upper_factors_come_from_the_data_alone_within_their_errors(tmp_path):
    model = load_model("layered", **SMALL)
    result = solved_from_the_projection(model, tmp_path)
    assert (result.verdict, result.instrument["laue_zones"]) == ("solved", 1)
    assert upper_correlation(result, model) > 0.98
    errors, true = result.uncertainty, model.structure.factors(result.uncertainty.hkl)
    upper = errors.hkl[:, 2] != 0
    crossing = bragg_tilt_mrad(model.geometry, errors.hkl) < 95
    assert not errors.weakly_determined[upper & crossing & (true.amplitude > 0.005)].any()
    assert np.median((abs(abs(result.all_factors.at(errors.hkl)) - true.amplitude) / errors.amplitude)[upper]) < 2


def test_layers_are_weighed_against_the_projection_with_the_same_beams(monkeypatch):
    model = load_model("layered", **SMALL | {"beam_g_max": 1.04, "tilts": 60})
    monkeypatch.setattr(choice, "SEARCH_BEAMS", 1)  # so that the layers are tried with fewer than the projection has
    stage = choice._Stage(estimate(data := simulate(model), Settings()), Budget(), 0.0)
    projection = Fit(model.factors().select(beams_of(data, 3.2)[1:]), 9, reach=1.6)
    assert stage.first_layers(projection, 1, 1, required=False).laue.count == 1


def test_a_restraint_that_the_lines_tightened_does_not_keep_the_layers_empty():
    model = load_model("layered", **SMALL | {"tilts": 60})
    task = estimate(data := simulate(model), settings_for(data, PLAIN))
    validation, candidates = CrossValidation(data, None, Budget(), restraint=1e4), Candidates(data)
    candidates.add(validation.validated(Fit(model.factors().select(data.hkl[1:]), 9, reach=1.01)), "test")
    assert choice.with_laue_zones(task, candidates, validation, Budget(), 0.0)[2]["laue_zones 1"] > 0.5


def test_upper_factors_obey_the_group_wherever_the_surface_is(tmp_path):
    model = chiral_model()
    result = solved_from_the_projection(model, tmp_path, space_group=GROUP.xhm())
    assert upper_correlation(result, model) > 0.98
    basis = FactorBasis.of(result.uncertainty.hkl, GROUP)
    u = result.all_factors.at(basis.hkl)
    assert basis.matrix @ basis.unknowns(u) == pytest.approx(u, abs=1e-12)
    assert result.instrument["surface_depth_angstrom"] % 11 == pytest.approx((-0.17 * 22) % 11, abs=0.3)


@pytest.mark.parametrize("group", [None, GROUP])
def test_the_crystal_is_found_from_its_twin_in_space(group):
    model = chiral_model()
    data = simulate(model)
    stage, candidates = choice._Stage(estimate(data, settings_for(data, PLAIN)), Budget(), 0.0), Candidates(data)
    true = Fit(model.factors(), 9, reach=1.01, laue=LaueZones(1, 165))
    stage.validation.group = group
    twin = stage.validation.refine(in_group(data, true.twin(), group) if group else true.twin())
    assert not candidates.alike(twin, true)
    candidates.add(twin, "test")
    stage.add_twin_and_inverse(candidates)
    assert candidates.alike(candidates.best.fit, true)
    assert any(candidates.same(rival.fit, twin) for rival in candidates)


def test_upper_discs_with_spots_of_their_own_are_fitted(tmp_path):
    model = layered_model((84, 101, 97), **SMALL)
    result = solved_from_the_projection(model, tmp_path, laue_zones=0)
    assert result.dataset.highest_layer == 1
    assert (
        compare_factors(model.geometry, result.factors, model.factors().select(model.discs())).upper_correlation > 0.98
    )
    assert result.r_factor < 0.03


def test_the_gradient_holds_with_a_surface_off_the_origin():
    model = chiral_model()
    data = simulate(model, tilts=12)
    fit = in_group(data, Fit(model.factors(), 9.2, reach=1.01, laue=LaueZones(1, 150)), GROUP)
    objective = Objective(data, replace(fit, surface=fit.surface + 0.1).with_instrument(absorption=0.05), GROUP)
    for name, size in (("surface", 3e-3), ("u", 3e-5)):
        step = np.zeros_like(objective.start)
        block = objective.parameters.blocks[name]
        step[block] = size * np.random.default_rng(0).normal(size=step[block].shape)
        change = (objective.loss(objective.start + step) - objective.loss(objective.start - step)) / 2
        assert objective(objective.start)[1] @ step == pytest.approx(change, rel=0.02)


def test_a_short_period_and_a_request_for_none_leave_the_task_alone():
    for name, zones in (("si110", "auto"), ("layered", 0)):
        task = estimate(simulate(name, tilts=60), Settings.from_keywords({"laue_zones": zones, "calibrate": False}))
        assert projected(task) is task


@pytest.mark.parametrize("value", ["many", -1, 1.5, "49", True])
def test_a_bad_number_of_zones_is_refused(value):
    with pytest.raises(InputError, match="laue_zones must be"):
        Settings.from_keywords({"laue_zones": value})
