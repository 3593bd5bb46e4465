"""Each hand-written fast path for a CPU, alone, beside the plain JAX that it stands in for.

Both forms are compiled as a sweep's kernel is, and run in a loop over many lanes. Times are CPU
time. Run it when JAX changes: a path that no longer gains a third should be deleted.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import save
from jaxtyping import Array

from jaxcycles.models import SeasonalPredation
from jaxcycles.runs._sweeps._noise import normals
from jaxcycles.runtime import _elementary
from jaxcycles.runtime._bits import folded, hashed, key_words, standard_normal
from jaxcycles.runtime._lanes import cpu_options, tracing_with_tricks
from jaxcycles.runtime._seldom import only_if, only_where
from jaxcycles.solvers._noisy_flow import _stretch

LANES, TURNS = 4096, 400
FLOW_LANES, YEARS = 1024, 20
# The CPU time of XLA's threads is counted in ticks of a few milliseconds.
SHORTEST_TIMING = 0.1
FUNCTIONS = {
    "exp": (jnp.exp, _elementary.exp),
    "log": (jnp.log, _elementary.log),
    "log1p": (jnp.log1p, _elementary.log1p),
    "pow": (lambda x: x ** (x + 0.5), lambda x: _elementary.power(x, x + 0.5)),
    "sin": (jnp.sin, _elementary.sin),
    "cos": (jnp.cos, _elementary.cos),
}

# A name, the forms of one function with the plain one first, and their argument.
Case = tuple[str, dict[str, Callable[[Array], Array]], Array]


def elementary() -> Iterator[Case]:
    def iterated(function: Callable[[Array], Array], x: Array) -> Array:
        return jax.lax.fori_loop(0, TURNS, lambda _, x: x + 1e-5 * function(x), x)

    for dtype in ("float64", "float32"):
        x = jnp.asarray(np.random.default_rng(0).uniform(0.1, 3, LANES), dtype)
        for name, (plain, ours) in FUNCTIONS.items():
            forms = {"plain": partial(iterated, plain), "polynomial": partial(iterated, ours)}
            yield f"{name}, {dtype}", forms, x


def draws() -> Iterator[Case]:
    def summed(pair: Callable[[Array, Array], Any], dtype: str) -> Callable[[Array], Array]:
        def run(key: Array) -> Array:
            def add(turn: Array, total: Array) -> Array:
                first, second = pair(key, turn.astype(jnp.uint32))
                return total + first * second

            return jax.lax.fori_loop(0, jnp.int32(TURNS), add, jnp.zeros((), dtype))

        return jax.vmap(run)

    words = {
        "plain": lambda key, turn: key_words(jax.random.fold_in(key, turn)),
        "threefry": lambda key, turn: folded(key_words(key), turn),
        "hashed": lambda key, turn: [hashed(key_words(key), 2 * turn + i) for i in (0, 1)],
    }
    pairs = {
        "plain": lambda key, turn: jax.random.normal(jax.random.fold_in(key, turn), (2,), "f4"),
        "Box-Muller": lambda key, turn: normals(key_words(key), turn),
        "erf_inv": lambda *at: [standard_normal(x, "f4") for x in words["threefry"](*at)],
    }
    keys = jax.random.split(jax.random.key(0), LANES)
    yield "two words", {name: summed(pair, "uint32") for name, pair in words.items()}, keys
    yield "two normals", {name: summed(pair, "float32") for name, pair in pairs.items()}, keys


def seldom() -> Iterator[Case]:
    flow, ends = SeasonalPredation(tau=0.3), (jnp.array(0.0), jnp.array(1.0))

    def by_cond(wanted: Array, change: Callable[[Any], Any], value: Any) -> Any:
        return jax.lax.cond(wanted, change, lambda same: same, value)

    def run(form: Callable[..., Any], key: Array) -> Array:
        def year(number: Array, state: Array) -> Array:
            return _stretch(flow, state, *ends, folded(key_words(key), number), form)

        return jax.lax.fori_loop(0, YEARS, year, flow.initial_state())

    forms = {"plain": by_cond, "only_if": only_if, "only_where": only_where}
    keys = jax.random.split(jax.random.key(0), FLOW_LANES)
    yield "a noisy flow", {name: jax.vmap(partial(run, x)) for name, x in forms.items()}, keys


def seconds(forms: dict[str, Callable[[Array], Array]], argument: Array) -> dict[str, float]:
    """The best of three timings of each form, which take turns."""
    options = cpu_options(jax.devices("cpu")[0])
    with tracing_with_tricks(bool(options)):
        lowered = {name: jax.jit(form).lower(argument) for name, form in forms.items()}
    compiled = {name: each.compile(compiler_options=options) for name, each in lowered.items()}
    best = dict.fromkeys(forms, np.inf)
    for _ in range(3):
        for name, form in compiled.items():
            begun, calls = time.process_time(), 0
            while (taken := time.process_time() - begun) < SHORTEST_TIMING:
                jax.block_until_ready(form(argument))
                calls += 1
            best[name] = min(best[name], taken / calls)
    return best


def main() -> None:
    groups = {group.__name__: group for group in (elementary, draws, seldom)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=groups)
    only = parser.parse_args().only
    jax.config.update("jax_platforms", "cpu")
    found = {}
    for group in [groups[only]] if only else groups.values():
        for case, forms, argument in group():
            found[case] = seconds(forms, argument)
            (_, plain), *others = found[case].items()
            gains = ", ".join(f"{name} {plain / taken:.2f} times as fast" for name, taken in others)
            print(f"{case}: plain {1000 * plain:.1f} ms; {gains}")
    save("fast_paths", {"seconds": found})


if __name__ == "__main__":
    main()
