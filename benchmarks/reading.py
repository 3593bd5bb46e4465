"""Time and memory of `read_panel` against the size of the file, beside pandas.

    python benchmarks/reading.py [--largest 10000000]

`pandas.read_csv` is told the format and only parses. "pandas to a cube" adds the pivot that makes
years by sites by seasons, but still detects and checks nothing. Each reading runs in a new
process, whose growth in peak memory is measured.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from harness import save

from jaxcycles import InputError
from jaxcycles.data import read_panel

KEYS = ["year", "site", "season"]
YEARS = 50


def write(path: Path, cells: int) -> float:
    """Write a long table of just under this many cells, and return the sum of its densities."""
    sites = [f"plot{site}" for site in range((cells - 4) // (4 * 2 * YEARS))]
    index = pd.MultiIndex.from_product([range(1970, 1970 + YEARS), sites, ["spring", "autumn"]])
    density = np.random.default_rng(0).lognormal(2, 1.5, len(index)).round(4)
    pd.DataFrame({"density": density}, index.set_names(KEYS)).to_csv(path)
    return float(density.sum())


def with_jaxcycles(path: Path) -> float:
    return float(read_panel(path).abundance.sum())


def with_read_csv(path: Path) -> float:
    return float(pd.read_csv(path)["density"].sum())


def with_pivot(path: Path) -> float:
    return float(pd.read_csv(path).set_index(KEYS)["density"].unstack(KEYS[1:]).to_numpy().sum())


READERS = {"read_panel": with_jaxcycles, "read_csv": with_read_csv, "pandas to a cube": with_pivot}


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():
        # Linux carries getrusage's peak over from the parent process.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(reader: str, path: Path) -> tuple[float, int, float]:
    """CPU seconds, bytes, and the sum that was read."""
    before, begun = peak_bytes(), time.process_time()
    total = READERS[reader](path)
    return time.process_time() - begun, peak_bytes() - before, total


def refusal_seconds(path: Path) -> float:
    """The CPU time taken to refuse a file of twice the limit."""
    path.write_text("year,site,season,density\n" + "1970,plot1,spring,12.345\n" * 5_000_000)
    begun = time.process_time()
    try:
        read_panel(path)
    except InputError as error:
        if "too large" in str(error):
            return time.process_time() - begun
    sys.exit("The file was not refused for its size.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=10_000_000, help="cells in the last file")
    largest = parser.parse_args().largest
    rows = []
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder) / "counts.csv"
        for cells in (largest // 100, largest // 10, largest):
            expected = write(path, cells)
            for reader in READERS:
                seconds, memory, total = pool.submit(measure, reader, path).result()
                np.testing.assert_allclose(total, expected)
                per_cell = {"ns_a_cell": 1e9 * seconds / cells, "bytes_a_cell": memory / cells}
                rows.append({"cells": cells, "reader": reader, "seconds": seconds} | per_cell)
        refusal = refusal_seconds(path)
    print(pd.DataFrame(rows).round(3).to_string(index=False))
    print(f"A file of 20,000,000 cells is refused in {refusal:.2f} s.")
    save("reading", {"readings": rows, "refusal_seconds": refusal})


if __name__ == "__main__":
    main()
