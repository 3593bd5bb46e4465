"""Ctrl-C, even while compiled code holds the main thread."""

import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import NoReturn

INTERRUPTED = 130
# Time for Python code to unwind, and so to remove a half-written draft.
_GRACE_SECONDS = 1.5


def leave_on_interrupt() -> None:
    """End the process soon after Ctrl-C. Files and stores are sound at any moment."""
    # Python runs a handler only in the main thread, but it writes to this socket at once.
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach(), warn_on_full_buffer=False)

    def watch() -> None:
        while signal.SIGINT not in heard.recv(64):
            pass
        time.sleep(_GRACE_SECONDS)
        leave()

    threading.Thread(target=watch, daemon=True).start()


def leave() -> NoReturn:
    """Exit without waiting for a kernel that is still running, as Python's own exit would."""
    with suppress(OSError, ValueError):
        print("\nInterrupted.", file=sys.stderr, flush=True)
    os._exit(INTERRUPTED)
