"""`infer` beside Stan and plain NumPyro.

    python benchmarks/sampling.py [--problem chize|pelts] [--without-stan]

"chize" is the year-effect model with the lecture's priors. "pelts" is Lotka-Volterra on the hare
and lynx pelts, with the priors of Stan's case study and its solver's tolerances.

Each tool runs in a fresh process with no compilation cache, with four chains on all cores.

- Cold time runs from the start of the process to the end of a run with a bulk ESS of at least 400
  for every parameter. Stan takes the first of 250, 500 and 1,000 draws a chain that gets there,
  after 500 of warm-up. The others take 1,000 at once, as compiling is nearly all of their time.
- ESS per second is the lowest bulk ESS of 1,000 draws a chain, over the time of warm-up and
  sampling once all is compiled. Each tool has its default warm-up.

The baselines sample the year effects, non-centred, as their manuals advise. "numpyro-tuned" also
has a dense mass matrix and the shorter warm-up.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from harness import save

NAMES = ("r", "alpha", "beta", "sigma", "sigma_year")
CHAINS, COLD_DRAWS, REPEATS = 4, (250, 500, 1000), 3

STAN = """
data { int n; int years; vector[n] density; vector[n] growth; array[n] int year; }
parameters {
  real r; real<lower=0> alpha; real<lower=0> beta; real<lower=0> sigma; real<lower=0> sigma_year;
  vector[years] z;
}
model {
  r ~ normal(0, 1);
  [alpha, beta, sigma, sigma_year] ~ exponential(10);
  z ~ std_normal();
  growth ~ normal(r - beta * log1p(alpha * density) + sigma_year * z[year], sigma);
}
"""

PELT_PRIORS = {
    **dict.fromkeys(["a", "c"], "Normal(1, 0.5)"),
    **dict.fromkeys(["b", "d"], "Normal(0.05, 0.05)"),
    **dict.fromkeys(["start_prey", "start_predator"], "LogNormal(2.302585, 1)"),
    **dict.fromkeys(["sigma_obs_prey", "sigma_obs_predator"], "LogNormal(-1, 1)"),
}
PELT_STAN = """
functions {
  vector change(real t, vector z, real a, real b, real c, real d) {
    return [z[1] * (a - b * z[2]), z[2] * (d * z[1] - c)]';
  }
}
data { int n; array[n] real times; matrix[n + 1, 2] pelts; }
parameters { real<lower=0> a, b, c, d; vector<lower=0>[2] start, sigma; }
model {
  array[n] vector[2] z = ode_rk45_tol(change, start, 0, times, 1e-5, 1e-3, 500, a, b, c, d);
  [a, c] ~ normal(1, 0.5);
  [b, d] ~ normal(0.05, 0.05);
  start ~ lognormal(log(10), 1);
  sigma ~ lognormal(-1, 1);
  for (k in 1:2) pelts[, k] ~ lognormal(log(append_array({start[k]}, z[, k])), sigma[k]);
}
"""


def lowest_ess(draws: Any) -> float:
    """The lowest bulk ESS among (chains, draws, parameters), as Stan's ess_bulk defines it."""
    import numpy as np
    from numpyro.diagnostics import effective_sample_size
    from scipy.special import ndtri

    halves = np.concatenate(np.split(draws, 2, axis=1))
    ranks = halves.reshape(-1, draws.shape[-1]).argsort(axis=0).argsort(axis=0) + 1
    scores = ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)
    return float(effective_sample_size(scores).min())


def measure(run: Callable[..., Any], shorter: bool = False) -> dict[str, Any]:
    """When the cold run ended, and the median rate of the warm ones."""
    import numpy as np

    tries = [(500, draws) for draws in COLD_DRAWS] if shorter else [()]
    assert any(lowest_ess(run(REPEATS, *lengths)) >= 400 for lengths in tries)
    finished, rates = time.time(), []
    for seed in range(REPEATS):
        begun = time.perf_counter()
        draws = run(seed)
        seconds = time.perf_counter() - begun
        rates.append(lowest_ess(draws) / seconds)
    means = draws.mean(axis=(0, 1)).tolist()
    return {"finished": finished, "ess_per_second": float(np.median(rates)), "means": means}


def with_jaxcycles(problem: str) -> dict[str, Any]:
    import jax
    import numpy as np

    import jaxcycles as jc

    if problem == "chize":
        panel, model, options = jc.datasets.chize(), jc.models.Hassell(), {"year_effects": True}
        priors = dict.fromkeys(NAMES, "Exponential(10)") | {"r": "Normal(0, 1)"}
    else:
        panel, model, priors = pelts(), jc.models.LotkaVolterra(), PELT_PRIORS
        options = {"observation": dict.fromkeys(panel, "lognormal")}

    def run(seed: int) -> np.ndarray:
        key = jax.random.key(seed)
        result = jc.infer(model, panel, priors=priors, key=key, progress=False, **options)
        return np.stack([result[name] for name in priors], axis=-1)

    return measure(run)


def pelts() -> dict[str, Any]:
    import jaxcycles as jc

    path = Path(os.environ["JAXCYCLES_DATA"]) / "hudson_bay_lynx_hare.csv"
    return jc.read_panels(path, {"prey": "Hare", "predator": "Lynx"})


