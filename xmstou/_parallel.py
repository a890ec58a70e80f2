"""Runs work through Dask, with a progress bar, wherever the caller itself may be running.

Dask's shared thread pool is never used. A forked process inherits it without its threads, and a
task that waits for the pool that it runs in may wait for ever. Each call gets a pool of its own.
"""

import contextlib
import functools
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from xmstou._progress import progress_bar

Result = TypeVar("Result")

_inherited_clients: list[Any] = []
_blas_lock, _blas_limits = threading.Lock(), contextlib.ExitStack()
_blas_users: list[None] = []


def on_threads(calls: Sequence[Callable[[], Result]], label: str | None = None) -> list[Result]:
    """Run calls that share this process's memory. A `label` shows progress if they take long."""
    if len(calls) == 1:
        return [calls[0]()]
    graph = {("call", i): (call,) for i, call in enumerate(calls)}
    with progress_bar(label, len(calls)) as advance:
        callbacks = [(None, None, None, advance, None)]
        return list(_get_on_own_threads(graph, list(graph), callbacks=callbacks))


def compute(*values: Any) -> tuple[Any, ...]:
    """Return `dask.compute(*values)`, from the user's scheduler if it is safe to wait for."""
    if not any(hasattr(value, "dask") for value in values):
        return values
    import dask

    return tuple(dask.compute(*values, scheduler=_scheduler()))


def on_scheduler(
    function: Callable[[Any, int], Result], shared: Any, count: int, label: str | None
) -> list[Result]:
    """Return `function(shared, i)` for each `i`, from the user's scheduler, be it a cluster."""
    import dask

    once = dask.delayed(shared, traverse=False)
    tasks = [dask.delayed(function)(once, i) for i in range(count)]
    with progress_bar(label, count) as advance:
        if (client := _client_of(scheduler := _scheduler())) is None or _in_a_worker():
            # A client's own `get` gives up a worker's thread while it waits.
            with dask.callbacks.Callback(posttask=advance):
                return list(dask.compute(*tasks, scheduler=scheduler))
        import distributed

        futures = client.compute(tasks)
        for _ in distributed.as_completed(futures, loop=client.loop):
            advance()
        return [future.result() for future in futures]


def _scheduler() -> Callable[..., Any]:
    import dask.local
    import dask.threaded

    chosen: Callable[..., Any] | None = dask.base.get_scheduler()
    if chosen is None or chosen is dask.threaded.get:
        return _get_on_own_threads
    if (client := _client_of(chosen)) is not None:
        return _get_on_own_threads if client in _inherited_clients else chosen
    # A pool of the user's may be the very one that runs this call.
    nested = threading.current_thread() is not threading.main_thread()
    nested = nested or multiprocessing.parent_process() is not None
    return _get_on_own_threads if nested and chosen is not dask.local.get_sync else chosen


def _get_on_own_threads(graph: Any, keys: Any, **options: Any) -> Any:
    import dask.threaded
    from dask.system import CPU_COUNT

    of_pool = getattr(dask.config.get("pool", None), "_max_workers", None)
    pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or of_pool or CPU_COUNT)
    try:
        return dask.threaded.get(graph, keys, pool=pool, **options)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _client_of(scheduler: object) -> Any:
    client = getattr(scheduler, "__self__", None)
    return client if hasattr(client, "gather") else None


def _in_a_worker() -> bool:
    from distributed.worker import thread_state

    return hasattr(thread_state, "execution_state")


def _note_inherited_clients() -> None:
    """After a fork, the thread that talks to a client's cluster is gone."""
    client_class = getattr(sys.modules.get("distributed"), "Client", None)
    _inherited_clients.extend(getattr(client_class, "_instances", ()))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_inherited_clients)
    os.register_at_fork(
        before=_blas_lock.acquire,
        after_in_parent=_blas_lock.release,
        after_in_child=_blas_lock.release,
    )


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep linear algebra on the calling thread. For small matrices its own threads only wait."""
    with _blas_lock:
        if not _blas_users:
            _blas_limits.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _blas_users.append(None)
    try:
        yield
    finally:
        with _blas_lock:  # the limit holds for the whole process, so the last to leave lifts it
            _blas_users.pop()
            if not _blas_users:
                _blas_limits.close()


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
