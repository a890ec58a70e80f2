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

from xmstou import _checks
from xmstou._locks import fork_safe
from xmstou._progress import progress_bar

Result = TypeVar("Result")

# The clients that this process got from its parent in a fork. They cannot be used.
_inherited_clients: list[Any] = []

# The state of `serial_blas`: the limit while it is set, and a thread's id for each open call.
_blas_limit = contextlib.ExitStack()
_blas_holders: list[int] = []
_blas_lock = fork_safe(threading.Lock())


def on_threads(calls: Sequence[Callable[[], Result]], label: str | None = None) -> list[Result]:
    """Run calls that share this process's memory. A `label` shows progress if they take long."""
    if len(calls) == 1:
        return [calls[0]()]
    graph = {("call", i): (call,) for i, call in enumerate(calls)}
    with progress_bar(label, len(calls)) as advance:
        return list(_get_on_new_pool(graph, list(graph), callbacks=_after_each_task(advance)))


def in_turn(calls: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run calls on this thread, as a task does when other tasks have the other cores."""
    return [call() for call in calls]


def _after_each_task(advance: Callable[..., None]) -> list[tuple[Any, ...]]:
    """Return the hooks for one graph. Dask's `Callback` would set them for all threads."""
    return [(None, None, None, advance, None)]  # start, start_state, pretask, posttask and finish


def compute(*values: Any) -> tuple[Any, ...]:
    """Return `dask.compute(*values)`, from the user's scheduler if it is safe to wait for."""
    if not any(hasattr(value, "dask") for value in values):
        return values
    import dask

    return tuple(dask.compute(*values, scheduler=_safe_scheduler()))


def compute_with_bar(values: Any, label: str | None) -> Any:
    """Return lazy values, computed as by `compute`. A `label` shows progress on one machine."""
    import dask

    def after_task(_key: Any, _result: Any, _graph: Any, state: Any, _worker: Any) -> None:
        advance(total=sum(len(state[kind]) for kind in ("waiting", "ready", "running", "finished")))

    with progress_bar(label, 0) as advance:
        hooks = _after_each_task(after_task)
        return dask.compute(values, scheduler=_safe_scheduler(), callbacks=hooks)[0]


def on_scheduler(
    function: Callable[[Any, int], Result], shared: Any, count: int, label: str | None
) -> list[Result]:
    """Return `function(shared, i)` for each `i`, from the user's scheduler or cluster."""
    import dask

    # As a node of its own, `shared` stands in the graph once and not in every task.
    shared_node = dask.delayed(shared, traverse=False)
    tasks = [dask.delayed(function)(shared_node, i) for i in range(count)]
    with progress_bar(label, count) as advance:
        scheduler = _safe_scheduler()
        client = _client_of(scheduler)
        # A task on a worker must wait through the client's `get`, which frees the worker's thread.
        if client is not None and not _in_a_worker():
            return _on_cluster(client, tasks, advance)
        return list(dask.compute(*tasks, scheduler=scheduler, callbacks=_after_each_task(advance)))


def _on_cluster(client: Any, tasks: list[Any], advance: Callable[[], None]) -> list[Any]:
    """Compute tasks as futures, since a cluster does not call Dask's hooks as they finish."""
    import distributed

    futures = client.compute(tasks)
    for _ in distributed.as_completed(futures, loop=client.loop):
        advance()
    return [future.result() for future in futures]


def _safe_scheduler() -> Callable[..., Any]:
    """Return the user's scheduler, or a new pool of threads if waiting for theirs could hang."""
    import dask.local
    import dask.threaded

    chosen: Callable[..., Any] | None = dask.base.get_scheduler()
    if chosen is None or chosen is dask.threaded.get:
        return _get_on_new_pool
    client = _client_of(chosen)
    if client is not None:
        return _get_on_new_pool if client in _inherited_clients else chosen
    # A pool of the user's may be the very one that runs this call.
    in_a_thread = threading.current_thread() is not threading.main_thread()
    in_a_child_process = multiprocessing.parent_process() is not None
    may_hang = (in_a_thread or in_a_child_process) and chosen is not dask.local.get_sync
    return _get_on_new_pool if may_hang else chosen


def _get_on_new_pool(graph: Any, keys: Any, **options: Any) -> Any:
    """Run a graph on a new pool, with as many threads as Dask's configuration asks for."""
    import dask.threaded
    from dask.system import CPU_COUNT

    size_of_users_pool = getattr(dask.config.get("pool", None), "_max_workers", None)
    thread_count = dask.config.get("num_workers", None) or size_of_users_pool or CPU_COUNT
    pool = ThreadPoolExecutor(thread_count, initializer=_checks.inherited_muting())
    try:
        return dask.threaded.get(graph, keys, pool=pool, **options)
    finally:
        # After an error or Ctrl-C, return at once and start no more tasks.
        pool.shutdown(wait=False, cancel_futures=True)


def _client_of(scheduler: object) -> Any:
    """Return the distributed client whose `get` this scheduler is, or None."""
    client = getattr(scheduler, "__self__", None)
    return client if hasattr(client, "gather") else None


def _in_a_worker() -> bool:
    """Tell whether this thread runs a task of a distributed cluster."""
    from distributed.worker import thread_state

    return hasattr(thread_state, "execution_state")


def _note_inherited_clients() -> None:
    """Mark all clients as unusable: after a fork, the thread that talks to a cluster is gone."""
    client_class = getattr(sys.modules.get("distributed"), "Client", None)
    _inherited_clients.extend(getattr(client_class, "_instances", ()))


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep linear algebra on the calling thread, since BLAS's own threads slow small matrices down.

    The limit binds the whole process. So the first caller sets it, and the last to leave lifts it.
    """
    holder = threading.get_ident()
    with _blas_lock:
        if not _blas_holders:
            _blas_limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _blas_holders.append(holder)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_holders.remove(holder)
            if not _blas_holders:
                _blas_limit.close()


@functools.cache
def _thread_pools() -> Any:
    """Return the controller of the BLAS libraries. It knows only those that are loaded by then."""
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


if hasattr(os, "register_at_fork"):  # Windows does not fork
    os.register_at_fork(after_in_child=_note_inherited_clients)
