"""Where calls run: in local processes, or on the workers of a Dask scheduler."""

import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from multiprocessing.util import Finalize
from typing import Any

from rltphase.base.budget import Budget
from rltphase.base.errors import InputError, import_optional
from rltphase.study.isolation import Call, Ending, Sandbox

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 10
POLL_SECONDS = 0.2
"""How soon Ctrl-C is noticed."""
GRACE_SECONDS = 2.0
"""How long workers get to hand in what they have once the time is up."""

Submit = Callable[[Call], "Future[Ending]"]

_WORKER_SANDBOX = Sandbox()
"""Used on a Dask worker. Its processes stay warm between runs, and end with the worker."""
# Under a nanny, a worker waits for its children as it exits and skips atexit. This runs first, before queues close.
Finalize(None, _WORKER_SANDBOX.close, exitpriority=100)


@contextmanager
def local_pool(workers: int) -> Iterator[Submit]:
    """Yield a function that submits a call. Leaving the block kills the calls under way and drops those that wait."""
    sandbox, threads = Sandbox(), ThreadPoolExecutor(workers)
    try:
        yield lambda call: threads.submit(sandbox.call, call)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        sandbox.close()
        threads.shutdown()


@contextmanager
def dask_pool(address: str) -> Iterator[Submit]:
    """As ``local_pool``, on a cluster. Dask repeats a call whose worker is lost."""
    with _dask_executor(address) as (executor, _):
        yield lambda call: _submitted(executor, _call_on_worker, [call])


@contextmanager
def dask_map(address: str) -> Iterator[Callable[..., Iterator[Any]]]:
    """Work on a Dask cluster within a ``with`` block.

    A call that the cluster loses is made here instead. So is one whose argument has a ``budget`` that has run out,
    which keeps a time limit and Ctrl-C in force while workers are busy or absent.

    Parameters
    ----------
    address : str
        Of the scheduler, such as ``tcp://127.0.0.1:8786``. It needs the extra ``dask``.

    Returns
    -------
    context manager
        It yields a function like the built-in ``map``, to be passed on as the argument ``map``.

    Examples
    --------
    >>> with rltphase.dask_map("tcp://127.0.0.1:8786") as cluster_map:  # doctest: +SKIP
    ...     result = rltphase.solve("gan110", map=cluster_map)
    """
    with _dask_executor(address) as (executor, threads):
        cluster_map = partial(_map, executor)
        vars(cluster_map)["workers"] = threads  # how many tasks the tree search keeps under way
        yield cluster_map


def _map(executor: Executor, function: Callable[..., Any], *iterables: Iterable[Any]) -> Iterator[Any]:
    calls = list(zip(*iterables, strict=False))
    futures = [_submitted(executor, function, arguments) for arguments in calls]
    budgets = [item.budget for call in calls for item in call if isinstance(getattr(item, "budget", None), Budget)]
    while wait(futures, timeout=POLL_SECONDS).not_done:
        if any(budget.exhausted for budget in budgets):
            for future in wait(futures, timeout=GRACE_SECONDS).not_done:
                future.cancel()
            break
    errors = [error for future in futures if not future.cancelled() and (error := future.exception())]
    if errors:
        logger.warning("the cluster failed %d of %d calls, which now run here: %r", len(errors), len(calls), errors[0])
    for future, arguments in zip(futures, calls, strict=True):
        yield function(*arguments) if future.cancelled() or future.exception() else future.result()


def _submitted(executor: Executor, function: Callable[..., Any], arguments: Iterable[Any]) -> "Future[Any]":
    """The call's future, which holds the error if the scheduler has gone."""
    try:
        return executor.submit(function, *arguments)
    except Exception as error:  # Dask has several types for a lost connection
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


def _call_on_worker(call: Call) -> Ending:
    return _WORKER_SANDBOX.call(call)


@contextmanager
def _dask_executor(address: str) -> Iterator[tuple[Executor, int]]:
    """The cluster's executor, and how many threads its workers have at first."""
    distributed = import_optional("distributed", package="distributed", purpose="work on a Dask cluster")
    example = "give one such as tcp://127.0.0.1:8786"
    if not address.strip():
        raise InputError(f"the scheduler's address is empty; {example}")
    try:  # a client that fails on a malformed address hangs as it is cleared away
        if not address.startswith("inproc://"):
            distributed.comm.get_address_host_port(address)
    except ValueError as error:
        raise InputError(f"{address!r} is not a scheduler's address ({error}); {example}") from error
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        if not (threads := sum(client.nthreads().values())):
            logger.warning("the scheduler at %s has no workers yet; waiting for them", address)
        yield client.get_executor(pure=False), threads
