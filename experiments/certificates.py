"""Time to a phasing certificate at a gap of 1e-3: against SCIP, against the number of unknowns, and for each lever.

Both solvers start from the built program alone, on one thread. Times are CPU time; the limits are wall time.
"""

import argparse
import resource
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
from threadpoolctl import threadpool_limits

import rltphase
from rltphase.study.peers import solve_with_scip

GAP = 1e-3
SILICON, ZINC_BLENDE = "F d -3 m:2", "F -4 3 m"
CASES = ("si110_4nm", SILICON), ("zns110_3nm", ZINC_BLENDE), ("zns110_closed", ZINC_BLENDE)
SERIES = {ZINC_BLENDE: (9, 13, 17, 23, 27), None: (9, 13, 17, 19, 23, 27)}
"""For each space group, how many of the innermost discs are kept."""
LARGER = {32: 0.97, 34: 1.05, 38: 1.11}
"""Unknowns without symmetry, and the reach in 1/Å of the discs of the bundled ZnS that gives them."""
LEVERS = [
    {"solver": "highs"},
    {"screened_per_relaxation": 10**9},
    {"solver": "highs", "contraction": False},
    {"solver": "highs", "strengthening": False},
    {"screening": False},
]


def program_of(name, space_group, discs=None):
    dataset = rltphase.load(arguments.reference / "cases" / f"{name}.npz")
    kept = dataset.geometry.g_length(dataset.hkl).argsort(kind="stable")[:discs]
    kept.sort()
    dataset = replace(dataset, hkl=dataset.hkl[kept], intensity=dataset.intensity[:, kept])
    return rltphase.phasing_program(dataset, space_group=space_group)


def ours(title, program, **levers):
    started = time.process_time()
    solution = rltphase.optimize(program, gap=GAP, time_limit=arguments.time_limit, threads=1, **levers)
    seconds, counts = time.process_time() - started, solution.statistics
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    splits = f"{counts.branched} split, {counts.branched_without_solver} without the solver"
    note = f"{counts.relaxations} LPs, {splits}, {megabytes:.0f} MB so far {levers or ''}"
    return reported(title, "rltphase", program, solution, seconds, note)


def scip(title, program):
    with tempfile.TemporaryDirectory() as folder:
        rltphase.write_pip(program, Path(folder) / "program.pip")
        solution = solve_with_scip(Path(folder) / "program.pip", gap=GAP, time_limit=arguments.time_limit)
    return reported(title, "SCIP", program, solution, solution.cpu_seconds)


def reported(title, solver, program, solution, seconds, note=""):
    values = " ".join("none" if value is None else f"{value:.6f}" for value in (solution.objective, solution.bound))
    size = f"{len(program.names)} unknowns, {len(program.monomials)} monomials"
    ending = f"{solution.status} {values}, {solution.nodes} nodes"
    print(f"{title}, {size}: {solver} {ending}, {seconds:.2f} s {note}", flush=True)
    return len(program.names), seconds, solution.status == "optimal"


def against_scip():
    for name, group in CASES[: 1 if arguments.quick else 2]:
        program = program_of(name, group)
        own = ours(name, program)[1]
        _, peer, certified = scip(name, program)
        print(f"ratio {'' if certified else 'over '}{peer / own:.1f}")


def levers():
    for name, group in CASES[: 1 if arguments.quick else 3]:
        program = program_of(name, group)
        for lever in LEVERS:
            ours(name, program, **lever)


def largest():
    for unknowns in [] if arguments.quick else arguments.unknowns:
        dataset = rltphase.simulate("zns110", disc_g_max=LARGER[unknowns], factor_g_max=LARGER[unknowns])
        ours("zns110", rltphase.phasing_program(dataset))


def scaling():
    runs = {}
    for group, counts in SERIES.items():
        programs = [program_of("zns110_closed", group, discs) for discs in counts[: 2 if arguments.quick else None]]
        runs["rltphase", group] = [ours(group, program) for program in programs]
        done = runs["SCIP", group] = []
        for program in programs:
            if all(certified for _, _, certified in done):  # larger programs are not tried after a failure
                done.append(scip(group, program))
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for (solver, group), points in runs.items():
        colour, shape = "C0" if solver == "rltphase" else "C1", "o" if group else "s"
        unknowns, seconds, _ = zip(*points, strict=True)
        name = f"{solver}, {group or 'no symmetry'}"
        axes.semilogy(unknowns, seconds, shape + ("-" if group else "--"), color=colour, label=name)
        for count, spent, certified in points:
            if not certified:
                axes.plot(count, spent, shape, color=colour, markerfacecolor="white")
    axes.set(xlabel="real unknowns", ylabel="CPU seconds", xticks=range(2, 26, 2))
    axes.set_title("Time to a certificate; open marks ended at the time limit")
    axes.legend()
    figure.savefig(arguments.out / "certificates.png", dpi=90)


PARTS = {"scip": against_scip, "scaling": scaling, "levers": levers, "largest": largest}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--reference", type=Path, required=True, help="the folder of reference data")
parser.add_argument("--part", choices=PARTS, action="append", help="default: all")
parser.add_argument("--time-limit", type=float, default=120, help="seconds for each run")
parser.add_argument("--unknowns", type=int, choices=LARGER, nargs="+", default=[32], help="for the part largest")
parser.add_argument("--out", type=Path, default=Path("docs/figures"))
parser.add_argument("--quick", action="store_true", help="the smallest programs, for 3 s each")
arguments = parser.parse_args()
if arguments.quick:
    arguments.time_limit = 3

with threadpool_limits(1):
    # This loads the solvers, off the clock.
    rltphase.optimize(rltphase.phasing_program(rltphase.simulate("si110", tilts=16), q_max=3, space_group=SILICON))
    for part in arguments.part or PARTS:
        PARTS[part]()
