"""How much memory this process may use, so that work that needs more is refused at once."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

# Linux limits a container's memory through control groups. This file lists those of the process,
_MEMBERSHIP_FILE = Path("/proc/self/cgroup")
# and each has a folder under this one.
_GROUPS_ROOT = Path("/sys/fs/cgroup")
_ALWAYS_FITS = 2**22  # bytes; looking the limit up would take longer than filling them


def check(what: str, size: float, remedy: str) -> None:
    """Refuse `size` bytes if they are more than the machine, a container or a ulimit allows."""
    if size <= _ALWAYS_FITS:
        return
    allowed = limit()
    if size > allowed:
        raise ValueError(
            f"{what} would take about {size / 1e9:,.1f} GB, and this process may use "
            f"{allowed / 1e9:,.1f} GB. {remedy}"
        )


def limit() -> float:
    """Return the limit in bytes; infinite where the system does not tell."""
    limits = [_container_limit(_MEMBERSHIP_FILE, _GROUPS_ROOT)]
    with contextlib.suppress(ImportError, AttributeError, ValueError):  # as on Windows
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            soft_limit, _ = resource.getrlimit(kind)
            limits.append(soft_limit)
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(size for size in limits if size > 0)  # the system gives -1 for no limit


@functools.cache
def _container_limit(membership_file: Path, root: Path) -> float:
    """Return the tightest limit of any control group that holds this process."""
    limits = [math.inf]
    for file in _limit_files(membership_file, root):
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max" for no limit
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(membership_file: Path, root: Path) -> Iterator[Path]:
    """Yield the files that may hold a limit, for this process's groups and all above them."""
    if not membership_file.is_file():
        return
    for line in membership_file.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:  # version 2 has one hierarchy for all controllers
                yield root / level / "memory.max"
            elif "memory" in controllers.split(","):  # version 1 has one for each
                yield root / "memory" / level / "memory.limit_in_bytes"
