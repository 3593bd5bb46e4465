"""Simulation-based calibration of the year-effect model (Talts et al. 2018).

    python benchmarks/calibration.py [--replicates 200] [--plot ranks.png]

Parameters are drawn from the prior, series are simulated from them, and `infer` is run on each. If
it is right, the rank of each true value among its posterior draws is uniform. The series come from
`simulate`, which shares no likelihood code with `infer`. One compiled sampler serves every run.
"""

import argparse
import time
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from harness import save
from scipy import stats
from tqdm import trange

import jaxcycles as jc

SITES, YEARS, CHAINS, DRAWS, THINNING, BINS = 9, 16, 2, 250, 5, 10
# The default priors follow the data, and calibration needs priors that come before them.
PRIORS = {
    "r": dist.Normal(2.5, 0.7),
    "alpha": dist.LogNormal(0.0, 0.7),
    "beta": dist.LogNormal(0.5, 0.3),
    "sigma": dist.LogNormal(-0.4, 0.4),
    "sigma_year": dist.HalfNormal(1.0),
}


def one_run(truth: dict[str, float], key: jax.Array) -> dict[str, float]:
    """The rank of each true value, from 0 to 99, and the run's count of divergences."""
    simulation_key, sampler_key = jax.random.split(key)
    model = jc.models.MultiSite(jc.models.Hassell(), SITES).replace(**truth)
    # The likelihood is conditional on the first year, which must then say nothing of the truth.
    series = jc.simulate(model, YEARS - 1, start=1.0, key=simulation_key)["site_density"]
    panel = jc.Panel.from_array(np.concatenate([np.ones((1, SITES)), series]))
    posterior = jc.infer(
        jc.models.Hassell(),
        panel,
        year_effects=True,
        priors=PRIORS,
        chains=CHAINS,
        draws=DRAWS,
        key=sampler_key,
        progress=False,
    )
    thinned = {name: posterior[name].to_numpy()[:, ::THINNING].ravel()[1:] for name in truth}
    ranks = {name: int(np.sum(thinned[name] < value)) for name, value in truth.items()}
    return ranks | {"divergences": posterior.divergences}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--plot", help="draw the rank histograms to this file")
    arguments = parser.parse_args()
    # Runs are short on purpose. All are kept, whatever their diagnostics say.
    warnings.filterwarnings("ignore", "Do not trust this posterior")

    begun, count = time.perf_counter(), arguments.replicates
    *prior_keys, key = jax.random.split(jax.random.key(0), len(PRIORS) + 1)
    truths = pd.DataFrame(
        {name: PRIORS[name].sample(k, (count,)) for name, k in zip(PRIORS, prior_keys, strict=True)}
    )
    runs = pd.DataFrame(
        [one_run(truths.loc[i].to_dict(), jax.random.fold_in(key, i)) for i in trange(count)]
    )
    ranks = runs[list(PRIORS)]
    counts = {name: np.bincount(ranks[name] * BINS // 100, minlength=BINS) for name in ranks}
    table = pd.DataFrame(
        {
            "uniform_p": {name: stats.chisquare(x).pvalue for name, x in counts.items()},
            "coverage_50": ((ranks >= 25) & (ranks < 75)).mean(),
            "coverage_90": ((ranks >= 5) & (ranks < 95)).mean(),
        }
    )
    diverged = int((runs["divergences"] > 0).sum())
    print(table.round(3))
    print(
        f"{count} runs, {diverged} with a divergence. A small p means that ranks are not uniform."
    )
    if arguments.plot:
        histograms = pd.DataFrame(counts).plot.bar(subplots=True, legend=False, figsize=(5, 8))
        histograms[-1].set(xlabel="Tenth of the posterior that holds the truth", ylabel="Runs")
        histograms[0].figure.savefig(arguments.plot, dpi=150)
    result = {"replicates": count, "diverged": diverged, "seconds": time.perf_counter() - begun}
    histogram = {name: x.tolist() for name, x in counts.items()}
    save("calibration", result | {"parameters": table.to_dict("index"), "ranks": histogram})


if __name__ == "__main__":
    main()
