"""A flow with noise on its log densities, by Strang splitting.

Noise comes in kicks at even times, and between them the flow runs without it. So a key's path is a
continuous function of the parameters, no Brownian tree is needed, and the runs of a batch share
their times, and with them the cost of the forcing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxcycles.runtime import Words, key_words, only_if, only_where, standard_normal, threefry
from jaxcycles.solvers._breaks import break_times, inside, through_breaks
from jaxcycles.solvers._field import (
    LogDensities,
    noise_sds,
    rates_of_change,
    seen,
    without_zeros,
)
from jaxcycles.solvers._runge_kutta import CLASSICAL, in_adaptive_steps, one_step
from jaxcycles.solvers._solver import by_jacobian
from jaxcycles.solvers._switches import warn_of_switches

# A bound on a second-order step's error, so that the fourth-order step's is about 1e-4 at most.
_TOLERANCE = 5e-3
# A kick of this variance takes away all but a few millionths of a population.
_FATAL_VARIANCE = 25.0

Logs = list[Array]
"""One scalar for each variable, which under `vmap` vectorises better than an array does."""


def has_noise(flow: Any) -> Bool[Array, ""]:
    """Whether `log_noise` is ever other than zero, in any season and at any of a few densities."""

    def of_one(values: dict[str, Array]) -> Array:
        one = flow.replace(**values)
        times = jnp.concatenate([(np.arange(24) + 0.5) / 24, break_times(one) - 1e-5])
        start = jnp.nan_to_num(one.initial_state(), neginf=0.0)
        at_times = jax.vmap(lambda t, shift: noise_sds(one, t, jnp.exp(start + shift)), (0, None))
        return jnp.stack(jax.vmap(at_times, (None, 0))(times, np.array([-7.0, 0.0, 7.0]))).any()

    batched = {name: x for name, x in flow.parameters.items() if jnp.ndim(x)}
    if not batched:
        return of_one({})
    columns = [x.ravel() for x in jnp.broadcast_arrays(*batched.values())]
    return jax.vmap(of_one)(dict(zip(batched, columns, strict=True))).any()


@by_jacobian
def noisy_advance(
    flow: Any, state: LogDensities, t0: Array, t1: Array, key: PRNGKeyArray, *, differentiated: bool
) -> LogDensities:
    """The state at time of year `t1`. Where the noise is zero, it is that of the plain flow."""
    if differentiated:
        warn_of_switches(flow, noisy=True)
    words = key_words(key)

    def stretch(state: LogDensities, first: Array, last: Array, number: Array) -> LogDensities:
        own = threefry(words, number.astype(jnp.uint32))
        return _stretch(flow, state, first, last, own, only_if if differentiated else only_where)

    noisy = jnp.asarray(flow._is_noisy())
    state = only_if(noisy, lambda x: through_breaks(flow, stretch, x, t0, t1), state)
    return only_if(~noisy, lambda x: flow.evolve(x, t1[None], t0)[0], state)


def _stretch(
    flow: Any, state: LogDensities, first: Array, last: Array, words: Words, seldom: Callable
) -> LogDensities:
    kicks = jnp.ceil((last - first) * flow.noise_steps - 1e-4).astype(int)
    h = (last - first) / jnp.maximum(kicks, 1)

    def rates(t: Array, densities: Array) -> list[Array]:
        # A kick keeps the mean density, and so lowers the mean log by what is added here.
        t = inside(t, first, last)
        each = rates_of_change(flow, t, densities), densities, noise_sds(flow, t, densities)
        return [rate + n * sd**2 / 2 for rate, n, sd in zip(*each, strict=True)]

    def step(index: Array, logs: Logs) -> Logs:
        begin = first + jnp.maximum(index - 0.5, 0) * h
        end = first + jnp.minimum(index + 0.5, kicks) * h
        logs = _drift(rates, logs, begin, end, seldom)
        shocks = _normals(words, index, len(logs))
        return _kick(flow, inside(end, first, last), logs, h, shocks, index < kicks)

    return jnp.stack(jax.lax.fori_loop(0, kicks + (kicks > 0), step, list(state)))


def _kick(flow: Any, t: Array, logs: Logs, h: Array, shocks: Logs, due: Array) -> Logs:
    densities = _densities(logs)
    sds, if_doubled = (noise_sds(flow, t, share * densities) for share in (1, 2))
    kicked = []
    for x, sd, calmer, shock in zip(logs, sds, if_doubled, shocks, strict=True):
        variance = sd**2 * h
        # Noise that grows as a population shrinks takes it to zero in a finite time.
        dies = (variance > _FATAL_VARIANCE) & (calmer**2 < sd**2) & ~jnp.isnan(x)
        change = jnp.where(due, sd * jnp.sqrt(h) * shock - variance / 2, 0)
        kicked.append(jnp.where(dies, -jnp.inf, x + change))
    return kicked


def _drift(rates: Callable, logs: Logs, begin: Array, end: Array, seldom: Callable) -> Logs:
    """The flow between two kicks: one step where that is accurate, and otherwise several."""

    def field(t: Array, logs: Logs) -> Logs:
        densities = _densities(logs)
        return [rate / n for rate, n in zip(rates(t, densities), densities, strict=True)]

    def in_several(before: Logs) -> Logs:
        field, start, to_logs = without_zeros(lambda *at: jnp.stack(rates(*at)), jnp.stack(before))
        return list(to_logs(in_adaptive_steps(CLASSICAL, field, start, begin, end, _TOLERANCE)))

    moved, error = one_step(CLASSICAL, field, begin, logs, end - begin)
    total = sum(logs)
    # NaN is a run that has failed already, and minus infinity a variable that may fill.
    hard = (~(error < _TOLERANCE) | (total == -jnp.inf)) & ~jnp.isnan(total)
    # The start goes in as the loop's value, or XLA would move work out of a loop that seldom runs.
    return seldom(hard, in_several, [jnp.where(hard, *x) for x in zip(logs, moved, strict=True)])


def _densities(logs: Logs) -> Array:
    return jnp.stack([seen(x) for x in logs])


def _normals(words: Words, index: Array, count: int) -> Logs:
    """The draws for the kick of this index."""
    pairs = (count + 1) // 2
    counters = [(index * pairs + pair).astype(jnp.uint32) for pair in range(pairs)]
    bits = [word for counter in counters for word in threefry(words, counter)][:count]
    return list(map(standard_normal, bits))
