"""Time the search on a folder of PIP files with known optima: against SCIP, by switch, or by node solver.

Limits and times are CPU seconds, so that other work on the machine changes them little.
"""

import argparse
import csv
import itertools
import json
import math
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

import rltphase
from rltphase.base.budget import Budget

GAP = 1e-4
# A run that does not hear the CPU limit ends after this many times the limit on the wall clock.
WALL_FACTOR = 4
# The usual shift in comparisons of solvers on short runs, and one that tells fractions of a second apart.
SHIFTS = (1.0, 0.1)
# The listed optima come from solvers that accept points which are infeasible by this much.
TOLERANCE = 1e-6
# Programs of six families, quick enough to run under every setting.
SAMPLE = ("camel6", "ex5_4_2", "hs060", "p_10_3_5_75_1", "pooling_adhya1pq", "unitbox_c_20_40_1_50")
SWITCHES: list[dict[str, Any]] = [
    {},
    {"relaxation": "full"},
    {"relaxation": "mccormick"},
    {"bound_factors": "upfront"},
    {"bound_factors": "violated"},
    {"cuts": "none"},
    {"cuts": "tangent"},
    {"cuts": "eigenvector"},
    {"cuts": "sdp"},
    {"fbbt": False},
    {"obbt": "none"},
    {"obbt": "root"},
    {"obbt": "all"},
    {"bernstein": False},
    {"branching": "violation"},
    {"branching": "width"},
    {"node_order": "best"},
    {"node_order": "depth"},
    {"node_order": "breadth"},
]
SOLVERS = ("highs", "highs-ipm", "clarabel", "piqp", "osqp", "scs", "pyomo:highs")


class Run(NamedTuple):
    solved: bool
    seconds: float
    nodes: int
    objective: float | None
    solution: Any = None

    def __str__(self) -> str:
        return f"{self.seconds:.2f} ({self.nodes})" if self.solved else f"– ({self.nodes})"


@contextmanager
def cpu_limit(seconds: float, stop: Callable[[], None]) -> Iterator[None]:
    """Call ``stop`` from another thread once the block has used so much CPU time."""
    end, done = time.process_time() + seconds, threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            if time.process_time() > end:
                stop()

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def run_rltphase(program: rltphase.Program, limit: float, **options: Any) -> Run:
    start, budget = time.process_time(), Budget()
    with cpu_limit(limit, budget.interrupt):
        solution = rltphase.optimize(program, budget=budget, threads=1, time_limit=WALL_FACTOR * limit, **options)
        seconds = time.process_time() - start
    solved = solution.status in ("optimal", "infeasible") and seconds <= limit
    return Run(solved, min(seconds, limit), solution.nodes, solution.objective, solution)


def run_scip(path: Path, limit: float) -> Run:
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    # Its own CPU clock is read so often that it can slow SCIP several times.
    model.setParams({"limits/gap": GAP, "limits/absgap": 1e-6, "limits/time": WALL_FACTOR * limit})
    start = time.process_time()
    with cpu_limit(limit, model.interruptSolve):
        model.optimizeNogil()
        seconds = time.process_time() - start
    solved = model.getStatus() in ("optimal", "gaplimit", "infeasible") and seconds <= limit
    return Run(solved, min(seconds, limit), model.getNTotalNodes(), model.getObjVal() if model.getNSols() else None)


def is_wrong(program: rltphase.Program, solution: rltphase.Solution, known: list[float]) -> bool:
    """A bound beyond a known value, a claim of infeasibility against one, or a point that is not feasible."""
    sign, bound = 1 if program.sense == "minimize" else -1, solution.bound
    beyond = bound is not None and any(sign * (bound - value) > TOLERANCE * max(1, abs(value)) for value in known)
    broken = solution.point is not None and program.violation(solution.point) > TOLERANCE
    return beyond or broken or (solution.status == "infeasible" and bool(known))


def shifted_mean(runs: list[Run], shift: float) -> float:
    return math.exp(statistics.fmean(math.log(run.seconds + shift) for run in runs)) - shift


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))


def compare(path: Path, listed: str, limit: float) -> dict[str, Any]:
    program = rltphase.read_pip(path)
    ours, scip = run_rltphase(program, limit), run_scip(path, limit)
    known = [float(value) for value in (listed, scip.objective) if value not in ("", None)]
    degree = max(map(len, program.monomials))
    return {
        "cells": [path.stem, len(program.names), int(program.integer.sum()), len(program.constraints), degree],
        "groups": ["all", "integer" if program.integer.any() else "continuous"],
        "wrong": is_wrong(program, ours.solution, known),
        "runs": {"rltphase": ours[:4], "SCIP": scip[:4]},
    }


