"""The default solve on random crystals from an independent simulation, each on one thread.

Thin crystals get their space group, and the others none. Cases and results are kept in the work folder, so a second
call goes on where the first one stopped.
"""

import argparse
import json
from pathlib import Path
from statistics import median

from timed_command import print_header, print_row, script, solve


def measure(case, out, release=None):
    """The reference folder's own script does the scoring."""
    about = json.loads(case.with_suffix(".json").read_text())
    flags = ["--space-group", about["group"]] if arguments.kind == "thin" else []
    result = solve(case.with_suffix(".npz"), out / case.name, *flags, release=release)

    def score(table, answer):
        return json.loads(script(arguments.reference / "score.py", out / case.name / table, f"{case}.{answer}.csv"))

    row = about | result | result["cost"] | score("structure_factors.csv", "truth")
    if about.get("upper_factors"):
        row["upper_correlation"] = score("all_factors.csv", "layers")["upper_correlation"]
    wrong = row["correlation"] < 0.98 or row["worst_strong_phase_error_deg"] > 30
    return row | {"wrong": wrong, "right": row["correlation"] >= 0.99, "solved": row["verdict"] == "solved"}


def summarize(title, rows):
    right, wrong = ([row for row in rows if row[key]] for key in ("right", "wrong"))
    print(f"\n{title}: {len(right)} of {len(rows)} right, of which {sum(row['solved'] for row in right)} solved")
    print(f"{len(wrong)} wrong, of which {sum(row['solved'] for row in wrong)} solved")
    seconds = [row["cpu"] for row in rows]
    print(f"CPU: median {median(seconds):.1f} s, most {max(seconds):.0f} s; {max(r['gigabytes'] for r in rows):.2f} GB")
    if arguments.kind == "layered":
        print(f"{sum(row['correlation'] >= 0.995 and row['r_factor'] < 0.04 for row in rows)} reach 0.995 and R < 0.04")
        if rich := [row["upper_correlation"] for row in rows if row["upper_factors"] >= 20]:
            print(f"median upper correlation of the {len(rich)} with 20 or more upper factors: {median(rich):.3f}")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("kind", choices=("thin", "thick", "rough", "layered"))
parser.add_argument("seeds", nargs=2, type=int, help="the first, and one past the last")
parser.add_argument("--reference", type=Path, required=True, help="the folder of reference data")
parser.add_argument("--work", type=Path, default=Path("out/census"), help="where the cases go")
parser.add_argument("--label", default="current", help="the folder within it for the results")
parser.add_argument("--peer", type=Path, help="a checkout of an earlier release, to run after each case")
arguments, rows, peers = parser.parse_args(), [], []

titles = "Seed", "Group", "Discs", "nm", "Correlation", "Worst phase (°)", "R", "Upper", "Verdict", "CPU (s)"
print_header(*titles, "Peer's correlation, verdict and CPU")
for seed in range(*arguments.seeds):
    case = arguments.work / f"{arguments.kind}{seed}"
    if not case.with_suffix(".json").exists():
        script(arguments.reference / "census.py", arguments.kind, seed, seed + 1, arguments.work)
    rows.append(row := measure(case, arguments.work / arguments.label))
    beside = ""
    if arguments.peer:
        peers.append(peer := measure(case, arguments.work / "peer", arguments.peer))
        beside = f"{peer['correlation']}, {peer['verdict']}, {peer['cpu']:.0f}"
    facts = (row[key] for key in ("group", "discs", "nm", "correlation", "worst_strong_phase_error_deg"))
    fit = f"{row['r_factor']:.3f}", row.get("upper_correlation", ""), row["verdict"], f"{row['cpu']:.0f}"
    print_row(seed, *facts, *fit, beside)
summarize("This release", rows)
if peers:
    summarize("The peer", peers)
