"""`infer` beside Stan and plain NumPyro, on the Chizé year-effect model with the lecture's priors.

    python benchmarks/sampling.py [--without-stan]

Each tool runs in a fresh process with no compilation cache, with four chains on all cores.

- Cold time runs from the start of the process to the end of a run with a bulk ESS of at least 400
  for every parameter. Stan takes the first of 250, 500 and 1,000 draws a chain that gets there,
  after 500 of warm-up. The others take 1,000 at once, as compiling is nearly all of their time.
- ESS per second is the lowest bulk ESS of 1,000 draws a chain, over the time of warm-up and
  sampling once all is compiled. Each tool has its default warm-up.

The baselines sample the year effects, non-centred, as their manuals advise. "numpyro-tuned" also
has a dense mass matrix and the shorter warm-up. Stan is the R package rstan.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from harness import cores, save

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

R_SCRIPT = f"""
suppressMessages(library(rstan))
pairs <- read.csv("pairs.csv")
data <- c(as.list(pairs), n = nrow(pairs), years = max(pairs$year + 1))
data$year <- data$year + 1
code <- paste(readLines("model.stan"), collapse = "\\n")
if (stan_version() < "2.26") code <- sub("array[n] int year", "int year[n]", code, fixed = TRUE)
# Debian's BH package leaves Boost's headers in the system's own folder.
if (!nzchar(system.file("include", package = "BH"))) rstan_options(boost_lib = "/usr/include")
model <- stan_model(model_code = code)
run <- function(warmup, draws, seed) as.array(sampling(
  model, data, pars = c{NAMES}, chains = {CHAINS}, cores = {cores()}, warmup = warmup,
  iter = warmup + draws, seed = seed, refresh = 0))[, , 1:5]
ess <- function(x) min(apply(x, 3, ess_bulk))
for (draws in c{COLD_DRAWS}) if (ess(run(500, draws, 1)) >= 400) break
finished <- as.numeric(Sys.time())
rates <- c()
for (seed in 1:{REPEATS}) {{
  seconds <- system.time(x <- run(1000, 1000, seed))[["elapsed"]]
  rates <- c(rates, ess(x) / seconds)
}}
cat(sprintf('\\n{{"finished": %.3f, "ess_per_second": %f, "means": [%s]}}\\n',
  finished, median(rates), paste(apply(x, 3, mean), collapse = ", ")))
"""


def lowest_ess(draws: Any) -> float:
    """The lowest bulk ESS among (chains, draws, parameters), as rstan's ess_bulk defines it."""
    import numpy as np
    from numpyro.diagnostics import effective_sample_size
    from scipy.special import ndtri

    halves = np.concatenate(np.split(draws, 2, axis=1))
    ranks = halves.reshape(-1, len(NAMES)).argsort(axis=0).argsort(axis=0) + 1
    scores = ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)
    return float(effective_sample_size(scores).min())


def measure(run: Callable[[int], Any]) -> dict[str, Any]:
    """When the cold run ended, and the median rate of the warm ones."""
    import numpy as np

    assert lowest_ess(run(REPEATS)) >= 400
    finished, rates = time.time(), []
    for seed in range(REPEATS):
        begun = time.perf_counter()
        draws = run(seed)
        seconds = time.perf_counter() - begun
        rates.append(lowest_ess(draws) / seconds)
    means = draws.mean(axis=(0, 1)).tolist()
    return {"finished": finished, "ess_per_second": float(np.median(rates)), "means": means}


def with_jaxcycles() -> dict[str, Any]:
    import jax
    import numpy as np

    import jaxcycles as jc

    panel, model = jc.datasets.chize(), jc.models.Hassell()
    priors = dict.fromkeys(NAMES, "Exponential(10)") | {"r": "Normal(0, 1)"}

    def run(seed: int) -> np.ndarray:
        key = jax.random.key(seed)
        result = jc.infer(model, panel, year_effects=True, priors=priors, key=key, progress=False)
        return np.stack([result[name] for name in NAMES], axis=-1)

    return measure(run)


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


def has_stan() -> bool:
    check = ["Rscript", "-e", 'quit(status = !nzchar(system.file(package = "rstan")))']
    return bool(shutil.which("Rscript")) and subprocess.run(check).returncode == 0


def write_inputs(folder: Path) -> None:
    import numpy as np
    import pandas as pd

    import jaxcycles as jc

    density = jc.datasets.chize().density[..., 0]
    year, site = np.nonzero((density[:-1] > 0) & (density[1:] > 0))
    now, after = density[year, site], density[year + 1, site]
    pairs = pd.DataFrame({"year": year, "density": now, "growth": np.log(after / now)})
    pairs.to_csv(folder / "pairs.csv", index=False)
    (folder / "model.stan").write_text(STAN)
    (folder / "run.R").write_text(R_SCRIPT)


def main() -> None:
    tools: dict[str, Callable[[], dict[str, Any]]] = {
        "jaxcycles": with_jaxcycles,
        "numpyro": lambda: with_numpyro(tuned=False),
        "numpyro-tuned": lambda: with_numpyro(tuned=True),
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--without-stan", action="store_true")
    parser.add_argument("--tool", choices=tools, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.tool:
        print(json.dumps(tools[arguments.tool]()))
        return

    commands = {
        name: [sys.executable, str(Path(__file__).resolve()), "--tool", name] for name in tools
    }
    if not arguments.without_stan:
        if has_stan():
            commands["stan"] = ["Rscript", "run.R"]
        else:
            print("Stan is left out: R's rstan is not installed (Debian: r-cran-rstan).")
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
                f"means {' '.join(f'{x:.2f}' for x in own['means'])}"
            )
    save("sampling", results)


if __name__ == "__main__":
    main()
