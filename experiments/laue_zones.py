"""The default solve, with no space group, on random layered crystals. Each runs in a process of its own, on one thread.

Cases and rows are kept in the work folder, so a second call goes on where the first one stopped.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

import rltphase

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def script(path, *arguments):
    command = [sys.executable, path, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | ONE_THREAD).stdout


def measure(reference, case):
    """The figures of one case. The reference folder's own script does the scoring."""
    result = rltphase.solve(f"{case}.npz")
    rltphase.write_result(result, case)
    seconds, peak = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    flat, upper = (
        json.loads(script(reference / "score.py", case / table, f"{case}.{answer}.csv"))
        for table, answer in (("structure_factors.csv", "truth"), ("all_factors.csv", "layers"))
    )
    row = json.loads(Path(f"{case}.json").read_text()) | flat | {"upper_correlation": upper.get("upper_correlation")}
    row |= {"r": result.r_factor, "verdict": result.verdict, "zones": result.instrument["laue_zones"]}
    return row | {"seconds": seconds, "gigabytes": peak}


def report(rows):
    print(
        "| Seed | Group | Period (Å) | nm | Discs | Upper factors | Zones | Correlation | R | Upper correlation ",
        end="",
    )
    print("| Verdict | CPU (s) | Peak (GB) |\n" + "|---" * 13 + "|")
    for seed, row in rows.items():
        upper = "" if row["upper_correlation"] is None else f"{row['upper_correlation']:.3f}"
        facts = " | ".join(str(row[key]) for key in ("group", "period", "nm", "discs", "upper_factors", "zones"))
        print(f"| {seed} | {facts} | {row['correlation']:.4f} | {row['r']:.3f} | {upper} ", end="")
        print(f"| {row['verdict']} | {row['seconds']:.0f} | {row['gigabytes']:.2f} |")
    good = sum(row["correlation"] >= 0.995 and row["r"] < 0.04 for row in rows.values())
    wrong = [row for row in rows.values() if row["correlation"] < 0.99 or row["worst_strong_phase_error_deg"] > 30]
    print(f"\n{good} of {len(rows)} reach 0.995 with R under 0.04; {len(wrong)} are wrong, ", end="")
    print(f"and {sum(row['verdict'] == 'solved' for row in wrong)} of those are called solved")
    if rich := [row["upper_correlation"] for row in rows.values() if row["upper_factors"] >= 20]:
        print(f"median upper correlation of the {len(rich)} with 20 or more: {statistics.median(rich):.4f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", type=Path, required=True, help="the folder of reference data")
    parser.add_argument("--work", type=Path, default=Path("laue_zones"), help="where cases and results go")
    parser.add_argument("--seeds", nargs=2, type=int, default=(9000, 9016), help="the first, and one past the last")
    parser.add_argument("--quick", action="store_true", help="the first seed only")
    parser.add_argument("--case", type=Path, help=argparse.SUPPRESS)
    arguments, rows = parser.parse_args(), {}
    if arguments.case:
        print(json.dumps(measure(arguments.reference, arguments.case)))
        return
    for seed in range(*arguments.seeds)[: 1 if arguments.quick else None]:
        case = arguments.work / f"layered{seed}"
        if not case.with_suffix(".json").exists():
            script(arguments.reference / "census.py", "layered", seed, seed + 1, arguments.work)
        if not (kept := case.with_suffix(".row")).exists():
            kept.write_bytes(script(__file__, "--reference", arguments.reference, "--case", case))
        rows[seed] = json.loads(kept.read_text())
    report(rows)


if __name__ == "__main__":
    main()
