"""A result, or a comparison, as a few lines of text."""

import numpy as np

from rltphase.base.arrays import IntArray
from rltphase.crystal.alignment import Comparison
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.lattice import label
from rltphase.phasing.certificate import Certificate
from rltphase.phasing.result import Result

LISTED = 14
"""The most reflections that are shown, one of each Friedel pair and the strongest first."""


def summarize(result: Result) -> str:
    """The verdict, the thickness, the certificate and the strongest factors."""
    lines = {
        "verdict": f"{result.verdict}: {'; '.join(result.verdict_reasons)}",
        "method": f"{result.method}: {result.method_reason}",
        "thickness": f"{result.thickness_nm:.3f} nm (kinematic fit: {result.kinematic_thickness_nm:.3f} nm)",
        "R factor": f"{result.r_factor:.4f}",
    }
    if result.stopped_by:
        lines["cut short"] = result.stopped_by.replace("_", " ")
    if polynomial := result.polynomial:
        lines["forbidden"] = _reflections(result.forbidden)
        lines["program"] = f"{polynomial.unknowns} unknowns, {polynomial.monomials} monomials, q_max {polynomial.q_max}"
        lines["rephased"] = f"{_reflections(polynomial.phase_disagreements)} (by refinement)"
    if result.certificate:
        lines["certificate"] = _certificate(result.certificate)
    return _listing(lines) + "\n\n" + _table({"": result.factors})


def tabulate_comparison(comparison: Comparison) -> str:
    """The strongest factors side by side, then the scores."""
    lines = {name: f"{value:.4f}" for name, value in comparison.scores().items()}
    lines["origin shift"] = " ".join(f"{value:.4f}" for value in comparison.shift.round(4) + 0)
    return _table({"reference ": comparison.reference, "found ": comparison.aligned}) + "\n\n" + _listing(lines)


def _certificate(certificate: Certificate) -> str:
    figures = {"objective": certificate.objective, "lower bound": certificate.lower_bound, "gap": certificate.gap}
    known = [f"{name} {value:.6g}" for name, value in figures.items() if value is not None]
    return ", ".join([certificate.status, *known, f"{certificate.nodes} nodes", f"{certificate.seconds:.2f} s"])


def _reflections(hkl: IntArray) -> str:
    return ", ".join(f"({label(row)})" for row in _one_of_each_pair(hkl)) or "none"


def _one_of_each_pair(hkl: IntArray) -> IntArray:
    return hkl[np.array([tuple(row) > tuple(-row) for row in hkl], dtype=bool)]


def _listing(lines: dict[str, str]) -> str:
    width = max(map(len, lines))
    return "\n".join(f"{name:<{width}}  {text}" for name, text in lines.items())


def _table(columns: dict[str, StructureFactors]) -> str:
    """The first column's amplitudes choose the rows."""
    first = next(iter(columns.values()))
    pairs = _one_of_each_pair(first.hkl)
    hkl = pairs[np.argsort(-abs(first.at(pairs)).round(9), kind="stable")[:LISTED]]
    lines = ["   h   k   l" + "".join(f"{name + '|U| (1/Å²)':>23}{'phase':>9}" for name in columns)]
    for row in hkl:
        values = [np.round(factors.at(row), 7) + 0 for factors in columns.values()]  # + 0 clears the sign of a zero
        cells = "".join(f"{abs(u):23.5f}{np.angle(u, deg=True):8.1f}°" for u in values)
        lines.append("".join(f"{index:4d}" for index in row) + cells)
    if len(pairs) > LISTED:
        lines.append(f"   and {len(pairs) - LISTED} weaker Friedel pairs")
    return "\n".join(lines)
