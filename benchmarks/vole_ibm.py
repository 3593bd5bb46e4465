"""1,000 runs of the full vole model for 35 years, on one core, beside a Numba loop.

    python benchmarks/vole_ibm.py [--runs 1000] [--repeats 3]

jaxcycles is timed through `simulate`, and through `sweep`, which gives each core its own runs.
The baseline, in vole_ibm_numba.py, keeps a record for each vole.
"""

import argparse
import importlib.util
import os
import time
from collections import namedtuple
from collections.abc import Callable
from typing import Any

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # before any thread starts
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

import jax
import numpy as np
from harness import peak_megabytes, save, timed

import jaxcycles as jc

YEARS = 35


def censuses(model: jc.models.VoleIBM, key: jax.Array) -> dict[str, jax.Array]:
    """The measure for `sweep`."""
    return {"density": jc.simulate(model, YEARS, key=key)["density"]}


def measure(work: Callable[[], Any], runs: int, repeats: int) -> dict[str, float]:
    """Speed, the time to compile, and the mean density with its standard error over runs."""
    first, _ = timed(work)
    cpu = time.process_time()
    seconds, density = timed(work, repeats)
    cpu = (time.process_time() - cpu) / repeats
    means = np.asarray(density).mean(axis=1)
    return {
        "runs_per_second": runs / seconds,
        "runs_per_cpu_second": runs / cpu,
        "compile_seconds": max(first - seconds, 0.0),
        "mean_density": means.mean(),
        "standard_error": means.std(ddof=1) / np.sqrt(runs),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    runs, model, key = options.runs, jc.models.VoleIBM(), jax.random.key(0)

    def simulated() -> Any:
        return jc.simulate(model, YEARS, replicates=runs, key=key)["density"]

    def swept() -> Any:
        result = jc.sweep(model, jc.grid(), censuses, key=key, replicates=runs, progress=False)
        return result["density"].to_numpy()

    results = {"simulate": measure(simulated, runs, options.repeats)}
    results["sweep"] = measure(swept, runs, options.repeats)
    memory = peak_megabytes()
    if importlib.util.find_spec("numba"):
        import vole_ibm_numba

        values = {name: float(value) for name, value in model.parameters.items()}
        parameters = namedtuple("Parameters", values)(**values)
        results["numba"] = measure(
            lambda: vole_ibm_numba.censuses(parameters, runs, YEARS, 0), runs, options.repeats
        )
        for result in results.values():
            result["times_numba"] = result["runs_per_second"] / results["numba"]["runs_per_second"]
    else:
        print("Numba is not installed, so there is no baseline.")

    for name, result in results.items():
        print(f"{name:9}" + ", ".join(f"{what} {value:.4g}" for what, value in result.items()))
    print(f"Peak memory of jaxcycles, with its compiler: {memory:.0f} MB")
    save("vole_ibm", {"runs": runs, "peak_megabytes": memory} | results)


if __name__ == "__main__":
    main()
