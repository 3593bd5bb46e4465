"""A stored sweep on every local core or GPU, or on a Dask cluster. It resumes if stopped."""

import argparse
from contextlib import nullcontext
from pathlib import Path

import jax
import numpy as np

import jaxcycles as jc


def crashes(model: jc.models.Hassell, key: jax.Array) -> dict[str, jax.Array]:
    """The share of years in which density falls ten-fold."""
    density = jc.simulate(model, years=200, key=key)["density"]
    return {"crashes": (density[1:] < density[:-1] / 10).mean()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", type=Path, default=Path())
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    cluster = nullcontext()
    if options.scheduler:
        from distributed import Client

        cluster = Client(options.scheduler)
    print("Running on", options.scheduler or jax.local_devices())

    across = 20 if options.quick else 1000
    with cluster as client:
        result = jc.sweep(
            jc.models.Hassell(sigma=1.0),
            jc.grid(r=np.linspace(0.5, 5, across), beta=np.linspace(0.5, 5, across)),
            crashes,
            key=jax.random.key(0),
            store=options.out / f"crashes_{across}.zarr",
            client=client,
        )
    print(result)
    jc.plot.heatmap(result).figure.savefig(options.out / "crashes.png", dpi=130)
