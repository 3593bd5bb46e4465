"""Sweeps of a noisy map, beside vectorised NumPy.

python benchmarks/sweep_maps.py
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from harness import cores, save, timed

import jaxcycles as jc

REPLICATES, YEARS = 10**6, 100
NUMPY_BLOCK = 10_000  # small enough to stay in the cache
MODEL = jc.models.Hassell(r=2.5, alpha=1.0, beta=2.0, sigma=1.0)
KEY = jax.random.key(0)


def with_jaxcycles() -> float:
    measure = jc.Statistics(YEARS)
    result = jc.sweep(MODEL, jc.grid(), measure, replicates=REPLICATES, key=KEY, progress=False)
    return float(result["s_index"].mean())


def numpy_block(seed: int) -> tuple[np.ndarray, ...]:
    """The same statistics, with every operation in place."""
    rng = np.random.Generator(np.random.SFC64(seed))
    n, low = np.full(NUMPY_BLOCK, 0.5), np.full(NUMPY_BLOCK, np.inf)
    x, (total, high, logs, squares, work) = np.log(n), np.zeros((5, NUMPY_BLOCK))
    for _ in range(YEARS):
        np.log1p(n, out=work)
        work *= -2.0
        work += 2.5
        x += work
        x += rng.standard_normal(out=work)
        total += np.exp(x, out=n)
        np.minimum(low, n, out=low)
        np.maximum(high, n, out=high)
        logs += x
        squares += np.square(x, out=work)
    return np.sqrt((squares - logs**2 / YEARS) / (YEARS - 1)) / np.log(10), total / YEARS, low, high


def with_numpy(threads: int) -> float:
    with ThreadPoolExecutor(threads) as pool:
        blocks = pool.map(numpy_block, range(REPLICATES // NUMPY_BLOCK))
        return float(np.mean([block[0] for block in blocks]))


def main() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    first = timed(with_jaxcycles)[0]
    ours, s_index = timed(with_jaxcycles, 3)
    result = {"jaxcycles_seconds": ours, "compile_seconds": first - ours}
    print(f"jaxcycles: {ours:.2f} s, and {first - ours:.1f} s to compile; s-index {s_index:.4f}")
    for threads in sorted({1, cores()}):
        seconds, s_index = timed(lambda threads=threads: with_numpy(threads), 3)
        result[f"numpy_{threads}_threads_seconds"] = seconds
        print(f"NumPy, {threads} threads: {seconds:.2f} s, {seconds / ours:.2f}x; {s_index:.4f}")
    save("sweep_maps", result)


if __name__ == "__main__":
    main()
