"""The only way into netCDF-C, which crashes Python if two threads enter it at once.

Xarray holds its lock while it reads or writes values, but not while it defines or lists variables.
These functions hold that same lock from opening to closing, so they also wait for a user's tasks
that read chunks. The lock is not reentrant, so xarray is told not to take it again.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xmstou._locks import fork_safe

_lock = fork_safe(NETCDF4_PYTHON_LOCK)


def header(path: Path, group: str | None = None) -> tuple[dict[str, Any], int]:
    """Return a file's attributes and the number of its values, without reading any of them."""
    with _opened(path, "r", group) as store:
        size = sum(math.prod(variable.shape) for variable in store.ds.variables.values())
        return dict(store.get_attrs()), size


def load(path: Path, decode_times: bool = True, group: str | None = None) -> xr.Dataset:
    """Read a file's root, or one of its groups, into memory."""
    with _opened(path, "r", group) as store:
        return xr.load_dataset(store, decode_times=decode_times)


def save(
    dataset: xr.Dataset, path: Path, encoding: Mapping[str, Any], group: str | None = None
) -> None:
    """Write a new file, or add a group to it."""
    in_memory = dataset.compute()  # reading a lazy coordinate would wait for the lock
    with _opened(path, "a" if group else "w", group) as store:
        in_memory.dump_to_store(store, encoding=encoding)


@contextlib.contextmanager
def _opened(path: Path, mode: str, group: str | None) -> Iterator[Any]:
    with _lock, xr.backends.NetCDF4DataStore.open(path, mode, group=group, lock=False) as store:
        yield store
