"""The mean and covariance of a model's own `step`, read from the way that it draws its noise.

The step is traced, and each call of `jax.random.normal` in it becomes an input. If nothing else is
drawn, and the log densities are linear in those inputs, the step is normal on logs.
"""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.extend.core import Literal as Constant
from jaxtyping import Array

from jaxcycles.models import AbstractModel

Noise = Literal["none", "normal", "other"]

_DRAWS = ("random_bits", "random_gamma", "random_unwrap")


def step_moments(model: AbstractModel, state: Array) -> tuple[Array, Array]:
    """The mean of the next state, and its slopes in each standard normal that the step draws."""
    step, size, _ = _with_normals_given(model, state)
    if not size:
        return step(jnp.zeros(0)), jnp.zeros((len(state), 0))
    slopes, mean = jax.jacfwd(lambda z: (step(z),) * 2, has_aux=True)(jnp.zeros(size))
    return mean, slopes


def kind_of_noise(model: AbstractModel, lags: bool) -> tuple[Noise, int]:
    """How a step is random, and the rank of its covariance if it is normal.

    With `lags`, it must also pass each log density on to the next lag unchanged.
    """
    state = jax.eval_shape(model.initial_state)
    _, size, others = _with_normals_given(model, state)
    if others or (size and not (isinstance(state, jax.ShapeDtypeStruct) and state.ndim == 1)):
        return "other", 0
    if not (size or lags):
        return "none", 0
    start, mean, slopes, bend = map(np.asarray, _probe(model, size))
    if np.abs(bend).max() > 1e-5 or (lags and not np.allclose(mean[1:], start[:-1])):
        return "other", 0
    return ("normal", int(np.linalg.matrix_rank(np.nan_to_num(slopes)))) if size else ("none", 0)


@eqx.filter_jit
def _probe(model: AbstractModel, size: int) -> tuple[Array, ...]:
    start = jnp.maximum(model.initial_state(), -30.0)
    start += 0.1 * np.cos(1 + np.arange(len(start)))
    mean, slopes = step_moments(model, start)
    normals = np.random.default_rng(0).normal(size=(4, size))
    step = _with_normals_given(model, start)[0]
    return start, mean, slopes, jax.vmap(step)(normals) - mean - normals @ slopes.T


def _with_normals_given(model: AbstractModel, state: Any) -> tuple[Callable, int, bool]:
    """The step as a function of its normals, their number, and whether it draws anything else."""
    key = jax.random.key(0)
    traced = jax.make_jaxpr(model.step)(state, key)
    shapes: list[tuple[int, ...]] = []
    others = _survey(traced.jaxpr, shapes)
    sizes = [int(np.prod(shape)) for shape in shapes]

    def step(normals: Array) -> Array:
        parts = zip(jnp.split(normals, np.cumsum(sizes)[:-1]), shapes, strict=False)
        supply = (part.reshape(shape) for part, shape in parts)
        return _evaluate(traced.jaxpr, traced.consts, [state, key], supply)[0]

    return step, sum(sizes), others


def _survey(jaxpr: Jaxpr, shapes: list, within_reach: bool = True) -> bool:
    """List the shape of each draw of normals, and say whether anything else is drawn."""
    others = False
    for equation in jaxpr.eqns:
        if within_reach and _draws_normals(equation):
            shapes.append(equation.outvars[0].aval.shape)  # type: ignore[attr-defined]
            continue
        others |= equation.primitive.name in _DRAWS
        for inner in jaxprs_in_params(equation.params):
            others |= _survey(inner, shapes, within_reach and _is_call(equation))
    return others


def _evaluate(jaxpr: Jaxpr, constants: Any, inputs: Any, normals: Any) -> list[Array]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variables: Any) -> list[Any]:
        return [each.val if isinstance(each, Constant) else known[each] for each in variables]

    for equation in jaxpr.eqns:
        given = read(equation.invars)
        if _draws_normals(equation):
            made = [next(normals).astype(equation.outvars[0].aval.dtype)]  # type: ignore[attr-defined]
        elif _is_call(equation):
            inner = equation.params["jaxpr"]
            made = _evaluate(inner.jaxpr, inner.consts, given, normals)
        else:
            primitive = equation.primitive
            made = primitive.bind(*given, **primitive.get_bind_params(equation.params))
            made = made if primitive.multiple_results else [made]
        known.update(zip(equation.outvars, made, strict=True))
    return read(jaxpr.outvars)


def _is_call(equation: Any) -> bool:
    return equation.primitive.name == "jit"


def _draws_normals(equation: Any) -> bool:
    return _is_call(equation) and equation.params["name"] == "_normal"
