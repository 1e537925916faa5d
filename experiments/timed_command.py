"""Run ``rltphase solve`` as a user would, in a process of its own, and keep what it cost. For Linux and macOS."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def environment(threads=1):
    return os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads))


def script(path, *arguments):
    """The output of a Python script."""
    command = [sys.executable, path, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment()).stdout


def solve(data, out, *flags, release=None, threads=1):
    """The contents of ``result.json``, with the run's ``cost``. A run that ``out`` already holds is not made again.

    release : a checkout of another release, to run in place of the installed one.
    """
    out = Path(out).resolve()
    if not (out / "cost.json").exists():
        out.mkdir(parents=True, exist_ok=True)
        command = [sys.executable, "-m", "rltphase", "solve", Path(data).resolve(), "--out", out, *map(str, flags)]
        began = heard = time.monotonic()
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": release or out}
        process, silence = subprocess.Popen(command, env=environment(threads), **options), 0.0
        with (out / "log.txt").open("w") as log:
            for line in process.stdout:
                silence, heard = max(silence, time.monotonic() - heard), time.monotonic()
                print(f"{heard - began:6.1f}  {line}", end="", file=log, flush=True)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"the run failed; see {out / 'log.txt'}")
        cost = {"cpu": usage.ru_utime + usage.ru_stime, "wall": time.monotonic() - began, "silence": silence}
        cost["gigabytes"] = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
        (out / "cost.json").write_text(json.dumps(cost))
    return json.loads((out / "result.json").read_text()) | {"cost": json.loads((out / "cost.json").read_text())}


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*titles):
    print_row(*titles)
    print_row(*["---"] * len(titles))
