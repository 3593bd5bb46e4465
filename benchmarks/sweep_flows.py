"""Sweeps of a flow by every backend: compile time, run time, error, memory and growth.

    python benchmarks/sweep_flows.py [--workload taylor] [--backend Diffrax] [--all]

The full workload is 21 x 21 points, 50 starts and 2,000 years. Each backend has a process to
itself, and does 1%, 10% and 100% of the runs, spread over the whole grid, for as long as it can
within the budget. Its time for the full workload is then scaled from its largest size. All run on
the CPU; backends.py times a GPU.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
from typing import Any

import numpy as np
from harness import RESULTS, cores, peak_megabytes, save, timed
from sweep_workloads import FULL_SIZE, WORKLOADS, YEARS

# For each: its function in sweep_backends, that function's options, and its environment.
BACKENDS: dict[str, tuple[str, dict[str, Any], dict[str, str]]] = {
    "jaxcycles": ("with_jaxcycles", {}, {}),
    "jaxcycles, no early stop": ("with_jaxcycles", {"early_stop": False}, {}),
    "jaxcycles, float32": ("with_jaxcycles", {}, {"JAX_ENABLE_X64": "0"}),
    "Diffrax": ("with_diffrax", {"most_years": 400}, {}),
    "Numba": ("with_numba", {}, {}),
    "Numba, early stop": ("with_numba", {"early_stop": True}, {}),
    "heyoka": ("with_heyoka", {}, {}),
    "NumPy": ("with_numpy", {}, {}),
    "SciPy": ("with_scipy", {}, {}),
}
USUAL = ["jaxcycles", "Diffrax", "Numba, early stop", "heyoka"]
# These never stop early, so their time is scaled from fewer years.
FEWER_YEARS = {"Diffrax": 400, "Numba": 400, "heyoka": 400, "NumPy": 50, "SciPy": 50}
# These hold Python's lock, so they run on one core and are credited with perfect scaling.
SERIAL = ("NumPy", "SciPy")
NEEDS = {"with_numba": "numba", "with_heyoka": "heyoka"}
CHECKED_RUNS, CHECKED_YEARS = 220, 20


def measure(workload_name: str, backend: str, budget: float) -> dict[str, Any]:
    import sweep_backends

    workload, (function, options, _) = WORKLOADS[workload_name], BACKENDS[backend]
    solve = getattr(sweep_backends, function)(workload, **options)
    checked = workload.runs(CHECKED_RUNS)
    first = timed(lambda: solve(checked, CHECKED_YEARS))[0]
    compiling = max(0.0, first - timed(lambda: solve(checked, CHECKED_YEARS))[0])
    years = FEWER_YEARS.get(backend, YEARS)
    credit = YEARS / years / (cores() if backend in SERIAL else 1)
    seconds: dict[int, float] = {}
    for size in (FULL_SIZE // 100, FULL_SIZE // 10, FULL_SIZE):
        runs = workload.runs(size)
        # A new size may need new kernels.
        if function == "with_jaxcycles":
            solve(runs, CHECKED_YEARS)
        elif function == "with_diffrax":
            solve(runs, 1)
        taken = timed(lambda runs=runs: solve(runs, years))[0]
        seconds[size] = taken * credit
        if (4 if function == "with_jaxcycles" else 8) * taken > budget:
            break
    return {
        "compile_seconds": compiling,
        "seconds_by_runs": seconds,
        "full_seconds": seconds[size] * FULL_SIZE / size,
        "peak_megabytes": peak_megabytes(),
        "ends": getattr(solve, "ends", solve)(checked, CHECKED_YEARS).tolist(),
    }


def compare(workload_name: str, budget: float, only: list[str]) -> dict[str, Any]:
    from sweep_backends import with_diffrax

    workload = WORKLOADS[workload_name]
    tight = with_diffrax(workload, 1e-12)(workload.runs(CHECKED_RUNS), CHECKED_YEARS)
    results: dict[str, Any] = {}
    for backend, (function, _, settings) in BACKENDS.items():
        by_hand = function not in ("with_jaxcycles", "with_diffrax")
        if backend not in only or (by_hand and workload.rates is None):
            continue
        if function in NEEDS and not importlib.util.find_spec(NEEDS[function]):
            print(f"{NEEDS[function]} is not installed, so its row is left out.")
            continue
        defaults = {"JAX_ENABLE_COMPILATION_CACHE": "0"}
        command = [sys.executable, __file__, "--workload", workload_name, "--budget", str(budget)]
        try:
            # A peer with no limit on its steps can stall on one run.
            output = subprocess.check_output(
                [*command, "--child", backend],
                env=os.environ | defaults | settings,
                timeout=None if function == "with_jaxcycles" else 3 * budget,
            )
        except subprocess.TimeoutExpired:
            print(f"{workload_name:10} {backend:25} did not finish in {3 * budget:.0f} s")
            continue
        row = results[backend] = json.loads(output)
        error = np.abs(np.array(row.pop("ends")) - tight).max(axis=1)
        row["median_error"], row["error_90"] = np.quantile(error, [0.5, 0.9])
        ours = next(iter(results.values()))
        row["ratio"] = row["full_seconds"] / ours["full_seconds"]
        print(
            f"{workload_name:10} {backend:25} {row['full_seconds']:8.1f} s {row['ratio']:7.2f}x  "
            f"from {max(map(int, row['seconds_by_runs'])):5} runs  "
            f"compile {row['compile_seconds']:4.1f} s  {row['peak_megabytes']:4.0f} MB  "
            f"error {row['median_error']:.0e} (90%: {row['error_90']:.0e})",
            flush=True,
        )
    return results


def draw(results: dict[str, Any]) -> None:
    import matplotlib.pyplot as plt

    from jaxcycles.plot._style import axes

    size = (6.5 * len(results), 4.6)
    figure, panels = plt.subplots(1, len(results), figsize=size, squeeze=False, layout="tight")
    for panel, (workload, rows) in zip(panels[0], results.items(), strict=True):
        ax = axes(panel, "Runs of 2,000 years", "Seconds, without compilation")
        for backend, row in rows.items():
            sizes, seconds = zip(*row["seconds_by_runs"].items(), strict=True)
            ax.loglog(list(map(int, sizes)), seconds, "o-", label=backend)
        ax.set_title(workload.capitalize())
    panels[0, -1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(RESULTS / "sweep_flows.png", dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workload", choices=WORKLOADS, action="append")
    parser.add_argument("--backend", choices=BACKENDS, action="append", default=[])
    parser.add_argument("--all", action="store_true", help="every backend")
    parser.add_argument("--budget", type=float, default=40, help="seconds for one measurement")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        print(json.dumps(measure(given.workload[0], given.child, given.budget)))
        return
    os.environ["JAX_PLATFORMS"] = "cpu"
    workloads = given.workload or ["taylor"]
    backends = list(BACKENDS) if given.all else given.backend or USUAL
    results = {name: compare(name, given.budget, backends) for name in workloads}
    save(f"sweep_flows_{'_'.join(workloads)}", results)
    draw(results)


if __name__ == "__main__":
    main()
