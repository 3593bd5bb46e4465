"""A user's function, with its elementary functions swapped for ones that vectorise."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxcycles.runtime import _elementary
from jaxcycles.runtime._lanes import keep, uses_tricks

_REPLACEMENTS: dict[str, Callable[..., jax.Array]] = {
    "exp": _elementary.exp,
    "log": _elementary.log,
    "log1p": _elementary.log1p,
    "pow": _elementary.power,
    "sin": _elementary.sin,
    "cos": _elementary.cos,
}
# Calls whose bodies are rewritten too. Loops and branches are left as they are.
_BODIES = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def vectorisable(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for use under `vmap` where no derivative is needed. Only a CPU gains."""

    def rewritten(*arguments: Any) -> Any:
        if not uses_tricks():
            return function(*arguments)
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _run(program, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


exp, log, sin, cos = map(vectorisable, (jnp.exp, jnp.log, jnp.sin, jnp.cos))


def _run(program: Any, arguments: Sequence[Any]) -> list[Any]:
    body = program.jaxpr
    known = dict(zip([*body.constvars, *body.invars], [*program.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else known[variable]

    for equation in body.eqns:
        results = _apply(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in body.outvars]


def _apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
    primitive = equation.primitive
    if primitive.name in _BODIES:
        return _run(equation.params[_BODIES[primitive.name]], operands)
    if primitive.name in _REPLACEMENTS and equation.outvars[0].aval.dtype in ("float32", "float64"):
        dtype = equation.outvars[0].aval.dtype
        result = _REPLACEMENTS[primitive.name](*(jnp.asarray(x, dtype) for x in operands))
        return [keep(result)]
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]
