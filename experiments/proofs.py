"""Write and verify proofs: of a folder of programs with known optima, or of the two phasing programs.

Times are CPU seconds. Each line is printed as it is measured.
"""

import argparse
import csv
import tempfile
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

import rltphase

CASES = {"si110_4nm": "F d -3 m:2", "zns110_3nm": "F -4 3 m"}
# The listed optima come from solvers that accept points which are infeasible by 1e-6.
TOLERANCE = 1e-5


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def measure(path: Path, scratch: Path, limit: float, gap: float, optimum: float | None = None) -> bool:
    """Whether the proof is valid and closes the gap."""
    proof, start = scratch / "proof", time.process_time()
    solution = rltphase.optimize(path, proof=proof, time_limit=limit, gap=gap, threads=1)
    searched = time.process_time()
    found = rltphase.verify(path, proof)
    times = f"{searched - start:.2f}", f"{time.process_time() - searched:.2f}"
    outcome = solution.status if found.valid else f"INVALID: {found.reason}"
    if found.bound is not None and optimum is not None:
        sign = 1 if rltphase.read_program(path).sense == "minimize" else -1
        outcome += " WRONG" * (sign * (found.bound - optimum) > TOLERANCE * max(1, abs(optimum)))
    left = "–" if None in (found.bound, found.objective) else f"{abs(found.objective - found.bound):.2g}"
    size = f"{proof.stat().st_size / 1e6:.3f}"
    row(path.stem, outcome, found.bound, left, solution.nodes, found.leaves, size, *times)
    return outcome == "optimal"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", type=Path, required=True, help="the folder that holds polynomials/ and cases/")
    parser.add_argument("--part", choices=("polynomials", "programs", "phasing"), default="polynomials")
    parser.add_argument("--limit", type=float, default=60.0, help="seconds on the wall clock for each search")
    parser.add_argument("names", nargs="*", help="only these")
    arguments = parser.parse_args()
    titles = "Program", "Status", "Bound", "Objective − bound", "Nodes", "Leaves", "MB", "Search", "Check"
    row(*titles)
    row(*["---"] * len(titles))
    proved = []
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        scratch, folder = Path(name), arguments.reference / arguments.part
        if arguments.part == "phasing":
            for case in arguments.names or CASES:
                data, path = arguments.reference / "cases" / f"{case}.npz", scratch / f"{case}.pip"
                rltphase.write_pip(rltphase.phasing_program(data, space_group=CASES[case]), path)
                proved.append(measure(path, scratch, arguments.limit, 1e-3))
        else:
            with next(folder.glob("*.csv")).open() as file:
                optima = {
                    entry.get("name") or entry["instance"]: entry.get("optimum") or entry.get("best_known")
                    for entry in csv.DictReader(file)
                }
            for case in arguments.names or optima:
                optimum = float(optima[case]) if optima[case] else None
                proved.append(measure(folder / f"{case}.pip", scratch, arguments.limit, 1e-4, optimum))
    print(f"\nProved to the gap: {sum(proved)} of {len(proved)}")


if __name__ == "__main__":
    main()
