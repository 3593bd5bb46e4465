"""The measure that reduces a run to a few numbers as it goes, keeping no series."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.random import fold_in
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxcycles._errors import InputError, check_count, unknown_name
from jaxcycles.models._base import AbstractModel
from jaxcycles.models._map import AbstractLaggedModel
from jaxcycles.simulation._run import record_names
from jaxcycles.sweeps._elementary import keep, log
from jaxcycles.sweeps._noise import key_words, normal
from jaxcycles.sweeps._rewrite import vectorisable


class _Totals(NamedTuple):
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

    lanes: ClassVar[int] = 1024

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

        step = _stepper(model, key)

        empty = _Totals(*jnp.array([0, jnp.inf, -jnp.inf, 0, 0]))

        def one_year(year: Array, carry: tuple) -> tuple:
            state, failed, totals = carry
            state = step(state, year)
            totals = _add(totals, vectorisable(observe)(state), year - self.burn_in + 1)
            if self.burn_in:
                # A loop of its own for the burn-in would compile the model twice.
                totals = jax.tree.map(partial(jnp.where, year < self.burn_in), empty, totals)
            return state, failed | model.failed(state), totals

        start = (model.initial_state(), jnp.array(False), empty)
        state, failed, totals = jax.lax.fori_loop(0, self.burn_in + self.years, one_year, start)
        spread = jnp.sqrt(totals.log_squares / (self.years - 1)) / math.log(10)
        values = {
            "mean": totals.sum / self.years,
            "minimum": totals.minimum,
            "maximum": totals.maximum,
            "s_index": jnp.where(totals.minimum == 0, jnp.inf, spread),
            "final": observe(state),
        }
        return {n: jnp.where(failed, jnp.nan, x) for n, x in values.items()} | {"failed": failed}


def _add(totals: _Totals, value: Array, count: Array) -> _Totals:
    # Welford's update, as a sum of squares would lose a small variance.
    departure = keep(log(value) - totals.log_mean)
    weight = 1 / count.astype(value.dtype)
    return _Totals(
        totals.sum + value,
        jnp.where(value < totals.minimum, value, totals.minimum),
        jnp.where(value > totals.maximum, value, totals.maximum),
        totals.log_mean + weight * departure,
        totals.log_squares + (1 - weight) * departure**2,
    )


def _stepper(model: Any, key: PRNGKeyArray | None) -> Callable[[PyTree, Array], PyTree]:
    """The model's step as a function of the state and the year."""
    if isinstance(model, AbstractLaggedModel) and type(model).step is AbstractLaggedModel.step:
        words = None if key is None else key_words(key)

        @vectorisable
        def advance(state: Array, shock: Array) -> Array:
            return model._advance(state, shock, model.phase(jnp.exp(state)))

        return lambda state, year: advance(state, 0.0 if words is None else normal(words, year))
    return lambda state, year: model.step(state, key if key is None else fold_in(key, year))
