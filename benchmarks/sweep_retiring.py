"""What stopping runs early saves, and what it changes, against `early_stop=False`.

    python benchmarks/sweep_retiring.py [--workload taylor] [--side 21]

An attractor is lost if a period that a tenth of a point's starts reach is missing there, or if that
many of its runs with no period should have a mean far from any that the early stop gave.
"""

import argparse
from typing import Any

import jax
import numpy as np
from harness import save
from sweep_workloads import STARTS, WORKLOADS, YEARS

import jaxcycles as jc


def compare(name: str, side: int) -> dict[str, Any]:
    workload = WORKLOADS[name]
    design = jc.grid(**{n: np.linspace(x[0], x[-1], side) for n, x in workload.axes.items()})
    early, full = (
        jc.sweep(
            workload.model,
            design,
            jc.Attractors(STARTS, YEARS, early_stop=stop),
            key=jax.random.key(0),
            progress=False,
        )
        for stop in (True, False)
    )
    lost = (full["share"] >= 0.1) & (early["share"] == 0)
    means = [result["mean"].where(full["period"] == 0) for result in (early, full)]
    spread = means[0].max("start") - means[0].min("start") + 0.02 * means[0].max("start")
    outside = (means[1] < means[0].min("start") - spread) | (
        means[1] > means[0].max("start") + spread
    )
    return {
        "runs": full["period"].size,
        "runs_with_no_period": int((full["period"] == 0).sum()),
        "same_period": float((early["period"] == full["period"]).mean()),
        "points_that_lose_an_attractor": int(
            (lost.any("outcome") | (outside.mean("start") >= 0.1)).sum()
        ),
        "share_of_years_run": float(early["years_run"].mean() / YEARS),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workload", choices=WORKLOADS, action="append")
    parser.add_argument("--side", type=int, default=7, help="points along each axis")
    given, results = parser.parse_args(), {}
    for name in given.workload or WORKLOADS:
        results[name] = compare(name, given.side)
        print(name, results[name], flush=True)
    save("sweep_retiring", results)


if __name__ == "__main__":
    main()
