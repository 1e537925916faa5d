"""A user's script, written against release 0.1. It writes into the current folder, and is never edited."""

import json
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import sympy

import rltphase
from rltphase.cli.main import main  # what the command rltphase calls

HERE = Path(__file__).parent
MODEL, GROUP = HERE / "model.toml", "F -4 3 m"
DEFAULTS = {
    function: {name: values[0] for name, values in keywords.items()}
    for function, keywords in json.loads((HERE / "interface.json").read_text(encoding="utf-8"))["keywords"].items()
}


def command(*words):
    with redirect_stdout(StringIO()) as printed:
        try:
            main([str(word) for word in words])
        except SystemExit as ending:
            assert ending.code == 0, words
    return printed.getvalue()


# Data, from a model and from arrays. Every keyword of the release is passed once.
model = rltphase.load_model(MODEL, dose=None)
simulated = rltphase.simulate(model)
assert np.allclose(simulated.intensity.sum(axis=1), 1)
assert len(rltphase.simulate("si110", **DEFAULTS["simulate"] | {"tilts": 3}).tilt_mrad) == 3
geometry = rltphase.Geometry((5.4093, 5.4093, 5.4093, 90, 90, 90), (1, 1, 0), (-1, 1, 0), 200)
assert abs(geometry.wavelength - 0.025079) < 1e-6
assert np.allclose(geometry.g([[-2, 2, 0]]), [[8**0.5 / 5.4093, 0]])
assert geometry.excitation_errors(simulated.hkl, simulated.tilt_mrad).shape == simulated.intensity.shape
rltphase.save_npz(
    rltphase.Dataset(geometry, simulated.hkl, simulated.tilt_mrad, simulated.intensity, None, "a"), "a.npz"
)
data = rltphase.load("a.npz", **DEFAULTS["load"])
assert "200" in rltphase.describe(data)

# Phasing, and its result.
result = rltphase.solve(data, map=map, **DEFAULTS["solve"] | {"space_group": GROUP, "method": "rlt"})
assert (result.method, result.stopped_by, result.seed) == ("rlt", None, 0)
assert result.verdict in ("solved", "ambiguous")
assert abs(result.thickness_nm - 3) < 0.1 and abs(result.kinematic_thickness_nm - 3) < 1
assert result.r_factor < 0.02 and result.mean_disc_correlation > 0.99
assert result.predicted.shape == result.dataset.intensity.shape
assert result.settings.keys() >= DEFAULTS["solve"].keys() and "numpy" in result.versions
certificate, polynomial, uncertainty = result.certificate, result.polynomial, result.uncertainty
assert certificate.status == "optimal" and certificate.lower_bound <= certificate.objective and certificate.gap <= 1e-3
assert certificate.nodes >= 0 and certificate.seconds > 0 and certificate.covers and certificate.trace.shape[1] == 3
assert polynomial.q_max == 4 and polynomial.monomials > polynomial.unknowns
assert len(polynomial.rivals) == len(polynomial.rival_ratios) and polynomial.phase_disagreements.shape[1] == 3
assert len(uncertainty.amplitude) == len(uncertainty.phase_deg) == len(uncertainty.weakly_determined)
comparison = rltphase.compare(result, model)
assert comparison.correlation > 0.99 and comparison.r_complex < 0.1
assert max(comparison.mean_phase_error_deg, comparison.worst_strong_phase_error_deg) < 10
assert np.allclose(comparison.aligned.u, comparison.reference.u, atol=2e-3) and len(comparison.shift) >= 2
factors = rltphase.StructureFactors(result.factors.hkl, result.factors.u, None)
assert np.allclose(factors.inverted().u, factors.u.conj()) and np.allclose(factors.twin().amplitude, factors.amplitude)
assert np.allclose(factors.shifted([1, 0, 0]).at([1, -1, 1]), factors.select(np.array([[1, -1, 1]])).u)
rltphase.write_result(result, "result")
assert rltphase.load_result("result").thickness_nm == result.thickness_nm
assert rltphase.plot(result).axes
assert len(rltphase.phasing_program(data, space_group=GROUP, q_max=4).names) == polynomial.unknowns
assert rltphase.intensity_expression(data, (1, -1, 1), thickness_nm=3, q_max=3, space_group=GROUP).free_symbols

