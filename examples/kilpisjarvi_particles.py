"""Taylor's vole and weasel model, with noise, fitted to the voles of Kilpisjärvi by particle MCMC.

The form of the model and the priors are those of Fasiolo and Wood's R package volesModel, and so is
the series, by Henttonen and colleagues: kilpisjarvi_voles.csv in the folder that JAXCYCLES_DATA
names. Weasels were not counted. The default chains take 50 CPU minutes. They give the parameters'
means; for tails and hidden densities, raise --draws. With far fewer particles the filter
collapses in 1990, and a chain can stick on one lucky estimate.

    python examples/kilpisjarvi_particles.py [--quick] [--out DIR]
"""

import argparse
import dataclasses
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcycles as jc
from jaxcycles.models import AbstractFlow, Scalar, parameter, positive


class NoisyVoles(AbstractFlow):
    """Time 0 is 1 January. `sigma` is in Fasiolo and Wood's units, of 120 steps a year."""

    variables = ("voles", "weasels")

    r: Scalar = parameter(5.11, positive)
    e: Scalar = parameter(0.84, positive)
    g: Scalar = parameter(0.14, positive)
    h: Scalar = parameter(0.10, positive)
    a: Scalar = parameter(6.3, positive)
    d: Scalar = parameter(0.08, positive)
    s: Scalar = parameter(1.04, positive)
    sigma: Scalar = parameter(14.8, positive)

    def derivative(self, t: Scalar, densities: jax.Array) -> list[Scalar]:
        n, p = densities
        season = 1 - self.e * jnp.sin(2 * jnp.pi * (t + 1 / 12))
        predation = self.g * n / (n**2 + self.h**2) + self.a * p / (n + self.d)
        return [n * (self.r * (season - n) - predation), p * self.s * (season - p / n)]

    def log_noise(self, t: Scalar, densities: jax.Array) -> list[Scalar]:
        return [self.sigma / 120**0.5, 0.0]

    def random_start(self, key: jax.Array) -> jax.Array:
        return jnp.array([0.5, 0.01]) + jnp.array([0.5, 0.25]) * jax.random.uniform(key, (2,))


PRIORS = {
    "r": "Normal(5, 1)",
    "e": "Normal(1, 1)",
    "g": "Exponential(7)",
    "h": "Gamma(4, 40)",
    "a": "Normal(15, 15)",
    "d": "Normal(0.04, 0.04)",
    "s": "Normal(1.25, 0.5)",
    "sigma": "Uniform(0.5, 30)",
    "scale": "Uniform(20, 300)",
}
# From a particle MCMC that shares no code with jaxcycles.
REFERENCE = pd.DataFrame(
    {
        "mean": [5.25, 0.839, 0.161, 0.0997, 6.4, 0.0685, 0.972, 14.4, 182],
        "sd": [0.69, 0.13, 0.11, 0.043, 2.2, 0.029, 0.20, 1.6, 27],
    },
    list(PRIORS),
)


def read_counts(path: Path) -> jc.Panel:
    """Ten times the index, as counts at the ends of June and September."""
    index = jc.read_panel(
        path, abundance="popDensity", season_times={"spring": 0.5, "autumn": 0.75}
    )
    return dataclasses.replace(index, abundance=np.round(10 * index.abundance), name="voles")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only the likelihood at one point")
    parser.add_argument("--draws", type=int, default=2500, help="of each of 4 chains")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the results")
    arguments = parser.parse_args()
    path = Path(os.environ.get("JAXCYCLES_DATA", "."), "kilpisjarvi_voles.csv")
    if not path.is_file():
        parser.error(f"there is no {path}. Set JAXCYCLES_DATA to the folder that holds it.")
    arguments.out.mkdir(parents=True, exist_ok=True)
    counts, model = read_counts(path), NoisyVoles(noise_steps=24)
    options = {"observation": "poisson", "year_start": 0.0, "key": jax.random.key(0)}

    engine = jc.ParticleFilter(500 if arguments.quick else 2000)
    point = jc.fit(
        model, counts, fixed=model.parameters | {"scale": 184.2}, likelihood=engine, **options
    )
    print(f"{point}\nAt this point, pomp gives -427.6 +- 0.2.\n", flush=True)
    point.plot().figure.savefig(arguments.out / "kilpisjarvi_states.png", dpi=150)
    jc.plot.terms(point).figure.savefig(arguments.out / "kilpisjarvi_filter.png", dpi=150)
    if arguments.quick:
        return

    options |= {"likelihood": engine, "warmup": 250, "draws": arguments.draws}
    posterior = jc.infer(model, counts, priors=PRIORS, **options)
    posterior.save(arguments.out / "kilpisjarvi.nc")
    posterior.plot().figure.savefig(arguments.out / "kilpisjarvi_posterior.png", dpi=150)
    misses = (posterior.to_pandas()["mean"] - REFERENCE["mean"]) / REFERENCE["sd"]
    print(f"{posterior}\n\nThe means less those of an independent sampler, in its SDs:")
    print(misses.round(2).to_string())


if __name__ == "__main__":
    main()
