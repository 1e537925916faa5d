"""A mixed-integer quadratic model, and the files that Pyomo and SCIP write for it."""

import pyomo.environ as pyo
import pytest


def miqp():
    """Every group of the NL format's order has a variable: integer or not, and linear or nonlinear in each part."""
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(4), domain=pyo.Integers, bounds=(-2, 3))
    m.b = pyo.Var(domain=pyo.Binary)
    m.x = pyo.Var(range(3), bounds=(-1.5, 2.25))
    m.free = pyo.Var()
    n, x = m.n, m.x
    m.cross = pyo.Expression(expr=n[0] * x[0] + 0.5 * x[0])
    gain = 3 * m.cross - (n[2] - 1.4) ** 2 + 0.7 * n[2] * x[2] - 0.3 * n[3] + 1.1 * n[1] + x[1] - 0.6 * m.b + m.free
    m.gain = pyo.Objective(expr=gain + 7.5, sense=pyo.maximize)
    m.cap = pyo.Constraint(expr=m.cross + n[1] * x[1] / 4 + n[1] ** 2 <= 5.2 + 2 * m.b)
    m.band = pyo.Constraint(expr=(-0.5, n[3] - n[0] + x[2], 0.75))
    m.tie = pyo.Constraint(expr=m.free + 0.1 * x[1] == 1)
    return m


def scip_optimum(folder):
    scip = pytest.importorskip("pyscipopt").Model()
    scip.hideOutput()
    scip.readProblem(str(written(folder, "pyomo.nl")))
    scip.optimize()
    return scip.getObjVal()


def written(folder, name):
    """name : pyomo.lp, scip.mps and so on. scip-binary.nl has the binary form."""
    path = folder / name
    if name.startswith("pyomo"):
        miqp().write(str(path), io_options={"symbolic_solver_labels": True})
        return path
    scip = pytest.importorskip("pyscipopt").Model()
    scip.hideOutput()
    scip.readProblem(str(written(folder, "pyomo.nl")))
    scip.setParam("reading/nlreader/binary", "binary" in name)
    scip.writeProblem(str(path), verbose=False)
    return path
