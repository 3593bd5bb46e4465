"""How much memory this process may still take."""

from collections.abc import Iterator
from pathlib import Path

import psutil

# The files of a limit, of its use and of the cache that can be given back, in versions 2 and 1.
_UNIFIED = ("memory.max", "memory.current", "inactive_file")
_LEGACY = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def available_memory(root: Path = Path("/")) -> int:
    """Bytes. In a container or a cluster job the limit is a control group's, not the machine's."""
    return min([psutil.virtual_memory().available, *_room_in_groups(root)])


def _room_in_groups(root: Path) -> Iterator[int]:
    """A scheduler puts its limit on the job, which is some levels above the process's own group."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
        limit_file, use_file, cache = _LEGACY if controllers else _UNIFIED
        own = Path(group.lstrip("/"))
        for folder in (mount / level for level in (own, *own.parents)):
            if (limit := _text(folder / limit_file)).isdigit():
                counts = dict(row.split() for row in _text(folder / "memory.stat").splitlines())
                used = int(_text(folder / use_file) or 0) - int(counts.get(cache, 0))
                yield max(0, int(limit) - used)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
