"""The potential from the side: sections that hold the beam and the columns of atoms."""

import numpy as np
from matplotlib.figure import Figure

from rltphase.base.arrays import FloatArray
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.geometry import U_PER_VOLT, Geometry
from rltphase.crystal.potential import potential_map

ACROSS, ALONG = 160, 320
CELLS = 2
"""Across the beam. One cell of a layered crystal is a narrow strip."""


def section(geometry: Geometry, factors: StructureFactors, points: FloatArray, depths: FloatArray) -> FloatArray:
    """(points, depths): volts about the mean, at x and y (points, 2) and z (depths,) in Å. Friedel mates are listed."""
    across = np.exp(-2j * np.pi * points @ geometry.g(factors.hkl).T)
    along = np.exp(-2j * np.pi * np.outer(geometry.layer(factors.hkl), depths) / geometry.period)
    return ((across * factors.u) @ along).real / U_PER_VOLT


def side_view_figure(geometry: Geometry, factors: StructureFactors, peaks: FloatArray) -> Figure:
    """Sections through the first of ``peaks`` (n, 2) in Å, along both edges of the projected cell and its diagonal."""
    first, second = potential_map(geometry, factors).axes
    edges = {
        "A": first,
        "B": second,
        "A + B" if first @ second <= 0 else "A − B": first - np.copysign(1, first @ second - 1e-9) * second,
    }
    origin = peaks[0] if len(peaks) else np.zeros(2)
    steps, depths = (
        CELLS * ((np.arange(ACROSS) + 0.5) / ACROSS - 0.5),
        geometry.period * (np.arange(ALONG) + 0.5) / ALONG,
    )
    volts = [section(geometry, factors, origin + np.outer(steps, edge), depths).T for edge in edges.values()]
    figure = Figure(figsize=(9, 6))
    panels = figure.subplots(1, 3, sharey=True, gridspec_kw={"left": 0.08, "right": 0.86, "bottom": 0.1, "top": 0.93})
    for axes, (name, edge), values in zip(panels, edges.items(), volts, strict=True):
        half = CELLS * float(np.linalg.norm(edge)) / 2
        extent = (-half, half, geometry.period, 0)
        image = axes.imshow(values, extent=extent, cmap="magma", vmin=np.min(volts), vmax=np.max(volts), aspect="auto")
        axes.set(title=f"Along {name}", xlabel="from peak 1 (Å)")
    panels[0].set_ylabel("z (Å), along the beam")
    figure.colorbar(image, cax=figure.add_axes((0.88, 0.1, 0.025, 0.83)), label="V − mean (volts)")
    return figure
