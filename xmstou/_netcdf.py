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


def header(path: Path) -> tuple[dict[str, Any], int]:
    """Return a file's attributes and the number of its values, without reading any of them."""
    with _opened(path, "r") as store:
        size = sum(math.prod(variable.shape) for variable in store.ds.variables.values())
        return dict(store.get_attrs()), size


def load(path: Path, decode_times: bool = True) -> xr.Dataset:
    """Read a whole file into memory."""
    with _opened(path, "r") as store:
        return xr.load_dataset(store, decode_times=decode_times)


def save(dataset: xr.Dataset, path: Path, encoding: Mapping[str, Any]) -> None:
    """Write a new file."""
    in_memory = dataset.compute()  # reading a lazy coordinate would wait for the lock
    with _opened(path, "w") as store:
        in_memory.dump_to_store(store, encoding=encoding)


@contextlib.contextmanager
def _opened(path: Path, mode: str) -> Iterator[Any]:
    with _lock, xr.backends.NetCDF4DataStore.open(path, mode, lock=False) as store:
        yield store
