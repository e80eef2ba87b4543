"""The cores and memory that this process may use: the host's, or less under a cgroup's limits.

Dask and joblib have such helpers, but Dask is optional, and both miss limits that are set on a
parent group, as systemd slices and Kubernetes pods have them.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

PROCESS = Path("/proc/self")
MEMORY_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")  # v2, v2 and v1
# A line of mountinfo: the group that is mounted, where, the cgroup version, and its options.
_MOUNT = re.compile(r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$")


def cores() -> int:
    try:
        counts = [len(os.sched_getaffinity(0))]
    except (AttributeError, OSError):  # only Linux has it, and a sandbox may refuse it
        counts = [os.cpu_count() or 1]
    for group in _groups("cpu"):
        match _words(group, "cpu.max") or _words(group, "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period]:
                with suppress(ValueError, ZeroDivisionError):  # no limit reads "max" or "-1"
                    counts.append(math.ceil(int(quota) / int(period)))
    return min(count for count in counts if count > 0)


def memory_bytes() -> int:
    limits = (word for group in _groups("memory") for word in _words(group, *MEMORY_FILES))
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([total, *(int(word) for word in limits if word.isdecimal())])


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, whose limits all apply."""
    own: dict[str, Path] = {}  # by controller; version 2 has one tree, under an empty name
    for names, path in re.findall(r"(?m)^\d+:(.*?):(.*)", _text(PROCESS / "cgroup")):
        own |= dict.fromkeys(names.split(","), Path(path))
    for *places, kind, options in _MOUNT.findall(_text(PROCESS / "mountinfo")):
        if kind == "cgroup2" or controller in options.split(","):
            root, mount = (Path(_unescaped(place)) for place in places)
            group = own.get("" if kind == "cgroup2" else controller, root)
            # A container often has just its own group mounted, under the name that the host uses.
            below = group.relative_to(root) if group.is_relative_to(root) else Path()
            yield from (mount / each for each in (below, *below.parents))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _words(folder: Path, *names: str) -> list[str]:
    return [word for name in names for word in _text(folder / name).split()]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
