"""How much memory a run may count on."""

import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from fem_on.runtime import launch

_MEMBERSHIP = Path("/proc/self/cgroup")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
# For versions 2 and 1 of control groups: the folder, the limit's file, and the statistic of memory in use.
# Cached files do not count as in use, since the kernel gives them up when it must.
_VERSIONS = {"": ("", "memory.max", "anon"), "memory": ("memory", "memory.limit_in_bytes", "total_rss")}


def free_memory() -> int:
    """In bytes, for all ranks on this machine: what is free, within the limits of the job and of `ulimit`."""
    return max(min([psutil.virtual_memory().available, *_left_by_ulimit(), *_left_by_groups()]), 0)


def _left_by_ulimit() -> Iterator[int]:
    used = psutil.Process().memory_info()
    for kind, taken in [(resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", 0))]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield (limit - taken) * launch.local_ranks()  # each process has such a limit of its own


def _left_by_groups() -> Iterator[int]:
    """A container or a batch system may limit this process's control group, or any group above it."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, own in memberships:
        for version in _VERSIONS.keys() & controllers.split(","):
            mount, limit, statistic = _VERSIONS[version]
            for group in (Path(own), *Path(own).parents):
                folder, taken = _CONTROL_GROUPS / mount / group.relative_to("/"), 0
                with suppress(OSError, ValueError):
                    words = (folder / "memory.stat").read_text().split()
                    taken = int(words[words.index(statistic) + 1])
                with suppress(OSError, ValueError):  # a group with no limit says "max"
                    yield int((folder / limit).read_text()) - taken
