"""How much memory this process may use, so that work that needs more is refused at once."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_ALWAYS_FITS = 2**22  # bytes; looking the limit up would take longer than filling them


def check(what: str, size: float, remedy: str) -> None:
    """Refuse `size` bytes if they are more than the machine, a container or a ulimit allows."""
    if size > _ALWAYS_FITS and size > (allowed := limit()):
        raise ValueError(
            f"{what} would take about {size / 1e9:,.1f} GB, and this process may use "
            f"{allowed / 1e9:,.1f} GB. {remedy}"
        )


def limit() -> float:
    """Return the limit in bytes; infinite where the system does not tell."""
    limits = [_container_limit(_OWN_GROUPS, _GROUPS)]
    with contextlib.suppress(ImportError, AttributeError, ValueError):  # Windows has neither
        import resource

        limits += [resource.getrlimit(r)[0] for r in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(size for size in limits if size > 0)


@functools.cache
def _container_limit(own_groups: Path, groups: Path) -> float:
    limits = [math.inf]
    for file in _limit_files(own_groups, groups):
        with contextlib.suppress(OSError, ValueError):  # no limit is written "max"
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(own_groups: Path, groups: Path) -> Iterator[Path]:
    """Those of this process's control group and of all above it, in versions 2 and 1."""
    lines = own_groups.read_text().splitlines() if own_groups.is_file() else []
    for _, controllers, name in (line.split(":", 2) for line in lines):
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                yield groups / level / "memory.max"
            elif "memory" in controllers.split(","):
                yield groups / "memory" / level / "memory.limit_in_bytes"
