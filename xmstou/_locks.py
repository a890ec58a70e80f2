"""Locks for state that the threads of a process share."""

import os
from typing import Any


def fork_safe(lock: Any) -> Any:
    """Return the lock, for which a fork then waits.

    A child must not inherit a lock from a thread that holds it, since that thread is gone.
    """
    if hasattr(os, "register_at_fork"):  # Windows does not fork
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock
