"""Programs and files of release 0.1 keep working. If one of these fails, mend the package and leave the files alone."""

import csv
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import rltphase
from tests.compatibility import record

RELEASE = Path(__file__).parent / "release_0_1"
INTERFACE = json.loads((RELEASE / "interface.json").read_text(encoding="utf-8"))
CONTENTS = json.loads((RELEASE / "contents.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def today():
    return record.interface()


@pytest.fixture(scope="module")
def opened():
    return record.contents(RELEASE)


def test_a_script_of_that_release_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(RELEASE / "script.py"))["comparison"].correlation > 0.99


def positional(parameters):
    return [name for name, (kind, _) in parameters.items() if kind.startswith("POSITIONAL")]


def test_every_call_that_was_valid_still_is(today):
    for function, then in INTERFACE["parameters"].items():
        now = today["parameters"][function]
        assert positional(now)[: len(positional(then))] == positional(then), function
        takes_any = any(kind == "VAR_KEYWORD" for kind, _ in now.values())
        for name, (kind, _) in then.items():
            assert takes_any if kind == "VAR_KEYWORD" else name in now, (function, name)
        required = {name for name, (_, optional) in now.items() if not optional}
        assert required <= {name for name, (_, optional) in then.items() if not optional}, function


def test_every_attribute_is_still_there(today):
    for kind, names in INTERFACE["members"].items():
        assert set(names) - set(today["members"][kind]) == set(), kind


@pytest.mark.parametrize("function", INTERFACE["keywords"])
def test_every_setting_takes_its_default_and_its_choices(function):
    groups = {spec.name: group for group in record.KEYWORD_GROUPS[function] for spec in group.specs()}
    for name, values in INTERFACE["keywords"][function].items():
        for value in values:
            assert groups[name].from_keywords({name: value}).keywords()[name] == value


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_every_flag_is_still_accepted(today, command):
    assert INTERFACE["flags"][command].items() - today["flags"][command].items() == set()


def changed(then, now):
    """The stored values that are missing or different now."""
    close = {name: pytest.approx(value, rel=1e-9, nan_ok=True) for name, value in then.items() if type(value) is float}
    return {name: value for name, value in (then | close).items() if now.get(name, "absent") != value}


@pytest.mark.parametrize("kind", CONTENTS)
def test_a_stored_file_opens_with_every_value(opened, kind):
    assert changed(CONTENTS[kind], opened[kind]) == {}


@pytest.mark.parametrize(
    "name", [".", "result.json", "all_factors.csv", "structure_factors.csv", "structure_factors.cif"]
)
def test_each_file_of_a_stored_result_compares_with_its_crystal(name):
    assert rltphase.compare(RELEASE / "result" / name, RELEASE / "model.toml").correlation > 0.99


def test_a_stored_result_can_be_written_again(tmp_path):
    rltphase.write_result(rltphase.load_result(RELEASE / "result"), tmp_path)
    assert changed(CONTENTS["result"], record.leaves(rltphase.load_result(tmp_path))) == {}


def test_a_stored_result_with_rivals_and_stacked_slabs_opens():
    folder = RELEASE / "every_field"
    stored, model = rltphase.load_result(folder), rltphase.load_model("zns110")
    assert (stored.certificate.nodes, stored.polynomial.rival_ratios, stored.stacked.u.shape[0]) == (71, (3.25,), 2)
    assert rltphase.load(folder / "dataset.npz").intensity.shape == stored.predicted.shape
    np.testing.assert_allclose(stored.factors.u, model.structure.factors(stored.factors.hkl).u, rtol=0.02)


def table(folder):
    with (folder / "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_stored_study_gives_its_table_again_without_a_run(tmp_path):
    shutil.copytree(RELEASE / "study", tmp_path / "out")
    study = rltphase.run_study(RELEASE / "study.toml", tmp_path / "out", workers=1, scheduler=None, progress=False)
    assert (study.ran, study.reused, study.interrupted) == (0, 6, False)
    assert "One input of each kind" in study.report.read_text(encoding="utf-8")
    for then, now in zip(table(RELEASE / "study"), table(study.table.parent), strict=True):
        assert then.items() <= now.items()
