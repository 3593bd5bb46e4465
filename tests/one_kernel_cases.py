"""Functions that XLA would abort on as one kernel. Run as a script, so that an abort is seen."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcycles  # noqa: F401  (double precision)
from jaxcycles.runtime._one_kernel import in_one_kernel, kernel_options

RANDOM = np.random.default_rng(0)
MATRIX, HUGE = RANDOM.normal(size=(96, 96)) / 10, RANDOM.normal(size=100_000)
X = np.array([0.3, 0.7, 1.1])


def looped(step):
    return lambda x, *rest: jax.lax.while_loop(
        lambda carry: carry[0] < 3 + x[0], lambda c: (c[0] + 1, step(c[1], *rest)), (0.0, x)
    )[1]


def through_matrix(x):
    return jnp.tanh(MATRIX @ jnp.tanh(MATRIX[:, :3] @ x))[:3] + (MATRIX * x[0]).sum() / 100


def special(x):
    erf, gammaln = jax.scipy.special.erf, jax.scipy.special.gammaln
    parts = [jnp.cumsum(x), erf(x), gammaln(x + 1), jnp.arctan(x), x ** x[0], jnp.cumprod(x)]
    return jax.nn.sigmoid(sum(parts) + x[jnp.argmax(x)] + jax.nn.softplus(x[::-1]))


def cases(run):
    """Each case, and whether it is to be one kernel, where `run` calls a function."""
    sine = looped(lambda x, *_: jnp.sin(x))
    scaled = looped(lambda x, y: jnp.sin(x) * y)
    return {
        "unused": (lambda x: run(sine, x, 2 * x, x.astype(int), x > 0), True),
        "unused once simplified": (lambda x: run(looped(lambda x, y: x * y**0), x, x + 1), True),
        "constant": (lambda x: run(scaled, x, jnp.full(3, 0.5)), True),
        "all constant": (lambda x: x + run(scaled, jnp.ones(3), jnp.full(3, 0.5)), True),
        "constant result": (lambda x: run(lambda x: jnp.ones(3), x), True),
        "one result unused": (lambda x: run(lambda a, b: (sine(a), b), x, x > 0)[0], True),
        "empty": (lambda x: run(looped(lambda x, y: x + y.sum()), x, x[:0]), True),
        "closed over": (lambda x: run(looped(lambda y: y * x[1]), x), True),
        "matrix": (lambda x: run(looped(through_matrix), x), True),
        "matrix in a jit": (lambda x: run(looped(jax.jit(through_matrix)), x), True),
        "special": (lambda x: run(looped(special), x), True),
        "branch": (lambda x: run(lambda x: jax.lax.cond(x[0] > 0, lambda: X, lambda: x), x), True),
        "nested": (lambda x: run(lambda x: run(sine, x, x), x), True),
        "huge": (lambda x: run(looped(lambda x: x + (HUGE * x[0]).mean()), x), False),
        "sort": (lambda x: run(looped(lambda x: jnp.sort(-x)), x), False),
        "scatter": (lambda x: run(looped(lambda x: x.at[x.argmin()].add(1)), x), False),
        "lapack": (lambda x: run(looped(lambda x: jnp.linalg.solve(MATRIX[:3, :3], x)), x), False),
        "key": (lambda x: x + run(jax.random.normal, jax.random.key(0)), False),
        "vmap": (lambda x: jax.vmap(lambda y: run(scaled, x, y))(x), False),
        "derivative": (jax.jacfwd(lambda x: run(scaled, x, x[0])), False),
    }


if __name__ == "__main__":
    plain = cases(lambda function, *arguments: function(*arguments))
    for name, (function, one_kernel) in cases(in_one_kernel).items():
        print(name, flush=True)
        lowered = jax.jit(function, compiler_options=kernel_options()).lower(X)
        assert ("xla_cpu_small_call" in lowered.as_text()) == one_kernel
        np.testing.assert_allclose(lowered.compile()(X), jax.jit(plain[name][0])(X), rtol=1e-10)
