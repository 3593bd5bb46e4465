"""How closely sites move together."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcycles._errors import InputError, check_count
from jaxcycles.cycles._series import as_series


def synchrony(
    x: Float[ArrayLike, "... sites years"], *, min_overlap: int = 5
) -> Float[Array, "..."]:
    """The mean of Pearson's correlation over all pairs of sites, each on the years that it shares.

    Pass growth rates for the usual measure. A pair counts if it shares `min_overlap` values and
    both of its sites vary in those years; the result is NaN if no pair does.
    """
    series = as_series(x)
    if series.ndim < 2:
        raise InputError(f"synchrony needs the shape (..., sites, years), not {series.shape}.")
    seen = (~jnp.isnan(series)).astype(series.dtype)
    centred = jnp.nan_to_num(series - jnp.nanmean(series, axis=-1, keepdims=True))

    def over_shared_years(one: Array, other: Array) -> Array:
        return jnp.einsum("...it,...jt->...ij", one, other)

    shared = over_shared_years(seen, seen)
    count = jnp.maximum(shared, 1)
    sums, squares = over_shared_years(centred, seen), over_shared_years(centred**2, seen)
    spread = squares - sums**2 / count
    varies = spread > 1e3 * jnp.finfo(series.dtype).eps * squares
    counts = jnp.triu(
        varies & varies.mT & (shared >= check_count("min_overlap", min_overlap, 2)), 1
    )
    covariance = over_shared_years(centred, centred) - sums * sums.mT / count
    correlation = covariance / jnp.sqrt(jnp.where(counts, spread * spread.mT, 1.0))
    return jnp.where(counts, correlation, 0.0).sum((-2, -1)) / counts.sum((-2, -1))
