"""The folder in which JAX keeps compiled code between commands."""

import os
import re
from contextlib import suppress
from pathlib import Path

import platformdirs

MOST_BYTES = 2**29
UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"
_FOLDER = "JAX_COMPILATION_CACHE_DIR"


def set_up_cache() -> None:
    """Choose the folder, before JAX is imported. One that the user names is theirs to limit."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if _FOLDER not in os.environ:
        folder = platformdirs.user_cache_path("jaxcycles") / "compiled"
        os.environ[_FOLDER] = str(folder)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Drop what was used longest ago. JAX's own limit would lock and list the folder each time."""
    # Another command may be trimming it too.
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for status, path in sorted(entries, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            total += status.st_size
            if total > MOST_BYTES:
                path.unlink()


def drop_unreadable(warning: str) -> bool:
    """If JAX warns of an entry that it cannot read, clear the way for the one that it now makes.

    JAX never writes over an entry, and names only its function, so all of that function's go.
    """
    found = re.match(UNREADABLE, warning)
    if not (found and os.environ.get(_FOLDER)):
        return False
    entries = Path(os.environ[_FOLDER]).glob("*-cache")
    doubtful = [path for path in entries if path.name.startswith(f"{found[1]}-")]
    try:
        for path in doubtful:
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(doubtful)
