"""How much memory this process may still take."""

from collections.abc import Iterator
from pathlib import Path

import psutil

from jaxcycles._errors import InputError

_ALWAYS_FITS = 2**24
_USABLE_SHARE = 0.7
# The files of a limit, of its use and of the cache that can be given back, in versions 2 and 1.
_UNIFIED = ("memory.max", "memory.current", "inactive_file")
_LEGACY = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def check_memory(what: str, nbytes: float, cure: str) -> None:
    """Refuse, before it is begun, a job that needs more memory than is free.

    `what` is the subject of the message, as in "A simulation of 5 years", and `cure` a sentence.
    """
    if nbytes < _ALWAYS_FITS:
        return
    if nbytes > (usable := _USABLE_SHARE * available_memory()):
        raise InputError(
            f"{what} needs {nbytes / 1e9:,.1f} GB of memory, and the limit is the "
            f"{usable / 1e9:,.1f} GB that is free for it. {cure}"
        )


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
