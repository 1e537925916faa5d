"""Run the shipped studies, print their tables and draw their figures. Runs that are saved are not repeated."""

import argparse
from pathlib import Path

import rltphase
from rltphase.study.figures import map_figure, profile_figure
from rltphase.study.statistics import grouped, performance_ratios, summarize

STUDIES = {path.stem: path for path in sorted((Path(__file__).parent / "studies").glob("*.toml"))}
COST = "cpu_seconds"


def print_table(header, lines):
    for cells in [header, ["---"] * len(header), *lines]:
        print("|", " | ".join(map(str, cells)), "|")
    print()


def compare_solvers(rows):
    summaries = summarize(rows, COST, shift=1.0)
    own = grouped(rows, "configuration")

    def total(summary, column):
        return sum(row.get(column) or 0 for row in own[summary.configuration])

    lines = [
        [
            summary.configuration,
            f"{summary.successes}/{summary.runs}",
            f"{summary.mean_seconds:.2f}",
            "–" if summary.mean_nodes is None else f"{summary.mean_nodes:.0f}",
            total(summary, "relaxations"),
            total(summary, "fallbacks"),
            f"{1e3 * total(summary, 'solver_seconds') / (total(summary, 'relaxations') or 1):.1f}",
        ]
        for summary in summaries
    ]
    print_table(["Configuration", "Solved", "CPU s", "Nodes", "Relaxations", "Fallbacks", "ms each"], lines)
    times = [
        [name, *(f"{row[COST]:.2f}" if row["success"] else row["status"] or row["outcome"] for row in group)]
        for name, group in grouped(rows, "instance").items()
    ]
    print_table(["CPU s", *own], times)
    ratios = performance_ratios(rows, COST)
    return profile_figure({summary.configuration: ratios[summary.configuration] for summary in summaries})


def map_right_phases(rows):
    for axis in ("input", "simulate.max_tilt_mrad", "simulate.dose"):
        thicknesses = list(grouped(rows, "simulate.thickness_nm"))
        lines = [
            [q_max, value, *map(share, grouped(group, "simulate.thickness_nm").values())]
            for q_max, own in grouped(rows, "settings.q_max").items()
            for value, group in grouped(own, axis).items()
        ]
        print_table(["q_max", axis, *(f"{thickness} nm" for thickness in thicknesses)], lines)
    print(f"{sum(row['status'] == 'optimal' for row in rows)} of {len(rows)} optima are certified\n")
    return map_figure(rows, "simulate.thickness_nm", "settings.q_max", ["input"])


def share(rows):
    return f"{sum(row['success'] for row in rows)}/{len(rows)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=STUDIES, action="append", help="this study, rather than all")
    parser.add_argument("--runs", type=Path, default=Path("out/studies"), help="where tables and reports go")
    parser.add_argument("--out", type=Path, default=Path("docs/figures"))
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.only or STUDIES:
        study = rltphase.run_study(
            STUDIES[name], arguments.runs / name, workers=arguments.workers, quick=arguments.quick
        )
        if study.interrupted:
            raise SystemExit(130)
        print(f"{name}\n")
        figure = map_right_phases(study.rows) if name == "small_cells" else compare_solvers(study.rows)
        figure.savefig(arguments.out / f"study_{name}.png", dpi=90)


if __name__ == "__main__":
    main()
