import loky
import pytest

from rltphase.base.cores import THREAD_VARIABLES, usable_cores


@pytest.mark.parametrize(("asked", "cores"), [("", 8), ("0", 8), ("many", 8), ("3", 3), ("4,2", 4), ("64", 8)])
@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"])
def test_a_thread_variable_can_only_lower_the_count(monkeypatch, name, asked, cores):
    monkeypatch.setattr(loky, "cpu_count", lambda: 8)
    for other in THREAD_VARIABLES:
        monkeypatch.delenv(other, raising=False)
    monkeypatch.setenv(name, asked)
    assert usable_cores() == cores
