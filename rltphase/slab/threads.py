"""Chunks of tilts on all cores. Threads that each run whole small products beat one BLAS that splits each product."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from rltphase.base.cores import usable_cores

Item = TypeVar("Item")
Output = TypeVar("Output")


@contextmanager
def borrowed_threads() -> Iterator[int]:
    """Hold BLAS to one thread, and give the number that it had. ``OMP_NUM_THREADS`` and threadpoolctl set that."""
    count = min((library.num_threads for library in _blas().lib_controllers), default=0) or usable_cores()
    if count == 1:
        yield 1
        return
    with _blas().limit(limits=1):
        yield count


def ordered_map(function: Callable[[Item], Output], items: Sequence[Item], threads: int) -> Iterator[Output]:
    """``map`` on several threads. Results come in order, so sums do not depend on the count, and few wait in memory."""
    if threads == 1 or len(items) == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Output]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
