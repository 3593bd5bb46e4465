"""How often the 95% intervals hold the truth, over panels simulated from a Hassell model.

    python benchmarks/interval_coverage.py [--panels 40] [--replicates 199]

A forecast's interval is judged on the regional density of one more simulated year.
"""

import argparse
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from harness import save
from tqdm import tqdm

import jaxcycles as jc

TRUTH = {"r": 2.5, "alpha": 1.0, "beta": 2.0}


@dataclass(frozen=True)
class Scenario:
    """What is simulated, and whether it is fitted with year effects."""

    sites: int
    years: int
    sigma: float
    sigma_year: float = 0.0
    year_effects: bool = False


SCENARIOS = {
    "1 site, 50 years": Scenario(1, 50, 1.0),
    "9 independent sites, 15 years": Scenario(9, 15, 1.0),
    "9 synchronous sites, pooled": Scenario(9, 15, 0.7, 0.7),
    "9 synchronous sites, year effects": Scenario(9, 15, 0.7, 0.7, year_effects=True),
}


def study(name: str, panels: int, replicates: int) -> tuple[pd.DataFrame, dict]:
    """The coverage by method and quantity, and how well the parameters were recovered."""
    scenario = SCENARIOS[name]
    local = jc.models.Hassell(**TRUTH, sigma=scenario.sigma)
    model = jc.models.MultiSite(local, scenario.sites, scenario.sigma_year)
    runs = jc.simulate(
        model, scenario.years + 1, replicates=panels, burn_in=20, key=jax.random.key(0)
    )
    equilibrium = np.expm1(TRUTH["r"] / TRUTH["beta"]) / TRUTH["alpha"]
    hits, fits = [], []
    for index, run in enumerate(
        tqdm(np.asarray(runs["site_density"]), name, leave=False, disable=None)
    ):
        key = jax.random.key(index + 1)
        panel = jc.Panel.from_array(run[:-1])
        fit = jc.fit(jc.models.Hassell(), panel, year_effects=scenario.year_effects)
        fits.append(fit.parameters | {"status": fit.status})
        results = {"Wald": fit, "profile": jc.profile(fit, list(TRUTH))}
        for method in ("residual", "years", "parametric"):
            results[method] = jc.bootstrap(fit, replicates, key=key, method=method)
        truth = TRUTH | {"equilibrium": equilibrium, "next year": run[-1].mean()}
        for method, result in results.items():
            intervals = dict(result.intervals)
            if method != "profile":
                intervals["equilibrium"] = result.derived().loc["equilibrium", ["low", "high"]]
            if isinstance(result, jc.Bootstrap):
                ahead = jc.forecast(result, 1, key=key, replicates=2000).to_pandas()
                intervals["next year"] = ahead.iloc[0][["low", "high"]]
            # An interval that is missing, as for a fit that is not identified, counts as a miss.
            covered = {
                q: low <= truth[q] <= high for q, (low, high) in intervals.items() if q in truth
            }
            hits.append({"method": method} | {q: float(hit) for q, hit in covered.items()})
    estimates = pd.DataFrame(fits)
    recovery = {
        "median": estimates.drop(columns="status").median().to_dict(),
        "status": estimates["status"].value_counts().to_dict(),
    }
    return pd.DataFrame(hits).groupby("method", sort=False).mean(), recovery


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--panels", type=int, default=40, help="for each scenario")
    parser.add_argument("--replicates", type=int, default=199, help="for each bootstrap")
    options = parser.parse_args()
    error = 100 * np.sqrt(0.95 * 0.05 / options.panels)
    print(f"Truth: {TRUTH}. Coverage in %, with a standard error of {error:.1f} near 95.")
    scenarios = {}
    for name in SCENARIOS:
        coverage, recovery = study(name, options.panels, options.replicates)
        medians = ", ".join(f"{each} {value:.3f}" for each, value in recovery["median"].items())
        print(f"\n{name}: {recovery['status']}\nMedian estimates: {medians}")
        print((100 * coverage).to_string(na_rep="", float_format="{:.1f}".format), flush=True)
        by_method = {method: row.dropna().to_dict() for method, row in coverage.iterrows()}
        scenarios[name] = recovery | {"coverage": by_method}
    save("interval_coverage", vars(options) | {"truth": TRUTH, "scenarios": scenarios})


if __name__ == "__main__":
    main()
