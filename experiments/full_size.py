"""The default solve on simulated images of thick samples, with a blur, a background and a scale for each disc.

The blur is SciPy's Gaussian filter on the pixels, and so shares nothing with the fitted one.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from timed_command import print_header, print_row, solve

import rltphase
from rltphase.slab.propagator import Propagator

MODEL = """format_version = 1
[crystal]
cell = [{edge}, {edge}, {edge}, 90, 90, 90]
space_group = "F -4 3 m"
atoms = [
    {{ element = "{first}", position = [0, 0, 0], b_iso = {b_iso} }},
    {{ element = "{second}", position = [0.25, 0.25, 0.25], b_iso = {b_iso} }},
]
[experiment]
zone_axis = [1, -1, 0]
x_axis = [0, 0, 1]
thickness_nm = {thickness_nm}
disc_g_max = {disc_g_max}
beam_g_max = {beam_g_max}
absorption = {absorption}
"""
WIDEST_TILT_MRAD, BLUR_MRAD, DOSE, BACKGROUND = 25.0, 0.35, 1e5, 0.002


class Case(NamedTuple):
    """A crystal of the zinc blende type. kept : the share of the discs. known : whether it is given as the start."""

    first: str
    second: str
    edge: float
    b_iso: float
    absorption: float
    thickness_nm: float
    disc_g_max: float
    pixels: int = 170
    kept: float = 1.0
    known: bool = False


CASES = {
    "gap": Case("Ga", "P", 5.4505, 0.55, 0.05, 120, 1.38),
    "silicon": Case("Si", "Si", 5.4309, 0.46, 0.025, 120, 1.38),
    "germanium_half": Case("Ge", "Ge", 5.658, 0.57, 0.06, 130, 1.25, pixels=128, kept=0.5),
    "diamond_quadrant": Case("C", "C", 3.5667, 0.15, 0.01, 220, 1.9, pixels=160, kept=0.25, known=True),
}


def images(model, case, zoom, rng):
    """zoom : pixels along each side of a simulated one. Blurred discs are smooth enough to be interpolated."""
    discs, margin, step = model.discs(), 6, 2 * WIDEST_TILT_MRAD / case.pixels
    x, y = model.geometry.g(discs).T[:2].round(6)
    discs = discs[{1.0: x == x, 0.5: y >= 0, 0.25: (x >= 0) & (y >= 0)}[case.kept]]

    def grid(count, spacing):
        axis = (np.arange(count) - (count - 1) / 2) * spacing
        return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)

    propagator, side = Propagator(model.geometry, model.beams(), discs, 5e-4), case.pixels + 2 * margin
    (sharp,) = propagator.intensities(propagator.potential(model.factors()), grid(side, step), case.thickness_nm)
    smooth = ndimage.gaussian_filter(sharp.reshape(side, side, -1), BLUR_MRAD / step, axes=(0, 1))
    for factor in zoom:
        tilts = grid(factor * case.pixels, step / factor)
        at = tilts.T[::-1] / step + (side - 1) / 2
        intensity = np.column_stack([ndimage.map_coordinates(disc, at) for disc in smooth.transpose(2, 0, 1)]).clip(0)
        counts = rng.poisson(DOSE / factor**2 * (intensity + BACKGROUND * np.exp(-model.geometry.g_length(discs))))
        scale = 1 / counts.max(axis=0) if arguments.stretched else rng.lognormal(0, 0.5, len(discs))
        yield rltphase.Dataset(model.geometry, discs, tilts, (counts * scale).astype(np.float32))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="+", choices=CASES)
parser.add_argument("--limits", nargs="+", type=float, default=[0], help="time limits in seconds; 0 for none")
parser.add_argument("--zoom", nargs="+", type=int, choices=(1, 2), default=[1], help="2 gives four times the pixels")
parser.add_argument("--stretched", action="store_true", help="scale each disc to one maximum, and not at random")
parser.add_argument("--threads", type=int, default=2)
parser.add_argument("--work", type=Path, default=Path("out/full_size"), help="where the cases go")
parser.add_argument("--label", default="current", help="the folder within it for the results")
arguments = parser.parse_args()
arguments.work.mkdir(parents=True, exist_ok=True)

titles = "Case", "Discs × pixels", "Limit (s)", "Correlation", "Thickness (nm)", "Verdict", "Wall (s)", "Silence (s)"
print_header(*titles, "Peak (GB)")
for name in arguments.cases:
    case, crystal = CASES[name], (arguments.work / f"{name}.toml").resolve()
    crystal.write_text(MODEL.format(**case._asdict(), beam_g_max=1.6 * case.disc_g_max))
    paths = {zoom: arguments.work / f"{name}{'_stretched' * arguments.stretched}_{zoom}.npz" for zoom in (1, 2)}
    if not all(path.exists() for path in paths.values()):
        datasets = images(rltphase.load_model(crystal), case, paths, np.random.default_rng(0))
        for path, dataset in zip(paths.values(), datasets, strict=True):
            rltphase.save_npz(dataset, path)
    for zoom in arguments.zoom:
        for limit in arguments.limits:
            out = arguments.work / arguments.label / f"{paths[zoom].stem}_{limit:g}"
            flags = ["--start", crystal] * case.known + ["--time-limit", limit] * bool(limit)
            result = solve(paths[zoom], out, *flags, threads=arguments.threads)
            cost, match = result["cost"], rltphase.compare(out, crystal)
            size = f"{len(rltphase.load(paths[zoom]).hkl)} × {zoom * case.pixels}²"
            found = f"{match.correlation:.4f}", f"{result['thickness_nm']:.1f}", result["verdict"]
            spent = f"{cost['wall']:.0f}", f"{cost['silence']:.1f}", f"{cost['gigabytes']:.2f}"
            print_row(name, size, limit or "none", *found, *spent)
