"""Independent pieces of work: in this process, in several, or on a dask.distributed cluster."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial
from importlib import import_module
from multiprocessing import get_context
from typing import TypeVar

from threadpoolctl import threadpool_limits

from spinstop.processing.types import SettingError

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")

_CONNECT_TIMEOUT_S = 10


def run_batch(
    function: Callable[[_Item], _Answer], items: Iterable[_Item], jobs: int = 1, scheduler: str | None = None
) -> Iterator[_Answer]:
    """Yields `function(item)` for each item, in their order, as soon as it is known.

    `function` must be importable by name, or a `partial` of one that is. Wherever it runs it has one
    BLAS thread, so that sums are taken in the same order and the answers are equal. Raises
    `SettingError` if the processes or the cluster fail.
    """
    items = list(items)
    call = partial(_on_one_thread, function)
    if scheduler is not None:
        return _on_cluster(call, items, scheduler)
    if min(jobs, len(items)) > 1:
        return _in_processes(call, items, min(jobs, len(items)))
    return map(call, items)


def _on_one_thread(function: Callable[[_Item], _Answer], item: _Item) -> _Answer:
    import_module("scipy.linalg")  # It brings a BLAS of its own, and only a loaded one can be limited.
    threadpool_limits(1)  # Never lifted, as a cluster's worker may run several items at once.
    return function(item)


def _in_processes(call: Callable[[_Item], _Answer], items: list[_Item], jobs: int) -> Iterator[_Answer]:
    pool = ProcessPoolExecutor(jobs, mp_context=get_context("spawn"))
    try:
        yield from pool.map(call, items)
    except BrokenExecutor:
        raise SettingError("jobs", "a process was killed, perhaps for lack of memory: try fewer") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(call: Callable[[_Item], _Answer], items: list[_Item], address: str) -> Iterator[_Answer]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise SettingError("scheduler", "needs dask: install spinstop with its extra 'cluster'") from None
    from concurrent.futures import CancelledError

    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SettingError("scheduler", f"no dask scheduler answers at {address} ({error})") from None
    with client:
        # Each item is bound to the call, or dask would search it for keys and tasks of its own.
        futures = [client.submit(partial(call, item), pure=False) for item in items]
        try:
            for future in futures:
                yield future.result()
                future.release()
        except (KilledWorker, CancelledError) as error:
            raise SettingError("scheduler", f"the cluster failed: {str(error).splitlines()[0]}") from None
