"""Random keys as users pass them."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from jaxcycles._errors import InputError


def check_key(key: Any) -> PRNGKeyArray:
    """One typed key, from `jax.random.key` or the older `jax.random.PRNGKey`."""
    if eqx.is_array(key):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == "uint32" and key.shape == (2,):
            return jax.random.wrap_key_data(key)
    raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
