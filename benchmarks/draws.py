"""Poisson, gamma and binomial draws, beside those of jax.random and NumPy.

As in a particle filter, every draw has a key and parameters of its own, under `vmap`. Times are
CPU time, so a second core helps nobody.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from harness import save

from jaxcycles import random

# Each parameter is spread evenly on a log scale between these ends.
CASES = {
    "poisson, small": ("poisson", [(0.1, 10)]),
    "poisson, mixed": ("poisson", [(1, 1e4)]),
    "gamma": ("gamma", [(0.3, 100)]),
    "binomial, small": ("binomial", [(1, 30), (0.01, 0.9)]),
    "binomial, mixed": ("binomial", [(10, 1e5), (0.01, 0.9)]),
}


def seconds_each(work: Callable[[], Any], seconds: float) -> float:
    jax.block_until_ready(work())
    begun, calls = time.process_time(), 0
    while time.process_time() - begun < seconds:
        jax.block_until_ready(work())
        calls += 1
    return (time.process_time() - begun) / calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=1.0, help="for each timing")
    options = parser.parse_args()
    generator, results = np.random.default_rng(0), {}
    keys = jax.random.split(jax.random.key(0), options.draws)
    print(f"{'ns a draw':16} {'jaxcycles':>10} {'jax.random':>10} {'NumPy':>10}")
    for case, (name, spans) in CASES.items():
        values = [np.exp(generator.uniform(*np.log(span), options.draws)) for span in spans]
        if name == "binomial":
            values[0] = values[0].astype(int)
        work = {
            module.__name__: partial(
                jax.jit(jax.vmap(getattr(module, name))), keys, *jax.device_put(values)
            )
            for module in (random, jax.random)
        } | {"numpy": partial(getattr(generator, name), *values)}
        times = {n: 1e9 * seconds_each(w, options.seconds) / options.draws for n, w in work.items()}
        results[case] = times
        print(f"{case:16}", *(f"{each:10.0f}" for each in times.values()))
    save("draws", results)


if __name__ == "__main__":
    main()
