"""Time and memory of `read_panel` against the size of the file, beside pandas.

    python benchmarks/reading.py [--largest 10000000]

`pandas.read_csv` is told the format and only parses. "pandas to a cube" adds the pivot that makes
years by sites by seasons, but still detects and checks nothing. Each reading runs in a new
process, whose growth in peak memory is measured. A log of a million captures is then read with
`count_rows`, beside pandas' reading and counting.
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
YEARS, CAPTURES = 50, 1_000_000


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


def write_log(path: Path, rows: int) -> float:
    """Write a trapping log, a row for each capture, and return how many are of voles."""
    rng = np.random.default_rng(0)
    nights = [f"{1970 + k // 2}-0{5 + 4 * (k % 2)}-1{day}" for k in range(100) for day in range(3)]
    log = pd.DataFrame(
        {
            "tag": np.arange(rows),
            "date": np.sort(rng.choice(nights, rows)),
            "grid": rng.choice([f"G{k}" for k in range(40)], rows),
            "species": rng.choice(["vole", "shrew", "mouse"], rows),
            "sex": rng.choice(["F", "M"], rows),
            "mass": rng.normal(30, 5, rows).round(1),
        }
    )
    log.to_csv(path, index=False)
    return float((log["species"] == "vole").sum())


def with_count_rows(path: Path) -> float:
    return float(read_panel(path, count_rows=True, where={"species": "vole"}).abundance.sum())


def with_groupby(path: Path) -> float:
    log = pd.read_csv(path, usecols=["date", "grid", "species"])
    voles = log[log["species"] == "vole"]
    months = pd.to_datetime(voles["date"], format="%Y-%m-%d").dt.to_period("M")
    return float(voles.groupby([months, "grid"]).size().unstack(fill_value=0).to_numpy().sum())


READERS = {"read_panel": with_jaxcycles, "read_csv": with_read_csv, "pandas to a cube": with_pivot}
COUNTERS = {"count_rows": with_count_rows, "pandas, counting": with_groupby}


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():
        # Linux carries getrusage's peak over from the parent process.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(reader: str, path: Path) -> tuple[float, int, float]:
    """CPU seconds, bytes, and the sum that was read."""
    before, begun = peak_bytes(), time.process_time()
    total = (READERS | COUNTERS)[reader](path)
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
        expected, log = write_log(path, CAPTURES), []
        for reader in COUNTERS:
            seconds, memory, total = pool.submit(measure, reader, path).result()
            assert total == expected
            log.append({"reader": reader, "seconds": seconds, "megabytes": memory / 1e6})
        refusal = refusal_seconds(path)
    print(pd.DataFrame(rows).round(3).to_string(index=False))
    print(f"A log of {CAPTURES:,} captures:\n{pd.DataFrame(log).round(2).to_string(index=False)}")
    print(f"A file of 20,000,000 cells is refused in {refusal:.2f} s.")
    save("reading", {"readings": rows, "log": log, "refusal_seconds": refusal})


if __name__ == "__main__":
    main()