def with_stan(problem: str) -> dict[str, Any]:
    import numpy as np
    import stan

    if problem == "chize":
        year, density, growth = np.loadtxt("pairs.csv", delimiter=",", skiprows=1, unpack=True)
        year = year.astype(int) + 1
        data = {"n": len(year), "years": int(year.max()), "year": year}
        run = stan.build(STAN, data | {"density": density, "growth": growth}, NAMES, CHAINS)
    else:
        counts = np.loadtxt("pelts.txt")
        data = {"n": len(counts) - 1, "times": np.arange(1, len(counts)), "pelts": counts}
        names = [*"acbd", "start.1", "start.2", "sigma.1", "sigma.2"]
        run = stan.build(PELT_STAN, data, names, CHAINS)
    return measure(run, shorter=True)


def with_numpyro(tuned: bool) -> dict[str, Any]:
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    import jax
    import jax.numpy as jnp
    import numpy as np
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    year, density, growth = np.loadtxt("pairs.csv", delimiter=",", skiprows=1, unpack=True)
    year = year.astype(int)

    def model() -> None:
        r = numpyro.sample("r", dist.Normal(0, 1))
        alpha, beta, sigma, sigma_year = (
            numpyro.sample(n, dist.Exponential(10)) for n in NAMES[1:]
        )
        z = numpyro.sample("z", dist.Normal().expand([year.max() + 1]))
        mean = r - beta * jnp.log1p(alpha * density) + sigma_year * z[year]
        numpyro.sample("growth", dist.Normal(mean, sigma), obs=growth)

    # MCMC.run compiles afresh at each call, unless it is inside a compiled function itself.
    @jax.pmap
    def chain(key: jax.Array) -> jax.Array:
        kernel = NUTS(model, dense_mass=tuned)
        mcmc = MCMC(kernel, num_warmup=500 if tuned else 1000, num_samples=1000, progress_bar=False)
        mcmc.run(key)
        return jnp.stack([mcmc.get_samples()[name] for name in NAMES], axis=-1)

    def run(seed: int) -> np.ndarray:
        return np.asarray(chain(jax.random.split(jax.random.key(seed), CHAINS)))

    return measure(run)


def in_fresh_process(command: list[str], folder: str) -> dict[str, Any]:
    """What a tool prints last, with its cold time."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    begun = time.time()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    result = json.loads(done.stdout.splitlines()[-1])
    return {"cold_seconds": result.pop("finished") - begun} | result


def write_inputs(folder: Path) -> None:
    import numpy as np
    import pandas as pd

    import jaxcycles as jc

    density = jc.datasets.chize().density[..., 0]
    year, site = np.nonzero((density[:-1] > 0) & (density[1:] > 0))
    now, after = density[year, site], density[year + 1, site]
    pairs = pd.DataFrame({"year": year, "density": now, "growth": np.log(after / now)})
    pairs.to_csv(folder / "pairs.csv", index=False)
    np.savetxt(folder / "pelts.txt", np.hstack([x.abundance[..., 0] for x in pelts().values()]))


def main() -> None:
    tools: dict[str, Callable[[], dict[str, Any]]] = {
        "jaxcycles": lambda: with_jaxcycles(arguments.problem),
        "numpyro": lambda: with_numpyro(tuned=False),
        "numpyro-tuned": lambda: with_numpyro(tuned=True),
        "stan": lambda: with_stan(arguments.problem),
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problem", choices=["chize", "pelts"], default="chize")
    parser.add_argument("--without-stan", action="store_true")
    parser.add_argument("--tool", choices=tools, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.tool:
        print(json.dumps(tools[arguments.tool]()))
        return

    script = [sys.executable, str(Path(__file__).resolve()), "--problem", arguments.problem]
    names = ["jaxcycles", *["numpyro", "numpyro-tuned"] * (arguments.problem == "chize")]
    if "CMDSTAN" not in os.environ:
        print("Stan is left out: the variable CMDSTAN names no CmdStan.")
    elif not arguments.without_stan:
        names.append("stan")
    commands = {name: [*script, "--tool", name] for name in names}
    if "JAXCYCLES_DATA" in os.environ:
        os.environ["JAXCYCLES_DATA"] = str(Path(os.environ["JAXCYCLES_DATA"]).resolve())
    results: dict[str, dict[str, Any]] = {}
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        for name, command in commands.items():
            own = results[name] = in_fresh_process(command, folder)
            ours = results["jaxcycles"]
            own["our_share_of_cold_time"] = ours["cold_seconds"] / own["cold_seconds"]
            own["our_multiple_of_rate"] = ours["ess_per_second"] / own["ess_per_second"]
            print(
                f"{name:14} cold {own['cold_seconds']:6.1f} s "
                f"(ours: {own['our_share_of_cold_time']:.2f} of it)  "
                f"{own['ess_per_second']:6.0f} ESS/s (ours: {own['our_multiple_of_rate']:.1f} x)  "
                f"means {' '.join(f'{x:.3g}' for x in own['means'])}"
            )
    save(f"sampling-{arguments.problem}", results)


if __name__ == "__main__":
    main()
