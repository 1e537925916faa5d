import json
from dataclasses import replace

import gemmi
import numpy as np
import pytest

from rltphase.crystal.geometry import U_PER_VOLT
from rltphase.crystal.lattice import locate
from rltphase.data.factor_files import write_factor_table
from rltphase.data.model import load_model
from rltphase.phasing.result import Uncertainty
from rltphase.report.compare import compare
from rltphase.report.layers import layers_of, mapped_factors
from rltphase.report.side_view import section
from rltphase.report.storage import load_result
from rltphase.report.write import write_result
from tests.report.sample import sample_result

SHIFT = np.array([0.31, -0.12, 0.23])


@pytest.fixture(scope="module")
def result():
    """The true crystal at another origin. Its second layer, and its first within 0.5 1/Å, are undetermined."""
    sample = sample_result("layered", tilts=12)
    geometry, hkl = sample.dataset.geometry, sample.all_factors.hkl
    hkl = hkl[hkl.any(axis=1) & (geometry.g_length(hkl) < 1.3)]
    weak = (abs(hkl[:, 2]) == 2) | ((hkl[:, 2] != 0) & (geometry.g_length(hkl) < 0.5))
    errors = {"amplitude": np.full(len(hkl), 1e-4), "phase_deg": np.ones(len(hkl)), "weakly_determined": weak}
    factors = sample.all_factors.select(hkl).shifted(SHIFT)
    return replace(sample, all_factors=factors, uncertainty=Uncertainty(hkl=hkl, thickness_nm=0.1, **errors))


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    write_result(result, folder := tmp_path_factory.mktemp("layers"))
    return folder


def test_tables_list_upper_factors_and_mark_the_undetermined(result, folder):
    table = np.genfromtxt(folder / "all_factors.csv", delimiter=",", names=True)
    assert table["weakly_determined"].tolist() == result.uncertainty.weakly_determined.tolist()
    assert table["amplitude_sigma"] == pytest.approx(1e-4)
    block = gemmi.cif.read(str(folder / "structure_factors.cif")).sole_block()
    rows = [list(row) for row in block.find("_refln_", ["index_h", "index_k", "index_l", "include_status"])]
    at = locate(result.uncertainty.hkl, [[int(index) for index in row[:3]] for row in rows])
    assert [row[3] == "<" for row in rows] == result.uncertainty.weakly_determined[at].tolist()
    assert sum(row[2] != "0" for row in rows) == np.count_nonzero(table["l"])


def test_map_and_section_are_the_fourier_sum_in_space(result, folder):
    factors, geometry = mapped_factors(result), result.dataset.geometry
    volts = np.array(gemmi.read_ccp4_map(str(folder / "potential.mrc")).grid)
    point = np.array([3, 5, 2]) / volts.shape
    expected = (factors.u @ np.exp(-2j * np.pi * factors.hkl @ point)).real / U_PER_VOLT
    assert volts[3, 5, 2] == pytest.approx(expected, rel=1e-4)
    assert volts.std(axis=2).max() > 1
    xyz = point @ geometry.direct_axes
    assert section(geometry, factors, xyz[None, :2], xyz[2:]) == pytest.approx(expected)


def test_the_resolution_counts_determined_layers_only(result, folder):
    assert json.loads((folder / "result.json").read_text())["beam_resolution_angstrom"] == pytest.approx(22)
    assert "22 Å along the beam" in (folder / "report.html").read_text(encoding="utf-8")
    assert layers_of(load_result(folder)) == layers_of(result)
    assert [layer.determined for layer in layers_of(replace(result, uncertainty=None))] == [0, 0]


def test_compare_aligns_in_space_and_sees_a_crystal_upside_down(result, folder, tmp_path):
    for found in (folder, folder / "all_factors.csv"):
        comparison = compare(found, "layered")
        assert comparison.correlation == pytest.approx(1)
        assert comparison.shift == pytest.approx(-SHIFT, abs=1e-6)
    true = load_model("layered").structure.factors(result.all_factors.hkl)
    write_factor_table(tmp_path / "flipped.csv", replace(true, hkl=true.hkl * [1, 1, -1]), {})
    assert compare(folder, "layered").upper_correlation == pytest.approx(1)
    assert compare(folder, tmp_path / "flipped.csv").upper_correlation < 0.96
