import pytest

from rltphase.base.errors import InputError
from rltphase.crystal.cif import read_cif
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.geometry import Geometry
from rltphase.crystal.lattice import ZoneLattice
from rltphase.data.factor_files import write_factor_table, write_reflection_loop
from rltphase.data.model import load_model
from rltphase.report.compare import compare
from tests.data.writers import CELL, CIF
from tests.report.sample import sample_result

GEOMETRY = Geometry(CELL, (-1, 1, 0), (1, 1, 0), 200)
HKL = ZoneLattice.spanned_by(GEOMETRY, [[1, 1, 1], [0, 0, 2]]).within(1.0)[1:]


@pytest.fixture
def atoms(tmp_path):
    (tmp_path / "atoms.cif").write_text(CIF.replace("As1 As", "P1 P"), encoding="utf-8")
    return tmp_path / "atoms.cif"


def test_the_origin_is_forgiven_in_every_pairing_of_files(atoms, tmp_path):
    factors = read_cif(atoms).factors(HKL)
    write_factor_table(tmp_path / "a.csv", factors.shifted([0.1, 0.1, 0.37]), {})
    write_factor_table(tmp_path / "fewer.csv", factors.select(HKL[:8]), {})
    write_reflection_loop(tmp_path / "b.cif", GEOMETRY, factors.shifted([0.3, 0, 0.2]), None)
    for pair in [("a.csv", atoms), (atoms, "b.cif"), ("b.cif", "a.csv"), ("fewer.csv", "a.csv")]:
        assert compare(*(tmp_path / name for name in pair)).r_complex < 1e-6


def test_a_bundled_model_serves_as_the_reference():
    assert compare(sample_result(tilts=1), "zns110").r_complex < 1e-9


def test_the_other_polarity_is_not(atoms, tmp_path):
    write_factor_table(tmp_path / "a.csv", read_cif(atoms).factors(HKL).inverted(), {})
    assert compare(tmp_path / "a.csv", atoms).correlation < 0.97


def test_what_cannot_be_compared_is_refused(atoms, tmp_path):
    structure = read_cif(atoms)
    write_factor_table(tmp_path / "110.csv", structure.factors(HKL), {})
    write_factor_table(tmp_path / "001.csv", structure.factors([[2, 2, 0], [2, 0, 0]]), {})
    write_reflection_loop(
        tmp_path / "small.cif",
        Geometry((4, 4, 4, 90, 90, 90), (-1, 1, 0), (1, 1, 0), 200),
        structure.factors(HKL),
        None,
    )
    for first, second, cause in [
        (atoms, atoms, "both hold atoms"),
        ("110.csv", "001.csv", "different zones"),
        ("small.cif", atoms, "has the cell"),
    ]:
        with pytest.raises(InputError, match=cause):
            compare(tmp_path / first, tmp_path / second)


def test_factors_and_models_in_memory_are_compared_too():
    model = load_model("zns110")
    moved = model.factors().select(model.discs()).shifted([0.1, -0.1, 0.3])
    assert compare(StructureFactors(moved.hkl.tolist(), moved.u.tolist()), model).r_complex < 1e-9
