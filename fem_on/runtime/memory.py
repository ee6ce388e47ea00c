"""How much memory a run may count on."""

from contextlib import suppress
from pathlib import Path

import psutil

_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def free_memory() -> int:
    """In bytes, for all ranks on this machine: what is free, within a container's or a batch job's limit."""
    limits = [_CONTROL_GROUPS / "memory.max", _CONTROL_GROUPS / "memory/memory.limit_in_bytes"]
    with suppress(OSError, IndexError):
        own = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].splitlines()[0])
        limits += [_CONTROL_GROUPS / group / "memory.max" for group in (own, *own.parents)]
    free = psutil.virtual_memory().available
    for file in limits:
        with suppress(OSError, ValueError):
            free = min(free, int(file.read_text()))
    return free
