"""Kernels that take a block of noise-free runs through some years.

Each takes log densities of shape (lanes, variables), and returns those at the end of every year,
of shape (MOST_YEARS, variables, lanes). A run that fails is NaN from then on. The number of years
is an argument, so one compilation serves a whole sweep.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from diffrax import Tsit5
from jaxtyping import Array

from jaxcycles.models._base import AbstractDensityModel
from jaxcycles.models._flow import LONGEST_STEP, AbstractFlow, log_floor, rates_of_change
from jaxcycles.sweeps._elementary import exp, keep, log
from jaxcycles.sweeps._rewrite import vectorisable

MOST_YEARS = 128
_FIRST_STEP = 1 / 24
# No year is shorter than this many steps, so a burst of them holds at most one year's end.
_BURST = round(1 / LONGEST_STEP)
_MOST_STEPS_IN_A_YEAR = 2000


def map_years(
    model: AbstractDensityModel, values: dict[str, Array], states: Array, years: Array
) -> Array:
    """Years of `model.step`. For a flow that is Diffrax, the standard."""

    def step(values: dict[str, Array], state: Array) -> Array:
        own = model.replace(**values)
        moved = own.step(state) if isinstance(own, AbstractFlow) else vectorisable(own.step)(state)
        return jnp.where(own.failed(moved) | jnp.isnan(state[0]), jnp.nan, moved)

    def one_year(year: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, path = carry
        state = jax.vmap(step, (0, 1), 1)(values, state)
        return state, jax.lax.dynamic_update_index_in_dim(path, state, year, 0)

    return jax.lax.fori_loop(0, years, one_year, (states.T, _empty_path(states)))[1]


class _Lanes(NamedTuple):
    """The solver's state. Every array has one number for each lane."""

    logs: list[Array]
    slopes: list[Array]
    time: Array
    step: Array
    year: Array
    at_year_end: list[Array]


def flow_years(
    flow: AbstractFlow, values: dict[str, Array], states: Array, years: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Years of a flow by Tsit5, and the steps that each lane took.

    Each lane has its own step size and its own calendar, so none waits for another at the end of
    a year. A lane that overflows or needs too many steps gives up, and its path is left NaN.
    """
    lanes = jnp.arange(len(states))

    def slopes_of_one(values: dict[str, Array], time: Array, densities: list[Array]) -> list[Array]:
        rates = rates_of_change(flow.replace(**values), time, jnp.stack(densities))
        return [rate / density for rate, density in zip(rates, densities, strict=True)]

    def field(time: Array, logs: list[Array]) -> list[Array]:
        floor = log_floor(states.dtype)
        densities = keep([exp(jnp.where(x < floor, floor, x)) for x in logs])
        return keep(jax.vmap(vectorisable(slopes_of_one))(values, time, densities))

    def unfinished(now: _Lanes, steps_this_year: Array) -> Array:
        return (now.year < years) & (steps_this_year < _MOST_STEPS_IN_A_YEAR)

    def burst(carry: tuple) -> tuple:
        before, steps_this_year, steps, path = carry
        running = unfinished(before, steps_this_year)
        now = jax.lax.fori_loop(0, _BURST, lambda _, x: _attempt(field, x, tolerance), before)
        ended = running & (now.year > before.year)
        row = jnp.where(ended, before.year.astype(int), MOST_YEARS)
        path = path.at[row, :, lanes].set(jnp.stack(now.at_year_end, 1), mode="drop")
        steps_this_year = jnp.where(ended, 0, steps_this_year + _BURST * running)
        # A lane that is not running is only carried along, and must not come back to life.
        now = now._replace(year=jnp.where(running, now.year, before.year))
        return now, steps_this_year, steps + _BURST * running, path

    zeros, logs = jnp.zeros(len(states), states.dtype), list(states.T)
    start = _Lanes(logs, field(zeros, logs), zeros, zeros + _FIRST_STEP, zeros, logs)
    *_, steps, path = jax.lax.while_loop(
        lambda carry: unfinished(*carry[:2]).any(),
        burst,
        (start, jnp.zeros_like(lanes), jnp.zeros_like(lanes), _empty_path(states)),
    )
    return path, steps


def _attempt(field: Any, now: _Lanes, tolerance: Array) -> _Lanes:
    """One step in every lane, kept where its error is within the tolerance."""
    tableau = Tsit5.tableau
    stages = [now.slopes]

    def increments(weights: Any) -> list[Array]:
        return [
            now.step * sum(float(w) * k for w, k in zip(weights, slopes, strict=True))
            for slopes in zip(*stages, strict=True)
        ]

    for weights, fraction in zip(tableau.a_lower, tableau.c, strict=True):
        logs = [x + dx for x, dx in zip(now.logs, increments(weights), strict=True)]
        stages.append(field(now.time + float(fraction) * now.step, logs))
    errors = increments(tableau.b_error)
    square_error = keep(sum(e * e for e in errors) / (len(errors) * tolerance**2))
    accepted = square_error <= 1

    # Written with `where`, so that a NaN shrinks the step.
    factor = keep(0.9 * exp(-0.1 * keep(log(square_error))))
    step = now.step * jnp.where(factor > 0.2, jnp.where(factor < 5, factor, 5), 0.2)
    time = jnp.where(accepted, now.time + now.step, now.time)
    year_ends = time >= 1 - 4 * jnp.finfo(time.dtype).eps
    limit = jnp.where(1 - time < LONGEST_STEP, 1 - time, LONGEST_STEP)
    logs = _where(accepted, keep(logs), now.logs)
    return _Lanes(
        logs=logs,
        slopes=_where(accepted, stages[-1], now.slopes),
        time=jnp.where(year_ends, 0, time),
        # Every year begins alike, so that a year is a function of its first state alone.
        step=jnp.where(year_ends, _FIRST_STEP, jnp.where(step < limit, step, limit)),
        year=now.year + year_ends,
        at_year_end=_where(year_ends, logs, now.at_year_end),
    )


def _where(condition: Array, chosen: list[Array], otherwise: list[Array]) -> list[Array]:
    return [jnp.where(condition, a, b) for a, b in zip(chosen, otherwise, strict=True)]


def _empty_path(states: Array) -> Array:
    return jnp.full((MOST_YEARS, *states.T.shape), jnp.nan, states.dtype)
