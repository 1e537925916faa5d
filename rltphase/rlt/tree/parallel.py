"""The search on several cores: this process works on the tree, and lends nodes to workers for a second each."""

import logging
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeAlias

from rltphase.base.cores import THREAD_VARIABLES, usable_cores
from rltphase.rlt.accelerator import Boxes
from rltphase.rlt.solution import Map, Status
from rltphase.rlt.tree.frontier import Node
from rltphase.rlt.tree.loop import Tree
from rltphase.rlt.tree.worker import Report, Task, packed, prepare_process, work

logger = logging.getLogger(__name__)

# A worker takes a second or two to load its libraries and build the model. A shorter search would not repay that.
SERIAL_SECONDS = 2.0
# How long a worker keeps its nodes: long beside the cost of sending them, short beside a search.
SLICE_SECONDS = 1.0
# A worker first gets this many nodes, and twice as many whenever it ran out of them.
FIRST_SHARE = 8
# How soon Ctrl-C is noticed while there is nothing to do but wait.
POLL_SECONDS = 0.1
# An idle worker ends after this, so that none outlives a search that was killed.
IDLE_SECONDS = 30
# With nothing else to do, this process takes back the nodes of a task that is this many slices old. A worker that
# hangs, or a cluster that has none left, reports no failure.
OVERDUE_SLICES = 3
# After so many lost tasks in a row, the search goes on in this process alone.
MAX_FAILURES = 3

Submit: TypeAlias = Callable[[Task], "Future[Report]"]


def run_shared(tree: Tree, observe: Callable[[Node], bool], cluster: Map | None) -> Status | None:
    """As ``tree.run``, with workers once the search has lasted long enough: on the cluster if given, or else here."""
    started, counted, stopped = time.perf_counter(), 0, False

    def until_ripe(node: Node) -> bool:
        nonlocal counted, stopped
        # While an accelerator counts no nodes it is preparing something, which its copies should have.
        advanced, counted, stopped = tree.nodes > counted, tree.nodes, observe(node)
        return stopped or (advanced and len(tree.frontier) > 2 and time.perf_counter() - started >= SERIAL_SECONDS)

    status = tree.run(until_ripe)
    if status != "interrupted" or stopped or tree.budget.interrupted:
        return status
    threads = tree.setup.options.threads
    workers = (threads or usable_cores()) - 1 if cluster is None else threads or getattr(cluster, "workers", 0) or 2
    if workers < 1:
        return tree.run(observe)
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1), _local_pool(workers) if cluster is None else _mapped(cluster, workers) as submit:
        return _Dispatcher(tree, observe, submit, workers).run()


