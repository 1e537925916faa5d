"""The search with workers. Most stand in for a cluster by a ``map`` that pickles, as one would."""

import itertools
import logging
import pickle
import threading

import psutil
import pytest

import rltphase
from rltphase.rlt.options import SearchOptions
from rltphase.rlt.search import cover
from rltphase.rlt.tree import parallel
from tests.rlt.programs import feasible_grid, random_fit
from tests.rlt.test_search import CAMEL, CAMEL_OPTIMUM, SLOW

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(autouse=True)
def _short_slices(monkeypatch):
    monkeypatch.setattr(parallel, "SERIAL_SECONDS", 0.0)
    monkeypatch.setattr(parallel, "SLICE_SECONDS", 0.02)
    monkeypatch.setattr(parallel, "POLL_SECONDS", 0.01)


class Cluster:
    """mishap : gets the count of the tasks with nodes so far, after the work and before its report."""

    def __init__(self, mishap=lambda count: None):
        self.mishap, self.nodes, self.tasks, self.used = mishap, 0, itertools.count(1), threading.Event()

    def __call__(self, function, tasks):
        for task in tasks:
            report = function(pickle.loads(pickle.dumps(task)))
            if task.nodes and report.left is not None:
                self.nodes += report.nodes
                self.used.set()
                self.mishap(next(self.tasks))
            yield pickle.loads(pickle.dumps(report))

    def slow_down(self, report):
        """A callback that keeps the main process from finishing before a worker has had nodes."""
        self.used.wait(0.02)


def assert_camel(solution):
    assert solution.status == "optimal"
    assert solution.bound <= CAMEL_OPTIMUM <= solution.objective <= CAMEL_OPTIMUM + 1.1e-4


def lose_every_other(count):
    if count % 2:
        raise ConnectionError


def lose_all(count):
    raise ConnectionError


@pytest.mark.parametrize("mishap", [lambda count: None, lose_every_other, lose_all])
def test_no_subtree_is_lost_with_a_task(mishap):
    """A cover lists every point below the level, so it shows any box that went missing."""
    cluster, level = Cluster(mishap), -0.5
    options = SearchOptions(threads=2, **SLOW)
    found = cover(CAMEL, options, level, resolution=0.3, map=cluster, callback=cluster.slow_down)
    points, values = feasible_grid(CAMEL, steps=121)
    below = points[values < level][:, None]
    assert found.complete
    assert cluster.nodes > 0
    assert ((found.boxes.lower <= below) & (below <= found.boxes.upper)).all(axis=2).any(axis=1).all()


def test_the_nodes_of_a_worker_that_hangs_are_taken_back():
    release = threading.Event()
    cluster = Cluster(lambda count: release.wait(60))
    try:
        assert_camel(
            rltphase.optimize(CAMEL, map=cluster, threads=1, callback=cluster.slow_down, time_limit=30, **SLOW)
        )
    finally:
        release.set()
    assert cluster.nodes > 0


def test_a_limit_leaves_a_valid_bound_while_nodes_are_lent():
    cluster, bounds = Cluster(), []

    def watch(report):
        cluster.slow_down(report)
        bounds.append(report.progress.bound)

    solution = rltphase.optimize(CAMEL, map=cluster, node_limit=60, callback=watch, **SLOW)
    assert (solution.status, cluster.nodes > 0) == ("node_limit", True)
    assert max([solution.bound, *bounds]) <= CAMEL_OPTIMUM
    assert solution.statistics.branched <= solution.nodes <= 62
    assert solution.statistics.branched_without_solver == 0


def test_a_fit_has_the_same_optimum_with_workers():
    program, cluster = random_fit(3, variables=3), Cluster()
    shared = rltphase.optimize(program, map=cluster, callback=cluster.slow_down, screening=False, obbt="none")
    assert (shared.status, cluster.nodes > 0) == ("optimal", True)
    assert shared.bound <= feasible_grid(program)[1].min()
    assert shared.objective == pytest.approx(rltphase.optimize(program, threads=1).objective, rel=1e-4)


def test_a_local_worker_that_is_killed_loses_no_subtree(caplog):
    me, killed = psutil.Process(), []
    before = set(me.children())

    def kill_once_it_has_worked(report):
        # Only a worker's report holds several boxes. Until one comes, this process takes its time.
        if not killed and len(report.boxes) > 1:
            killed.extend(child for child in set(me.children()) - before if "popen_loky" in " ".join(child.cmdline()))
            for child in killed:
                child.kill()
        threading.Event().wait(0.0 if killed else 0.1)

    with caplog.at_level(logging.WARNING):
        solution = rltphase.optimize(CAMEL, threads=2, callback=kill_once_it_has_worked, gap=1e-6, **SLOW)
    assert_camel(solution)
    assert len(killed) == 1
    assert "a worker was lost" in caplog.text
    assert not [child for child in set(me.children()) - before if "popen_loky" in " ".join(child.cmdline())]


def test_a_search_on_dask(caplog):
    distributed = pytest.importorskip("distributed")
    batches = []

    def watch(report):
        batches.append(len(report.boxes))
        threading.Event().wait(0.02 * (max(batches) == 1))

    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOOPBACK) as cluster,
        rltphase.dask_map(cluster.scheduler_address) as cluster_map,
    ):
        solution = rltphase.optimize(CAMEL, map=cluster_map, callback=watch, **SLOW)
    assert_camel(solution)
    assert max(batches) > 1  # Only a worker's report holds several boxes.
    assert "failed" not in caplog.text


def test_boxes_that_bernstein_bounds_split_are_counted():
    statistics = rltphase.optimize(CAMEL).statistics
    assert statistics.branched == statistics.branched_without_solver > 0