# The largest x y with x + 2 y <= 4 is 2, in each way of stating it.
x, y = sympy.symbols("x y")
program = rltphase.program_from_sympy(x * y, [x + 2 * y <= 4], bounds={x: (0, 9), y: (0, 9)}, sense="maximize")
rltphase.write_pip(program, "product.pip")
row = rltphase.Constraint("sum", {(0,): 1.0, (1,): 2.0}, -np.inf, 4.0)
by_hand = rltphase.Program(("x", "y"), [0, 0], [9, 9], {(0, 1): 1.0}, (row,), "maximize")
in_pyomo = pyo.ConcreteModel()
in_pyomo.x = pyo.Var([0, 1], bounds=(0, 9))
in_pyomo.product = pyo.Objective(expr=in_pyomo.x[0] * in_pyomo.x[1], sense=pyo.maximize)
in_pyomo.sum = pyo.Constraint(expr=in_pyomo.x[0] + 2 * in_pyomo.x[1] <= 4)
for problem in (program, by_hand, "product.pip", rltphase.read_pip("product.pip"), in_pyomo.clone()):
    solution = rltphase.optimize(problem, **DEFAULTS["optimize"])
    assert solution.status == "optimal" and abs(solution.objective - 2) < 1e-3 and solution.bound >= 2 - 1e-6
    assert np.allclose(list(solution.x.values()), [2, 1], atol=0.05)
assert solution.statistics.rows >= 0 and solution.statistics.trace and solution.gap <= 1e-4
outcome = pyo.SolverFactory("rltphase").solve(in_pyomo, options={"gap": 1e-4})
assert outcome.solver.termination_condition == pyo.TerminationCondition.optimal
assert abs(pyo.value(in_pyomo.product) - 2) < 1e-3
relaxation = rltphase.build_model(program, relaxation="jsets")
relaxation.mine = pyo.Constraint(expr=relaxation.w["x*y"] <= 1.5)
assert abs(rltphase.optimize(relaxation).objective - 1.5) < 1e-3
fit = rltphase.ResidualFit([(0,), (0, 0)], np.eye(2), [0.5, 0.25], 1.0, "l2")
assert abs(rltphase.optimize(rltphase.Program(("a",), [-2], [2], fit)).objective - 1) < 1e-3
reports = []
rltphase.optimize(program, callback=reports.append, obbt="none", cuts="none")
assert reports[-1].progress.nodes >= 1 and reports[-1].open_nodes >= 0 and reports[0].depth == 0
assert reports[0].boxes.lower.shape[-1] == 2

# The commands.
command("simulate", MODEL, "--out", "b.npz", "--zone-axis", 1, 1, 0, "--thickness-nm", 3, "--quiet")
command("convert", "b.npz", "--out", "c.npz", "--mask-beyond-mrad", 50, "--x-axis", "-1 1 0", "--quiet")
command("export", "c.npz", "--out", "c.pip", "--space-group", GROUP, "--q-max", 3, "--no-calibrate", "--quiet")
assert rltphase.read_pip("c.pip").sense == "minimize"
printed = json.loads(command("optimize", "product.pip", "--json", "--solver", "highs", "--gap", 1e-4, "--quiet"))
assert printed.keys() >= {"status", "objective", "bound", "gap", "nodes", "seconds", "x"}
assert json.loads(command("compare", "result", MODEL, "--json"))["correlation"] > 0.99

try:
    rltphase.load("missing.npz")
except rltphase.InputError as error:
    assert isinstance(error, ValueError)
else:
    raise AssertionError("a missing file was read")
