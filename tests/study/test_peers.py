"""SCIP and Gurobi, where installed, on programs whose optimum is known in closed form."""

import pytest

from rltphase.study.peers import PEERS

BOX_IN_A_SPHERE = """Maximize
 volume: 8 x y z
Subject to
 sphere: x^2 + y^2 + z^2 = 3
 slack: x y >= 0.1
Bounds
 0 <= x <= 2
 0 <= y <= 2
 0 <= z <= 2
End
"""


@pytest.fixture(params=PEERS)
def solve(request, tmp_path):
    peer = PEERS[request.param]
    pytest.importorskip(peer.module)

    def solve(text, **settings):
        (tmp_path / "program.pip").write_text(text)
        return peer.solve(tmp_path / "program.pip", **settings)

    return solve


def test_the_largest_box_in_a_sphere_is_a_cube(solve):
    solution = solve(BOX_IN_A_SPHERE, gap=1e-2)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(8, rel=1e-2)
    assert solution.bound >= 8 - 1e-5
    assert solution.gap <= 1e-2
    assert solution.x["x"] == pytest.approx(1, abs=0.1)


def test_an_infeasible_program_has_no_objective(solve):
    solution = solve(BOX_IN_A_SPHERE.replace(">= 0.1", ">= 1.6"))
    assert (solution.status, solution.objective, solution.x, solution.gap) == ("infeasible", None, None, None)


@pytest.mark.parametrize(("limit", "value"), [("time_limit", 0), ("node_limit", 1)])
def test_limits_end_the_search_under_our_names(solve, limit, value):
    assert solve(BOX_IN_A_SPHERE, gap=1e-9, **{limit: value}).status == limit


def test_a_whole_number_stays_whole(solve):
    solution = solve("Maximize\n x y\nSubject to\n x + 2 y <= 5\nBounds\n x <= 9\n y <= 9\nGeneral\n x y\nEnd\n")
    assert solution.objective == pytest.approx(3)
