import numpy as np
import pytest

from rltphase.crystal.origin import best_turns, fix_origin
from rltphase.crystal.random_atoms import random_factors
from rltphase.crystal.symmetry import FactorBasis, find_space_group
from rltphase.data.model import load_model


@pytest.mark.parametrize(("name", "symbol"), [("zns110", "F -4 3 m"), ("si110", "F d -3 m:2"), ("oblique", None)])
def test_random_atoms_obey_the_group_at_the_fixed_origin_and_are_as_strong(name, symbol):
    model = load_model(name)
    group = symbol and find_space_group(symbol, model.geometry.cell)
    basis = FactorBasis.of(model.discs(), group)
    like = model.factors().select(basis.hkl)
    origin = fix_origin(basis, like.amplitude)
    crystals = list(random_factors(model.geometry, basis.hkl, like, group, np.random.default_rng(0), 30))
    for crystal in crystals:
        u = origin.moved(crystal).u
        np.testing.assert_allclose(origin.basis.matrix @ origin.basis.unknowns(u), u, atol=1e-12)
    assert 0.6 < np.median([np.linalg.norm(crystal.u) for crystal in crystals]) / np.linalg.norm(like.u) < 1.5


def test_the_best_turns_undo_any_shift():
    rng = np.random.default_rng(0)
    indices = np.vstack([np.eye(2, dtype=int), rng.integers(-3, 4, (8, 2))])
    turns = np.exp(2j * np.pi * rng.random((5, 4, 2)) @ indices.T)
    np.testing.assert_allclose(best_turns(indices, turns * rng.uniform(0.2, 1, 10)), turns, atol=1e-5)
