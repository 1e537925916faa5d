"""The paper's silicon example: discs against kinematic curves, and the potentials for q_max = 3 and 4."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import rltphase
from rltphase.crystal.alignment import compare_factors
from rltphase.crystal.geometry import U_PER_VOLT
from rltphase.crystal.lattice import label, locate
from rltphase.phasing.estimate.kinematic import kinematic_curves


def draw_discs(dataset, thickness_nm, path):
    figure, axes = plt.subplots(1, 4, figsize=(11, 2.6), layout="constrained", sharey=True)
    for hkl, pair in zip([(1, -1, -3), (2, -2, -2)], axes.reshape(2, 2), strict=True):
        disc = dataset.intensity[:, locate(dataset.hkl, hkl)]
        curve = kinematic_curves(dataset.geometry, np.array([hkl]), dataset.tilt_mrad, thickness_nm)[:, 0]
        for panel, values, title in zip(pair, (disc, curve), ("Bloch waves", "kinematic, Å⁴"), strict=True):
            figure.colorbar(panel.tricontourf(*dataset.tilt_mrad.T, values, 24, cmap="magma"), format="%.2g")
            panel.set(title=f"{label(hkl)}: {title}", aspect="equal", xlabel="tilt x (mrad)")
    axes[0].set_ylabel("tilt y (mrad)")
    figure.savefig(path, dpi=80)


def draw_potentials(geometry, crystals, path):
    """One rectangular cell of each, with its least value set to zero as in the paper."""
    edges = geometry.cell[0] / np.sqrt(2), geometry.cell[0]
    points = np.stack(np.meshgrid(*(np.linspace(0, edge, 120) for edge in edges)), axis=-1)
    maps = [(np.exp(-2j * np.pi * points @ geometry.g(f.hkl).T) @ f.u).real / U_PER_VOLT for f in crystals.values()]
    figure, axes = plt.subplots(1, len(maps), figsize=(10, 3.1), layout="constrained", sharey=True)
    for panel, title, volts in zip(axes, crystals, maps, strict=True):
        image = panel.imshow(volts - volts.min(), origin="lower", extent=(0, edges[0], 0, edges[1]), cmap="magma")
        image.set_clim(0, np.ptp(maps[0]))
        panel.set(title=title, xlabel="x (Å)")
    axes[0].set_ylabel("y (Å)")
    figure.colorbar(image, ax=axes, label="V")
    figure.savefig(path, dpi=80)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("docs/figures"))
parser.add_argument("--quick", action="store_true", help="fewer tilts")
arguments = parser.parse_args()

model = rltphase.load_model("si110", **{"tilts": 100} if arguments.quick else {})
dataset = rltphase.simulate(model)
truth = model.factors().select(dataset.hkl[dataset.diffracted])
crystals = {"true": truth}
print(f"{dataset.measured[:, dataset.diffracted].sum()} equations")
for q_max in (3, 4):
    result = rltphase.solve(dataset, method="rlt", space_group="F d -3 m:2", q_max=q_max, refine=False)
    polynomial, certificate = result.polynomial, result.certificate
    print(
        f"q_max {q_max}: {result.kinematic_thickness_nm:.4f} nm, {polynomial.unknowns} unknowns, "
        f"{polynomial.monomials} monomials, {certificate.statistics['rows']} RLT rows, {certificate.status} after "
        f"{certificate.nodes} nodes and {certificate.seconds:.2f} s, runner-up at {polynomial.rival_ratios[0]:.6f}"
    )
    found = {f"q_max = {q_max}": polynomial.factors}
    if polynomial.rival_ratios[0] < 1.001:
        found[f"q_max = {q_max}, equally good"] = polynomial.rivals[0]
    for title, factors in found.items():
        comparison = compare_factors(dataset.geometry, factors, truth)
        crystals[title] = comparison.aligned
        print(f"  {title}: r_complex {comparison.r_complex:.4f}")
draw_discs(dataset, result.kinematic_thickness_nm, arguments.out / "silicon_discs.png")
draw_potentials(dataset.geometry, crystals, arguments.out / "silicon_potentials.png")
