"""Solve the measured reference cases, and score them against atom models."""

import argparse
import json
import logging
import time
from pathlib import Path

import matplotlib.pyplot as plt

import rltphase
from rltphase.report.drawing import draw_comparison, draw_potential

# Each case: its data, the crystal to score against, and whether that crystal is also the start.
CASES = {
    "srtio3": ("srtio3_measured.npz", "srtio3_measured.truth.csv", False),
    "gaas_measured_start": ("felix/gaas_measured", "felix/gaas_measured/felix.cif", True),
    "gaas_simulated_start": ("felix/gaas_simulated", "felix/gaas_simulated/felix.cif", True),
    "srtio3_short_start": ("felix/srtio3_short.npz", "felix/srtio3_short.cif", True),
    "diamond_measured_start": ("felix/diamond_measured.npz", "felix/diamond_measured.cif", True),
    "gaas_measured": ("felix/gaas_measured", "felix/gaas_measured/felix.cif", False),
    "gaas_simulated": ("felix/gaas_simulated", "felix/gaas_simulated/felix.cif", False),
}
DRAWN = ("srtio3", "gaas_measured")


def draw(result: rltphase.Result, path: Path) -> None:
    """The six brightest discs beside their fits, and the potential."""
    figure, (discs, potential) = plt.subplots(1, 2, figsize=(10, 3.4), width_ratios=[2.2, 1], layout="constrained")
    data = result.dataset
    draw_comparison(discs, data, result.predicted, (-data.intensity.sum(axis=0)).argsort()[:12:2])
    draw_potential(potential, data.geometry, result.factors)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=70)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--reference", type=Path, required=True)
parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
parser.add_argument("--seeds", type=int, nargs="+", default=[0])
parser.add_argument("--set", nargs="+", default=[], metavar="NAME=JSON", help="settings other than the defaults")
parser.add_argument("--out", type=Path, default=Path("docs/figures"))
parser.add_argument("--quick", action="store_true", help="stop each run after five seconds")
arguments = parser.parse_args()
logging.basicConfig(format="%(relativeCreated)8.0f ms  %(message)s")
logging.getLogger("rltphase").setLevel(logging.INFO)
settings = {name: json.loads(value) for name, value in (pair.split("=") for pair in arguments.set)}
if arguments.quick:
    settings["time_limit"] = 5

for case in arguments.cases:
    data, crystal = (arguments.reference / "cases" / name for name in CASES[case][:2])
    for seed in arguments.seeds:
        began = time.process_time()
        start = crystal if CASES[case][2] else None
        result = rltphase.solve(data, start=start, seed=seed, **settings)
        figures = rltphase.compare(result, crystal).scores() | {
            "thickness_nm": result.thickness_nm,
            "r_factor": result.r_factor,
            "mean_disc_correlation": result.mean_disc_correlation,
            "cpu_seconds": time.process_time() - began,
        }
        print(f"{case}, seed {seed}: {result.verdict}; {'; '.join(result.verdict_reasons)}")
        for table in (figures, result.evidence, result.instrument["held_out_gains"]):
            print("   ", ", ".join(f"{name} {value:.4g}" for name, value in table.items()), flush=True)
        if seed == 0 and case in DRAWN:
            draw(result, arguments.out / f"{case}.png")
