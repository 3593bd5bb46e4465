"""Runs cells: `python -m conformance.cell ROW[,ROW] TOOL[,TOOL]` in `tests/`; "all" will do.

With no arguments it is the tests' worker, which reads a cell from each line and answers in JSON.
"""

import contextlib
import gc
import json
import re
import signal
import sys
import time
import traceback
import warnings

import jaxcycles as jc

from .table import COLUMNS, ROWS, cells


def fault_in(kind, tool):
    """What is wrong with a cell, or None if it agrees or refuses as its row says."""
    row = ROWS[kind]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            row.checks.get(tool, COLUMNS[tool].check)(row)
        except Exception as error:
            cause = row.refuses.get(tool)
            named = cause and isinstance(error, jc.InputError) and re.search(cause, str(error))
            return None if named else traceback.format_exc(limit=-6)
    if tool in row.refuses:
        return "It is no longer refused: change its row, and the manual's table."
    said = [
        f"{each.message} ({each.filename}:{each.lineno})"
        for each in caught
        if issubclass(each.category, UserWarning | RuntimeWarning)
    ]
    return f"A sound model got a warning: {said[0]}" if said else None


def serve():
    for line in sys.stdin:
        if line.split()[1] == "crash":
            signal.raise_signal(signal.SIGKILL)
        with contextlib.redirect_stdout(sys.stderr):
            fault = fault_in(*line.split())
        print(json.dumps(fault), flush=True)


def show(kinds, tools):
    for cell in cells():
        if all(
            asked == "all" or x in asked.split(",")
            for x, asked in zip(cell, (kinds, tools), strict=True)
        ):
            began = time.process_time()
            fault = fault_in(*cell)
            print(*cell, f"{time.process_time() - began:.1f} s", fault or "ok", flush=True)


if __name__ == "__main__":
    gc.set_threshold(200_000)  # as in conftest.py
    show(*sys.argv[1:]) if sys.argv[1:] else serve()