class _Dispatcher:
    def __init__(self, tree: Tree, observe: Callable[[Node], bool], submit: Submit, workers: int) -> None:
        self._tree, self._observe, self._submit, self._workers = tree, observe, submit, workers
        self._key, self._setup = uuid.uuid4().hex, b""
        self._running: dict[Future[Report], float] = {}
        self._idle, self._share, self._failures, self._stopped = 0, FIRST_SHARE, 0, False
        try:
            self._setup = packed(tree)
        except Exception as error:
            logger.warning("searching on one core, as the search cannot be sent to workers: %r", error)
            return
        # A task without nodes makes a worker load, so that no node waits for that.
        for _ in range(workers):
            self._send([], with_setup=True)

    def run(self) -> Status | None:
        tree, status = self._tree, None
        try:
            while status is None and tree.open_bound < tree.incumbent.cutoff:
                status = tree.run(self._after) or tree.limit()
                if status is None and tree.open_bound < tree.incumbent.cutoff:
                    wait(self._running, POLL_SECONDS, FIRST_COMPLETED)
                    self._exchange()
                    self._recall_overdue()
                    status = "interrupted" if self._stopped else None
            return status if tree.open_bound < tree.incumbent.cutoff else None
        finally:
            for future in list(tree.lent):
                self._take_back(future)

    def _after(self, node: Node) -> bool:
        self._stopped |= self._observe(node)
        self._exchange()
        return self._stopped

    def _exchange(self) -> None:
        tree = self._tree
        for future in [future for future in self._running if future.done()]:
            del self._running[future]
            self._receive(future)
        while self._idle and len(tree.frontier) > 1 and self._failures < MAX_FAILURES and self._allowance() >= 1:
            # This process and each idle worker get nodes that are as good as the others'.
            best = tree.frontier.pop_best((self._idle + 1) * self._share, tree.incumbent.cutoff)
            for position in reversed(range(len(best))):
                if position % (self._idle + 1) != 1:
                    tree.frontier.push(best[position])
            if len(best) < 2:
                break
            nodes, self._idle = best[1 :: self._idle + 1], self._idle - 1
            self._send(nodes, with_setup=False)

    def _recall_overdue(self) -> None:
        tree = self._tree
        for future, sent in self._running.items():
            late = time.perf_counter() - sent > OVERDUE_SLICES * SLICE_SECONDS
            if late and tree.frontier.bound >= tree.incumbent.cutoff:
                self._take_back(future)

    def _allowance(self) -> float:
        """Nodes for one task, few enough that all tasks together keep to the node limit."""
        return self._tree.nodes_left / (2 * self._workers)

    def _send(self, nodes: list[Node], *, with_setup: bool) -> None:
        tree = self._tree
        limits = SLICE_SECONDS, self._allowance() if nodes else 0.0, tree.budget
        future = self._submit(
            Task(self._key, self._setup if with_setup else None, nodes, tree.incumbent.record, *limits)
        )
        self._running[future] = time.perf_counter()
        tree.lent[future] = nodes

    def _receive(self, future: "Future[Report]") -> None:
        tree = self._tree
        if future.cancelled() or future.exception():
            self._take_back(future)
            self._failures += 1
            cause = "cancelled" if future.cancelled() else type(future.exception()).__name__
            logger.warning("a worker was lost (%s); its nodes are back in the queue", cause)
            if self._failures < MAX_FAILURES:
                self._send([], with_setup=True)
            return
        report, nodes = future.result(), tree.lent.pop(future, [])
        if report.left is None:  # It went to a worker that has not seen this search.
            self._send(nodes, with_setup=True)
            return
        self._idle += 1
        tree.incumbent.merge(report.record)
        if not nodes:  # It had none, or they have been taken back.
            return
        for node in report.left:
            tree.frontier.push(node)
        for boxes in report.settled:
            tree.settle(boxes)
        tree.nodes += report.nodes
        tree.statistics.add(report.statistics)
        self._failures = 0
        self._share *= 2 if not report.left and len(nodes) == self._share else 1
        self._stopped |= self._observe(Node(Boxes.join([node.boxes for node in nodes]), nodes[0].depth))

    def _take_back(self, future: object) -> None:
        for node in self._tree.lent.pop(future, []):
            self._tree.frontier.push(node)


@contextmanager
def _local_pool(workers: int) -> Iterator[Submit]:
    """Fresh processes that do not import the user's script, so that it needs no main guard."""
    from loky import ProcessPoolExecutor

    pools: list[ProcessPoolExecutor] = []

    def submit(task: Task) -> "Future[Report]":
        try:
            if not pools:
                settings = dict.fromkeys(THREAD_VARIABLES, "1")
                pools.append(
                    ProcessPoolExecutor(workers, None, None, IDLE_SECONDS, None, prepare_process, (), settings)
                )
            return pools[0].submit(work, task)
        except Exception as error:  # A pool that has lost a worker takes no more tasks; the next one gets a new pool.
            if pools:
                pools.pop().shutdown(wait=False, kill_workers=True)
            failed: Future[Report] = Future()
            failed.set_exception(error)
            return failed

    try:
        yield submit
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


@contextmanager
def _mapped(cluster: Map, workers: int) -> Iterator[Submit]:
    """A ``map`` waits for its calls, so each task waits in a thread of its own."""
    threads = ThreadPoolExecutor(workers)
    try:
        yield lambda task: threads.submit(lambda: next(iter(cluster(work, [task]))))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
