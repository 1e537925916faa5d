import loky
import pytest
from threadpoolctl import ThreadpoolController

from rltphase.base.cores import THREAD_VARIABLES, usable_cores
from rltphase.slab import threads


@pytest.mark.parametrize(("asked", "cores"), [("", 8), ("0", 8), ("many", 8), ("3", 3), ("4,2", 4), ("64", 8)])
@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"])
def test_a_thread_variable_can_only_lower_the_count(monkeypatch, name, asked, cores):
    monkeypatch.setattr(loky, "cpu_count", lambda: 8)
    for other in THREAD_VARIABLES:
        monkeypatch.delenv(other, raising=False)
    monkeypatch.setenv(name, asked)
    assert usable_cores() == cores


def test_every_core_is_used_where_blas_does_not_report_its_threads(monkeypatch):
    """As with Accelerate on macOS."""
    monkeypatch.setattr(loky, "cpu_count", lambda: 8)
    monkeypatch.setattr(threads, "_blas", lambda: ThreadpoolController().select(user_api="none"))
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threads.borrowed_threads() as count:
        assert count == 8