def against_scip(folder: Path, limit: float, quick: bool, record: Path | None) -> None:
    """folder : with ``optima.csv`` or ``known.csv``. record : keeps each result, so that a run can be resumed."""
    with next(path for name in ("optima.csv", "known.csv") if (path := folder / name).exists()).open() as file:
        known = {
            e.get("name") or e["instance"]: e.get("optimum") or e.get("best_known", "") for e in csv.DictReader(file)
        }
    results = json.loads(record.read_text()) if record and record.exists() else {}
    header("Program", "Variables", "Integers", "Constraints", "Degree", "rltphase", "SCIP")
    for name in sorted(known, key=str.lower)[:: 10 if quick else 1]:
        if name not in results:
            results[name] = compare(folder / f"{name}.pip", known[name], limit)
            if record:
                record.write_text(json.dumps(results))
        row(*results[name]["cells"], *(Run(*run) for run in results[name]["runs"].values()))
    print(f"\nWrong answers: {[name for name, result in results.items() if result['wrong']] or 'none'}\n")
    header("Programs", "Solver", "Solved", *(f"Mean, shift {shift:g} s" for shift in SHIFTS))
    for group, solver in itertools.product(("all", "continuous", "integer"), ("rltphase", "SCIP")):
        if runs := [Run(*result["runs"][solver]) for result in results.values() if group in result["groups"]]:
            means = (f"{shifted_mean(runs, shift):.2f}" for shift in SHIFTS)
            row(group, solver, f"{sum(run.solved for run in runs)} of {len(runs)}", *means)


def silicon() -> tuple[rltphase.Program, dict[str, Any]]:
    """The bundled phasing program, with every node sent to the node solver."""
    return rltphase.phasing_program("si110"), {"gap": 1e-3, "screening": False}


def by_switch(folder: Path, limit: float, quick: bool) -> None:
    cases = [(rltphase.read_pip(folder / f"{name}.pip"), {}) for name in SAMPLE] + [silicon()]
    header("Setting", *SAMPLE, "si110", "Mean")
    for switch in SWITCHES[:3] if quick else SWITCHES:
        runs = [run_rltphase(program, limit, **own, **switch) for program, own in cases]
        label = ", ".join(f"`{name}={value}`" for name, value in switch.items()) or "default"
        row(label, *runs, f"{shifted_mean(runs, SHIFTS[1]):.2f}")


def by_solver(folder: Path, limit: float, quick: bool) -> None:
    names = ("hs060", "p_10_3_5_75_1")
    fit, own = silicon()
    cases = [(rltphase.read_pip(folder / f"{name}.pip"), {}) for name in names]
    cases += [(fit, own | {"least_squares": form}) for form in ("lp", "qp")]
    header("Solver", *names, "si110 as LP", "si110 as QP", "Fallbacks")
    for solver in SOLVERS[:2] if quick else SOLVERS:
        runs = [run_rltphase(program, limit, solver=solver, obbt="none", **own) for program, own in cases]
        counts = [run.solution.statistics for run in runs]
        row(f"`{solver}`", *runs, f"{sum(c.fallbacks for c in counts)} of {sum(c.relaxations for c in counts)}")


def main() -> None:
    tables = {"switches": by_switch, "solvers": by_solver}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--reference", type=Path, required=True, help="the folder that holds polynomials/ and programs/"
    )
    parser.add_argument("--table", choices=["scip", "programs", *tables], default="scip")
    parser.add_argument("--record", type=Path, help="a file from which a comparison with SCIP is resumed")
    parser.add_argument("--limit", type=float, default=10.0, help="CPU seconds for each run")
    parser.add_argument("--quick", action="store_true", help="a few programs and settings, 1 s each at most")
    arguments = parser.parse_args()
    # Load every library before the first clock starts.
    rltphase.optimize(rltphase.Program("x", [0], [1], {(0, 0): 1.0}), solver="clarabel", bernstein=False)
    with threadpool_limits(1):
        limit = min(arguments.limit, 1.0) if arguments.quick else arguments.limit
        folder = arguments.reference / ("programs" if arguments.table == "programs" else "polynomials")
        if arguments.table in tables:
            tables[arguments.table](folder, limit, arguments.quick)
        else:
            against_scip(folder, limit, arguments.quick, arguments.record)


if __name__ == "__main__":
    main()
