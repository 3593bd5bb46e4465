"""The one compiled optimisation that serves a fit, its folds, its profiles and its bootstrap."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from jaxcycles._one_kernel import COMPILER_OPTIONS, fits_one_kernel, in_one_kernel
from jaxcycles.fitting._gauss_newton import gauss_newton, least_damping, newton_step
from jaxcycles.fitting._layout import Layout
from jaxcycles.fitting._objectives import FEW_RATES, Evaluation, Sample, deviance, sum_of_squares

CONVERGED = 1e-8
"""A fit has converged when a full step would gain less than this share of the loss."""

_BRAKE = 0.5


class Solution(NamedTuple):
    """Where optimisations ended. The loss is infinite if the start was not feasible."""

    values: Any
    loss: Any
    curvature: Any
    converged: Any
    mean: Any


class _Search(NamedTuple):
    free: Array
    state: Any
    best_free: Array
    best: Evaluation
    converged: Array
    steps_left: Array


def minimise(
    evaluate: Callable[[Array], Evaluation],
    start: Array,
    bounded: ArrayLike,
    steps: ArrayLike,
    tolerance: ArrayLike,
    optimiser: optax.GradientTransformation | None = None,
) -> tuple[Array, Evaluation, Array]:
    """The best point in at most `steps` evaluations, the loss there, and whether it is a minimum.

    It stops once a full Gauss-Newton step would gain less than `tolerance` times the loss's scale,
    whichever optimiser takes the steps. `bounded` marks the coordinates that are logs or logits.
    """
    brake = _BRAKE * np.asarray(bounded)
    method = optax.with_extra_args_support(optimiser or gauss_newton(brake))
    enough = max(CONVERGED, 100 * float(jnp.finfo(start.dtype).eps))
    evaluate = jax.jit(evaluate)  # traced once, though it is used for its shape too

    def advance(search: _Search) -> _Search:
        here = evaluate(search.free)
        usable = jnp.isfinite(here.value + here.curvature.sum())
        here = here._replace(value=jnp.where(usable, here.value, jnp.inf))
        improved = here.value < search.best.value
        best_free, best = jax.tree.map(
            lambda new, old: jnp.where(improved, new, old),
            (search.free, here),
            (search.best_free, search.best),
        )
        full_step = newton_step(best.value, best.grad, best.curvature, least_damping(start), brake)
        gain = jnp.abs((best.grad * full_step).sum()) / (2 * best.scale)
        converged = gain <= enough
        done = (gain <= tolerance) | (converged & ~improved) | jnp.isinf(best.value)
        updates, state = method.update(
            here.grad,
            search.state,
            search.free,
            value=here.value,
            grad=here.grad,
            value_fn=lambda free: evaluate(free).value,
            # Optax's line searches refuse an argument that they do not know.
            **({} if optimiser else {"curvature": here.curvature}),
        )
        free: Any = optax.apply_updates(search.free, updates)
        return _Search(
            free, state, best_free, best, converged, jnp.where(done, 0, search.steps_left - 1)
        )

    nothing = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan), jax.eval_shape(evaluate, start))
    nothing = nothing._replace(value=jnp.full((), jnp.inf))
    search = _Search(start, method.init(start), start, nothing, jnp.array(False), jnp.array(steps))
    search = jax.lax.while_loop(lambda search: search.steps_left > 0, advance, search)
    return search.best_free, search.best, search.converged


def solve_chunk(
    layout: Layout,
    optimiser: optax.GradientTransformation | None,
    shared: tuple[Any, ...],
    tasks: tuple,
) -> Solution:
    """Optimise each of a chunk of tasks. One with no steps costs nothing, so chunks are padded.

    The `values` returned are the moving parameters, on their free scale.
    """
    kind, few_rates = jax.tree.structure(layout), len(shared[1]) <= FEW_RATES
    if optimiser is None and few_rates and kind not in _not_one_kernel:
        try:
            return _solve_in_one_kernel(layout, None, True, shared, tasks)
        except jax.errors.JaxRuntimeError:
            # One kernel rests on XLA's experimental options. Any other error comes again below.
            _not_one_kernel.add(kind)
    return _solve_plainly(layout, optimiser, False, shared, tasks)


def _solve(
    layout: Layout,
    optimiser: optax.GradientTransformation | None,
    one_kernel: bool,
    shared: tuple[Array, ...],
    tasks: tuple,
) -> Solution:
    covariates, year, by_year, tolerance = shared
    moving = np.flatnonzero(layout.moving)
    objective = deviance if layout.by_likelihood else sum_of_squares

    def solve(task: tuple) -> Solution:
        values, start, estimated, steps, growth, weight, history, regional = task

        def unpack(free: Array) -> list[Array]:
            unpacked = list(values)
            for slot, index in enumerate(moving):
                moved = layout.ranges[index].constrain(free[slot])
                unpacked[index] = jnp.where(estimated[slot], moved, values[index])
            return unpacked

        sample = Sample(growth, weight, history, regional, covariates, year, by_year)
        evaluate = functools.partial(objective, layout, unpack, sample)
        free, best, converged = minimise(
            evaluate, start, layout.bounded[moving], steps, tolerance, optimiser
        )
        return Solution(free, best.value, best.curvature, converged, best.mean)

    values, *_, history, regional = jax.tree.map(lambda x: x[0], tasks)
    if one_kernel and fits_one_kernel(layout.moments, values, history, regional, covariates):
        return in_one_kernel(functools.partial(jax.lax.map, solve), tasks)
    # Tasks that advance in step wait for their slowest member, which pays only on an accelerator.
    return jax.lax.map(solve, tasks) if jax.default_backend() == "cpu" else jax.vmap(solve)(tasks)


_solve_in_one_kernel = eqx.filter_jit(_solve, compiler_options=COMPILER_OPTIONS)  # type: ignore[call-overload]
_solve_plainly = eqx.filter_jit(_solve)
_not_one_kernel: set[Any] = set()
