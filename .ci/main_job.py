"""Use the installed package as a new user would, away from the source tree, and check the answers."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

# The largest x y with x + 2 y <= 4 is 2.
PROGRAM = "Maximize\n x y\nSubject to\n x + 2 y <= 4\nBounds\n x <= 9\n y <= 9\nEnd\n"
CALIBRATION = "--cell 4 4 4 90 90 90 --zone-axis 0 0 1 --x-axis 1 0 0 --voltage-kv 200 --rotation-deg 0 --no-mirror"


def rltphase(folder: Path, arguments: str) -> str:
    print("rltphase", arguments, flush=True)
    command = [sys.executable, "-m", "rltphase", *arguments.split()]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


def phase_silicon(folder: Path) -> None:
    rltphase(folder, "solve si110 --out si")
    result = json.loads((folder / "si/result.json").read_text(encoding="utf-8"))
    assert (result["verdict"], result["certificate"]["status"]) == ("solved", "optimal"), result["verdict_reasons"]
    assert json.loads(rltphase(folder, "compare si si110 --json"))["correlation"] > 0.99


def optimize(folder: Path) -> None:
    (folder / "product.pip").write_text(PROGRAM)
    for solver in ("highs", "clarabel"):  # the second by way of CVXPY
        solution = json.loads(rltphase(folder, f"optimize product.pip --json --quiet --solver {solver}"))
        assert solution["status"] == "optimal", solution
        assert abs(solution["objective"] - 2) < 1e-3, solution
    (folder / "study.toml").write_text('inputs = ["product.pip"]\n')
    assert "1 of 1 succeeded" in rltphase(folder, "study study.toml --out study")


def convert_a_compressed_stack(folder: Path) -> None:
    images = np.arange(50, dtype=np.uint16).reshape(2, 5, 5)
    tifffile.imwrite(folder / "discs.tif", images, compression="lzw")
    (folder / "discs.txt").write_text("1 0 0\n0 1 0\n")
    rltphase(folder, f"convert discs.tif --reflections discs.txt --tilt-step-mrad 2 {CALIBRATION} --out discs.npz")
    with np.load(folder / "discs.npz") as stored:
        assert (images.reshape(2, -1) == stored["intensity"].T).all()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for job in (phase_silicon, optimize, convert_a_compressed_stack):
            job(Path(scratch))
