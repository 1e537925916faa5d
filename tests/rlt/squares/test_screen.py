import numpy as np
import pytest
from scipy.optimize import minimize

from rltphase.base.budget import Budget
from rltphase.rlt.options import SearchOptions
from rltphase.rlt.program import Constraint, Program, ResidualFit
from rltphase.rlt.search import search
from rltphase.rlt.squares import screen as screen_module
from rltphase.rlt.squares.basins import find_basins
from rltphase.rlt.squares.options import SquaresOptions
from rltphase.rlt.squares.screen import SquaresScreen, can_screen
from tests.rlt.squares.fits import random_fit, samples

HIMMELBLAU = ResidualFit(((0,), (1,), (0, 0), (1, 1)), [[0, 1, 1, 0], [1, 0, 0, 1]], [11, 7], 1.0)
"""(x² + y − 11)² + (x + y² − 7)² + 1, with four equal minima."""
HIMMELBLAU_MINIMA = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3.0, 2.0], [3.584428, -1.848126]]


def by_enumeration(program):
    axes = [np.linspace(low, high, 25) for low, high in zip(program.lower, program.upper, strict=True)]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    bounds = list(zip(program.lower, program.upper, strict=True))
    return min(minimize(program.value, start, bounds=bounds).fun for start in grid[np.argsort(program.value(grid))[:8]])


@pytest.mark.parametrize(
    "levers",
    [
        {},
        {"contraction": False},
        {"strengthening": False},
        {"dropped_monomials": 1.0, "dropped_directions": 3.0},
        {"screened_per_relaxation": 20},
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", range(3))
def test_the_search_agrees_with_enumeration_even_from_poor_starts(seed, levers, monkeypatch):
    monkeypatch.setattr(screen_module, "BATCH_MONOMIALS", 1)  # small batches, so that every stage is reached
    monkeypatch.setattr(screen_module, "STARTS_PER_VARIABLE", 1)
    program = random_fit(seed)
    screen = SquaresScreen(program, SquaresOptions(**{"screened_per_relaxation": 10**6} | levers))
    solution, optimum = search(program, SearchOptions(gap=1e-4), accelerator=screen), by_enumeration(program)
    assert solution.status == "optimal"
    assert solution.bound <= optimum
    assert solution.objective == pytest.approx(optimum, rel=1e-4)


def test_an_exact_fit_is_certified():
    program = random_fit(1, noise=0)
    solution = search(program, accelerator=SquaresScreen(program))
    assert solution.status == "optimal"
    assert solution.objective < 1e-6


def test_constraints_are_left_to_the_relaxation():
    line = Constraint("line", {(0,): 1.0}, upper=-4.0)
    program = Program(("x", "y"), [-5, -5], [5, 5], HIMMELBLAU, (line,))
    solution = search(program, accelerator=SquaresScreen(program))
    y = np.linspace(-5, 5, 100_001)
    assert solution.objective == pytest.approx(((5 + y) ** 2 + (y**2 - 11) ** 2).min() + 1, rel=1e-4)


def test_a_constraint_that_excludes_every_free_minimum_does_not_stall_the_search():
    disc = Constraint("disc", {(0, 0): 1.0, (1, 1): 1.0}, upper=4.0)
    program = Program(("x", "y"), [-5, -5], [5, 5], HIMMELBLAU, (disc,))
    screen = SquaresScreen(program, SquaresOptions(screened_per_relaxation=10**6))
    solution = search(program, SearchOptions(node_limit=500), accelerator=screen)
    angle = np.linspace(0, 2 * np.pi, 100_001)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(program.value(2 * np.c_[np.cos(angle), np.sin(angle)]).min(), rel=1e-4)


def test_all_four_minima_of_himmelblau_are_listed_from_none():
    program = Program(("x", "y"), [-5, -5], [5, 5], HIMMELBLAU)
    basins = find_basins(program, 3.0, np.empty((0, 2)), SearchOptions(), SquaresOptions(), seed=0, budget=Budget())
    assert basins.search.complete
    np.testing.assert_allclose(sorted(basins.minima.tolist()), HIMMELBLAU_MINIMA, atol=1e-4)
    points = samples(np.random.default_rng(0), program.lower, program.upper, 200_000)
    below = points[program.value(points) < 3.0]
    assert (abs(below[:, None] - basins.minima) <= basins.radius).all(axis=2).any(axis=1).all()
    assert basins.radius.max() < 0.6


def test_a_listing_that_was_cut_short_says_so():
    program, options = Program(("x", "y"), [-5, -5], [5, 5], HIMMELBLAU), SearchOptions(node_limit=2)
    assert not find_basins(
        program, 3.0, np.empty((0, 2)), options, SquaresOptions(), seed=0, budget=Budget()
    ).search.complete


def test_what_single_precision_cannot_hold_is_not_screened():
    assert can_screen(Program(("x", "y"), [-5, -5], [5, 5], HIMMELBLAU))
    assert not can_screen(Program(("x", "y"), [-5, -5], [1e9, 5], HIMMELBLAU))
    assert not can_screen(Program(("x", "y"), [-5, -5], [5, 5], {(0, 1): 1.0}))
