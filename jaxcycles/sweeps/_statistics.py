"""The measure that reduces a run to a few numbers as it goes, keeping no series."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxcycles._errors import InputError, check_count, unknown_name
from jaxcycles.models._base import AbstractModel
from jaxcycles.models._map import AbstractLaggedModel
from jaxcycles.simulation._run import record_names
from jaxcycles.sweeps._elementary import keep
from jaxcycles.sweeps._rewrite import vectorisable

_YEARS_OF_NOISE = 128


class _Totals(NamedTuple):
    count: Array
    sum: Array
    minimum: Array
    maximum: Array
    log_mean: Array
    log_squares: Array


class Statistics(eqx.Module):
    """The `mean`, `minimum`, `maximum`, `s_index` and `final` value of a run of any model.

    The s-index is the SD of the log10 values, and is infinite if one is zero. A run that `failed`
    has NaN for all of them.

    Attributes:
        years: how many years count.
        burn_in: years to run first.
        name: the recorded quantity. The default is the model's first.
    """

    years: int = eqx.field(default=100, static=True)
    burn_in: int = eqx.field(default=0, static=True, kw_only=True)
    name: str | None = eqx.field(default=None, static=True, kw_only=True)

    lanes: ClassVar[int] = 512

    def __check_init__(self) -> None:
        check_count("years", self.years, minimum=2)
        check_count("burn_in", self.burn_in, minimum=0)

    def __call__(self, model: AbstractModel, key: PRNGKeyArray | None) -> dict[str, Array]:
        names = record_names(model)
        name = names[0] if self.name is None else self.name
        if name not in names:
            raise unknown_name("quantity", name, names, f"of {type(model).__name__}")

        def observe(state: PyTree) -> Array:
            value = jnp.asarray(model.record(state)[name], float)
            if value.ndim:
                raise InputError(f'Statistics needs one number a year, and "{name}" is an array.')
            return value

        def count(state: PyTree, totals: _Totals) -> _Totals:
            return vectorisable(lambda state, totals: _add(totals, observe(state)))(state, totals)

        burn_key, run_key = (None, None) if key is None else jax.random.split(key)
        carry = (model.initial_state(), jnp.array(False), None)
        state, failed, _ = _fold(model, carry, self.burn_in, burn_key, lambda *_: None)
        empty = _Totals(*jnp.array([0, 0, jnp.inf, -jnp.inf, 0, 0]))
        state, failed, totals = _fold(model, (state, failed, empty), self.years, run_key, count)
        spread = jnp.sqrt(totals.log_squares / (self.years - 1)) / math.log(10)
        values = {
            "mean": totals.sum / self.years,
            "minimum": totals.minimum,
            "maximum": totals.maximum,
            "s_index": jnp.where(totals.minimum == 0, jnp.inf, spread),
            "final": observe(state),
        }
        return {n: jnp.where(failed, jnp.nan, x) for n, x in values.items()} | {"failed": failed}


def _add(totals: _Totals, value: Array) -> _Totals:
    # Welford's update, as a sum of squares would lose a small variance.
    log = jnp.log(value)
    count = totals.count + 1
    log_mean = totals.log_mean + (log - totals.log_mean) / count
    return _Totals(
        count,
        totals.sum + value,
        jnp.minimum(totals.minimum, value),
        jnp.maximum(totals.maximum, value),
        log_mean,
        totals.log_squares + (log - totals.log_mean) * (log - log_mean),
    )


def _fold(model: Any, carry: tuple, years: int, key: PRNGKeyArray | None, count: Any) -> tuple:
    """(state, failed, totals) after `years`, with `count` applied to each year's state."""
    lagged = isinstance(model, AbstractLaggedModel) and type(model).step is AbstractLaggedModel.step

    def from_shock(state: Array, shock: Array) -> Array:
        return model._advance(state, shock, model.phase(jnp.exp(state)))

    def one_year(carry: tuple, noise: Any) -> tuple[tuple, None]:
        state, failed, totals = carry
        state = vectorisable(from_shock)(state, keep(noise)) if lagged else model.step(state, noise)
        return (state, failed | model.failed(state), count(state, totals)), None

    def stretch(carry: tuple, index: Any, length: int) -> tuple:
        # Drawing a map's noise for many years at once is several times faster than year by year.
        noise = jnp.zeros(length) if lagged else None
        if key is not None:
            own = jax.random.fold_in(key, index)
            noise = _normals(own, length) if lagged else jax.random.split(own, length)
        return jax.lax.scan(one_year, carry, noise, length)[0]

    whole, rest = divmod(years, _YEARS_OF_NOISE)
    if whole:
        carry = jax.lax.fori_loop(0, whole, lambda i, c: stretch(c, i, _YEARS_OF_NOISE), carry)
    return stretch(carry, whole, rest) if rest else carry


def _normals(key: PRNGKeyArray, count: int) -> Array:
    """Standard normal draws by the Box-Muller transform, which unlike JAX's own vectorises."""

    def transform(uniform: Array) -> Array:
        radius, angle = jnp.sqrt(-2 * jnp.log(1 - uniform[0])), 2 * jnp.pi * uniform[1]
        return jnp.concatenate([radius * jnp.cos(angle), radius * jnp.sin(angle)])[:count]

    return vectorisable(transform)(jax.random.uniform(key, (2, (count + 1) // 2)))
