"""Time one search on one thread and on several, by the wall clock. The machine must be otherwise idle."""

import argparse
import time

import rltphase


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", help="a program file")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--gap", type=float, default=1e-4)
    parser.add_argument("--time-limit", type=float)
    arguments = parser.parse_args()
    print("| Threads | Status | Objective | Bound | Nodes | Seconds | Speed-up |", "| --- " * 7 + "|", sep="\n")
    times = []
    for threads in arguments.threads:
        start = time.perf_counter()
        found = rltphase.optimize(
            arguments.program, threads=threads, gap=arguments.gap, time_limit=arguments.time_limit
        )
        times.append(time.perf_counter() - start)
        cells = threads, found.status, found.objective, found.bound, found.nodes, times[-1], times[0] / times[-1]
        print("|", " | ".join(f"{c:.6g}" if isinstance(c, float) else str(c) for c in cells), "|", flush=True)


if __name__ == "__main__":
    main()
