"""What follows from a result for its reader: the peaks, the symmetry and the columns of the table of factors."""

from dataclasses import asdict, dataclass
from typing import Any

from numpy.typing import NDArray

from rltphase.crystal.peaks import Peaks, find_peaks
from rltphase.crystal.plane_groups import PlaneGroup, plane_groups, shown_group
from rltphase.phasing.result import Result
from rltphase.report.layers import Layer, error_columns, layers_of


@dataclass(frozen=True, eq=False)
class Findings:
    """columns : name → (n,), a row for each of ``Result.factors``; NaN where unknown."""

    peaks: Peaks
    groups: list[PlaneGroup]
    columns: dict[str, NDArray[Any]]
    layers: list[Layer]

    @classmethod
    def of(cls, result: Result) -> "Findings":
        geometry, factors = result.dataset.geometry, result.factors
        peaks, groups = find_peaks(geometry, factors), plane_groups(geometry, factors)
        return cls(peaks, groups, _further_columns(result), layers_of(result))

    @property
    def group(self) -> PlaneGroup:
        return shown_group(self.groups)

    @property
    def beam_resolution(self) -> float | None:
        """In Å: the spacing of the highest layer that has a determined factor."""
        return min((layer.spacing_angstrom for layer in self.layers if layer.determined), default=None)

    def summary(self) -> dict[str, Any]:
        """The entries for ``result.json``."""
        peaks = zip(self.peaks.position.round(4), self.peaks.volts.round(4), strict=True)
        return {
            "plane_group": asdict(self.group),
            "peaks": [{"x_angstrom": x, "y_angstrom": y, "volts": volts} for (x, y), volts in peaks],
            "layers": [asdict(layer) for layer in self.layers],
            "beam_resolution_angstrom": self.beam_resolution,
        }


def _further_columns(result: Result) -> dict[str, NDArray[Any]]:
    hkl = result.factors.hkl
    columns = error_columns(result, hkl)
    if result.polynomial is not None:
        u = result.polynomial.factors.at(hkl)
        columns |= {"polynomial_u_real": u.real, "polynomial_u_imag": u.imag}
    return columns
