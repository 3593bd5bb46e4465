"""Gradients through any model, also one that solves an equation in a `while_loop`."""

from collections.abc import Callable
from typing import Any

import jax


def value_and_grad(function: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
    """As `jax.value_and_grad`, but in forward mode where JAX cannot run a loop backwards."""

    def result_twice(*arguments: Any) -> tuple[Any, Any]:
        result = function(*arguments)
        return result[0] if has_aux else result, result

    def both(*arguments: Any) -> tuple[Any, Any]:
        try:
            return jax.value_and_grad(function, has_aux=has_aux)(*arguments)
        except ValueError as error:
            if "Reverse-mode differentiation" not in str(error):
                raise
        slope, result = jax.jacfwd(result_twice, has_aux=True)(*arguments)
        return result, slope

    return both
