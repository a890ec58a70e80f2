"""Runs independent calls through Dask, with a progress bar."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

Result = TypeVar("Result")

_QUIET_SECONDS = 2.0


def on_threads(calls: Sequence[Callable[[], Result]], label: str | None = None) -> list[Result]:
    """Run calls that share this process's memory. A `label` shows progress if they take long."""
    if len(calls) == 1:
        return [calls[0]()]
    import dask.threaded

    graph = {("call", i): (call,) for i, call in enumerate(calls)}
    with _progress_bar(label, len(calls)) as bar:
        callbacks = [(None, None, None, lambda *_: bar.update(), None)]
        return list(dask.threaded.get(graph, list(graph), callbacks=callbacks))


def on_scheduler(
    function: Callable[[Any, int], Result], shared: Any, count: int, label: str | None
) -> list[Result]:
    """Return `function(shared, i)` for each `i`, from the user's scheduler, be it a cluster."""
    import dask

    once = dask.delayed(shared, traverse=False)
    tasks = [dask.delayed(function)(once, i) for i in range(count)]
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    with _progress_bar(label, count) as bar:
        if client is None or not hasattr(client, "gather"):
            with dask.callbacks.Callback(posttask=lambda *_: bar.update()):
                return list(dask.compute(*tasks))
        import distributed

        futures = client.compute(tasks)
        for _ in distributed.as_completed(futures, loop=client.loop):
            bar.update()
        return [future.result() for future in futures]


@contextlib.contextmanager
def _progress_bar(label: str | None, total: int) -> Iterator[Any]:
    from tqdm import tqdm

    with tqdm(total=total, desc=label, disable=not label, delay=_QUIET_SECONDS, leave=False) as bar:
        yield bar
