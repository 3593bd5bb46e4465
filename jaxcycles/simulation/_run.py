"""One run of a year map: the loop that every batched tool maps over."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree

from jaxcycles.models._base import AbstractModel, Record


def run(
    model: AbstractModel,
    state: PyTree,
    years: int,
    key: PRNGKeyArray | None,
    per_year: int = 1,
    failed: ArrayLike = False,
) -> tuple[PyTree, Record, Bool[Array, ""]]:
    """The last state, the records along a leading time axis, and whether the run failed.

    Records are NaN from the year of a failure on, or throughout if it had `failed` before.
    """

    def one_year(carry: tuple, year_key: PRNGKeyArray | None) -> tuple[tuple, Record]:
        state, failed = carry
        if per_year == 1:
            state = model.step(state, year_key)
            record = model.record(state)
        else:
            state, record = model.record_year(state, year_key, per_year)
        failed = failed | model.failed(state)
        return (state, failed), {name: jnp.where(failed, jnp.nan, x) for name, x in record.items()}

    keys = None if key is None else jax.random.split(key, years)
    (state, lost), records = jax.lax.scan(one_year, (state, jnp.asarray(failed)), keys, years)
    if per_year > 1:
        records = {name: x.reshape(-1, *x.shape[2:]) for name, x in records.items()}
    return state, records, lost


def record_names(model: AbstractModel) -> tuple[str, ...]:
    """The recorded quantities in the model's own order, which JAX's sorting of dicts loses."""
    names: list[str] = []
    jax.eval_shape(lambda model: names.extend(model.record(model.initial_state())), model)
    return tuple(names)
