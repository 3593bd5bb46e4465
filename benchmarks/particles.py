"""The particle filter and iterated filtering beside pypomp, on Ricker's map and the Parus counts.

Each is run in a process of its own, on one core, with no compilation cache. Both do the same work:
10,000 particles for a filter; and 2,000 particles and 50 passes from each of 10 scattered starts.
pypomp has its usual single precision, and the step that suits these data. Times are CPU time.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import peak_megabytes, save
from scipy import stats

POINT, MAXIMUM = {"r": 1.0, "K": 200.0, "sigma": 0.25}, -144.685076
PARTICLES, FILTERS, SWARM, PASSES = 10_000, 20, 2000, 50
STARTS = np.exp(
    np.random.default_rng(0).uniform(np.log([0.2, 100, 0.05]), np.log([2.5, 400, 1]), (10, 3))
)


def counts() -> np.ndarray:
    path = Path(os.environ.get("JAXCYCLES_DATA", "."), "parus.csv")
    return pd.read_csv(path, sep=";", comment="#")["pop"].to_numpy(float)


def exact(r: float, K: float, sigma: float) -> float:
    """The log-likelihood, on a grid of log densities."""
    x, y = np.linspace(3.5, 7, 701), counts()
    step = stats.norm.pdf(x, (x + r * (1 - np.exp(x) / K))[:, None], sigma) * 0.005
    chances = stats.norm.pdf(x, np.log(y[0])) * 0.005
    for count in y[:-1]:
        chances = chances * stats.poisson.pmf(count, np.exp(x)) @ step
    return float(np.log(chances @ stats.poisson.pmf(y[-1], np.exp(x))))


def ours(particles: int = PARTICLES, repeats: int = 1) -> tuple[Callable, Callable]:
    import jax

    import jaxcycles as jc
    from jaxcycles.engines._choice import set_up
    from jaxcycles.engines._particles._iterated import iterated_filter

    model, panel = jc.models.Ricker(**POINT), jc.Panel.from_array(np.tile(counts(), repeats))
    options = {"observation": "poisson", "likelihood": jc.ParticleFilter(particles)}
    one = jax.jit(lambda model, key: jc.loss(model, panel, key=key, **options))

    def filters() -> list[float]:
        return [-float(one(model, jax.random.key(seed))) for seed in range(FILTERS)]

    def climbs() -> list[np.ndarray]:
        # `fit` would go on to polish the best end, and to find standard errors.
        climb = iterated_filter(set_up(model, panel, **options)[1], SWARM, 0, PASSES)
        return [climb(x, np.random.default_rng(at)).values for at, x in enumerate(STARTS)]

    return filters, climbs


def pypomp() -> tuple[Callable, Callable]:
    import jax
    import jax.numpy as jnp
    import pypomp as pp

    y = counts()

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict:
        return {"x": float(np.log(y[0])) + jax.random.normal(key)}

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict:
        r, K, sigma = (jnp.exp(theta_[name]) for name in POINT)
        growth = r * (1 - jnp.exp(X_["x"]) / K) + sigma * jax.random.normal(key)
        return {"x": X_["x"] + jnp.where(t > 0.5, growth, 0.0)}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return Y_["y"] * X_["x"] - jnp.exp(X_["x"]) - jax.lax.lgamma(Y_["y"] + 1)

    def at(rows: Any) -> Any:
        return pp.PompParameters([dict(zip(POINT, np.log(x).tolist(), strict=True)) for x in rows])

    point, data = [list(POINT.values())], pd.DataFrame({"y": y}, np.arange(1.0, len(y) + 1))
    pomp = pp.Pomp(data, at(point), ["x"], 0.0, rinit, rproc, dmeas=dmeas, nstep=1)
    steps = pp.RWSigma(dict.fromkeys(POINT, 0.02)).geometric_cooling(0.5)

    def filters() -> list[float]:
        pomp.pfilter(PARTICLES, key=jax.random.key(0), theta=at(point), reps=FILTERS)
        return np.ravel(pomp.results_history[-1].logLiks).tolist()

    def climbs() -> list[np.ndarray]:
        pomp.mif(SWARM, PASSES, steps, key=jax.random.key(0), theta=at(STARTS))
        return [np.exp([end[name] for name in POINT]) for end in pomp.theta.params(as_list=True)]

    return filters, climbs


def cpu_time(work: Callable[[], Any]) -> tuple[float, Any]:
    begun, result = time.process_time(), work()
    return time.process_time() - begun, result


def measure(backend: str) -> dict[str, float]:
    if backend.startswith("memory"):
        particles, repeats = map(int, backend.split(":")[1:])
        filters = ours(particles, repeats)[0]
        return {"seconds": cpu_time(filters)[0], "peak MB": peak_megabytes()}
    filters, climbs = {"jaxcycles": ours, "pypomp": pypomp}[backend]()
    (cold, totals), warm = cpu_time(filters), min(cpu_time(filters)[0] for _ in range(3))
    (climb_cold, ends), climb_warm = cpu_time(climbs), cpu_time(climbs)[0]
    return {
        "million particle-steps a second": PARTICLES * FILTERS * len(counts()) / warm / 1e6,
        "filters, cold, s": cold,
        "mean error in the log-likelihood": np.mean(totals) - exact(**POINT),
        "its SD": np.std(totals, ddof=1),
        "iterated filtering, s a start": climb_warm / len(STARTS),
        "all starts, cold, s": climb_cold,
        "starts within 0.5 of the maximum": sum(exact(*end) > MAXIMUM - 0.5 for end in ends),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", help=argparse.SUPPRESS)
    if backend := parser.parse_args().backend:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        print(json.dumps(measure(backend), default=float))
        return

    def alone(backend: str) -> dict[str, float]:
        command, uncached = [sys.executable, __file__], {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        done = subprocess.check_output([*command, "--backend", backend], env=os.environ | uncached)
        return json.loads(done.splitlines()[-1])

    results = {name: alone(name) for name in ("jaxcycles", "pypomp")}
    print(pd.DataFrame(results).round(3).to_string(), flush=True)
    sizes = [(10_000, 1), (100_000, 1), (400_000, 1), (100_000, 4)]
    memory = {f"{n} particles, {27 * k} censuses": alone(f"memory:{n}:{k}") for n, k in sizes}
    print(pd.DataFrame(memory).T.round(1).to_string())
    save("particles", results | {"memory": memory})


if __name__ == "__main__":
    main()
