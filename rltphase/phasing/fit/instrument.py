"""What stands between the Bloch-wave intensities of a perfect slab and the recorded numbers."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from rltphase.base.arrays import FloatArray

WEDGE_NODES, BEND_NODES = 16, 6
"""One propagation serves all of a wedge's thicknesses, but each tilt of a bend needs its own."""
LATTICE_NODES, LATTICE_STRIDE = 13, 5
"""A Fibonacci lattice samples a bent wedge with this many pairs of tilt and thickness, in place of all 96."""


@dataclass(frozen=True, eq=False)
class Part:
    """One of the equally bright, flat parts of the lit area.

    bend : where it lies on the bend, from −1 to 1.
    ratios : (k,) its equally likely thicknesses, over the mean thickness.
    """

    bend: float
    ratios: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Instrument:
    """The experiment's effects. One that is None or False is left out of the model; the others are refined.

    scale : the incident beam in the data's unit. None until it has been fitted.
    disc_scale : (discs,) a further factor for each disc.
    tilt_scale : whether each tilt has a factor of its own. These are solved for at each evaluation.
    background : (discs,) in the data's unit.
    halo : (2,) the share of a spot that falls on its nearest neighbour, and the power of distance by which it fades.
    absorption : U′ / U, which is positive. The scale stands for U′(0).
    thickness_spread : w below one: the thickness is spread evenly from 1 − w to 1 + w times its mean, as in a wedge.
    blur_mrad : the standard deviation of a Gaussian angular blur.
    bend_mrad : (2,) b: the lit area is bent, so that its tilt is spread evenly from −b to b.
    tilt_correction : (2, 3) C in: true tilt = tilt + C (tilt_x, tilt_y, 1), in mrad.
    outliers : the residual beyond which a point's pull on the fit stops growing.
    """

    scale: float | None = None
    disc_scale: FloatArray | None = None
    tilt_scale: bool = False
    background: FloatArray | None = None
    halo: FloatArray | None = None
    absorption: float | None = None
    thickness_spread: float | None = None
    blur_mrad: float | None = None
    bend_mrad: FloatArray | None = None
    tilt_correction: FloatArray | None = None
    outliers: float | None = None

    @property
    def effects(self) -> tuple[str, ...]:
        """The names of the effects in the model, besides the global scale."""
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "scale"}
        return tuple(name for name, value in values.items() if value is not None and value is not False)

    @property
    def costly(self) -> bool:
        """Whether a blur, a bend or a wedge multiplies the cost of propagation."""
        return any(value is not None for value in (self.blur_mrad, self.bend_mrad, self.thickness_spread))

    def summary(self) -> dict[str, Any]:
        """The scale and the effects in the model, as numbers and lists."""
        return {name: np.asarray(getattr(self, name)).tolist() for name in ("scale", *self.effects)}

    def true_tilts(self, tilt_mrad: FloatArray, bend: float = 0.0) -> FloatArray:
        """(tilts, 2): the corrected tilts, as a part of the crystal at ``bend`` sees them."""
        if self.tilt_correction is not None:
            tilt_mrad = tilt_mrad + tilt_mrad @ self.tilt_correction[:, :2].T + self.tilt_correction[:, 2]
        return tilt_mrad if self.bend_mrad is None else tilt_mrad + bend * self.bend_mrad

    def parts(self) -> list[Part]:
        """The quadrature over the bend and the wedge."""
        spread = self.thickness_spread
        if self.bend_mrad is None:
            return [self.unbent()]
        if spread is None:
            return [Part(bend, np.ones(1)) for bend in _midpoints(BEND_NODES)]
        nodes = _midpoints(LATTICE_NODES)
        ratios = 1 + spread * nodes[(np.arange(LATTICE_NODES) * LATTICE_STRIDE + 2) % LATTICE_NODES, None]
        return [Part(bend, ratio) for bend, ratio in zip(nodes, ratios, strict=True)]

    def unbent(self) -> Part:
        """The whole area, with any bend left out."""
        spread = self.thickness_spread
        return Part(0.0, np.ones(1) if spread is None else 1 + spread * _midpoints(WEDGE_NODES))


def _midpoints(count: int) -> FloatArray:
    return np.linspace(-1, 1, 2 * count + 1)[1::2]
