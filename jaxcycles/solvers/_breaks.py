"""Breaks: the times of year at which a flow's equations switch, or its densities jump.

Every solver takes them from here. It goes from one break to the next, shows `derivative` only times
`inside` that stretch, and then applies the `jump`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcycles.solvers._field import LogDensities, defines, log_floor, log_or_empty, one_each, seen

Stretch = Callable[[LogDensities, Array, Array, Array], LogDensities]
"""From a state, a first and last time with no break between them, and the stretch's number."""


def has_breaks(flow: Any) -> bool:
    """Whether a flow names any times at which to stop."""
    return defines(flow, "break_times")


def slack() -> float:
    """Times of year that are closer than this are one time."""
    return 1e-12 if jax.config.read("jax_enable_x64") else 1e-6


def given_times(flow: Any) -> Float[Array, " breaks"]:
    """The breaks as the flow names them."""
    return jnp.asarray(flow.break_times() if has_breaks(flow) else [], float).reshape(-1)


def break_times(flow: Any) -> Float[Array, " breaks"]:
    """The breaks in (0, 1], in the flow's own order. One past the year's end wraps round."""
    given = given_times(flow)
    return given - (jnp.ceil(given - slack()) - 1)


def next_break(flow: Any, t: ArrayLike) -> Array:
    """The first break after time of year `t`, or infinity. Those that coincide count once."""
    times = break_times(flow)
    return jnp.min(jnp.where(times > t + slack(), times, jnp.inf), initial=jnp.inf)


def inside(t: Array, first: ArrayLike, last: ArrayLike) -> Array:
    """`t`, kept off the ends of its stretch, so that `<` and `<=` both choose its own season."""
    low, high = first + 2 * slack(), last - 2 * slack()
    # A shift and not a clip, so that time keeps its derivative.
    return t + jax.lax.stop_gradient(jnp.maximum(jnp.minimum(t, high), low) - t)


def jump(flow: Any, t: Array, state: LogDensities) -> LogDensities:
    """The log densities just after the break at `t`, from those just before it."""
    if not defines(flow, "after_break"):
        return state
    distances = jnp.abs(break_times(flow) - t)
    named = jnp.max(jnp.where(distances <= distances.min(), given_times(flow), -jnp.inf))
    empty = state == -jnp.inf
    before = jnp.where(empty, 0, seen(state))
    returned = flow.after_break(named, before)
    after = jnp.stack(one_each(flow, "after_break", "densities", returned, state.dtype))
    floor = log_floor(state.dtype)
    logs = log_or_empty(after)
    # A variable that was shown the floor, and got nothing from another, keeps its depth below it.
    return logs + jnp.where(~empty & (state < floor) & (logs < 0.9 * floor), state - floor, 0)


def through_breaks(
    flow: Any, stretch: Stretch, state: LogDensities, t0: Array, t1: Array
) -> LogDensities:
    """From time of year `t0` to `t1`, stretch by stretch, with the jumps in (t0, t1]."""
    times = break_times(flow)
    if not times.size:
        return stretch(state, t0, t1, jnp.zeros((), int))

    def to_next_stop(carry: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        state, t = carry
        upcoming = next_break(flow, t)
        reached = upcoming <= t1 + slack()
        stop = jnp.where(reached, upcoming, t1)
        state = stretch(state, t, stop, number)
        return (jnp.where(reached, jump(flow, stop, state), state), stop), None

    (state, _), _ = jax.lax.scan(to_next_stop, (state, t0), jnp.arange(times.size + 1))
    return jnp.where(jnp.isfinite(times).all(), state, jnp.nan)
