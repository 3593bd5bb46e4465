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

from jaxcycles.engines._base import CONVERGED, Solution
from jaxcycles.engines._one_step._gauss_newton import gauss_newton, least_damping, newton_step
from jaxcycles.engines._one_step._objectives import (
    FEW_RATES,
    Evaluation,
    deviance,
    moments,
    sum_of_squares,
)
from jaxcycles.engines._one_step._rates import Sample
from jaxcycles.engines._problem._parameters import PEAK_ABOVE, Parameters, Values
from jaxcycles.engines._problem._problem import Problem
from jaxcycles.engines._problem._process import Process
from jaxcycles.runtime import works_on_cpu
from jaxcycles.runtime._one_kernel import in_one_kernel, kernel_options
from jaxcycles.runtime._xla import quick_compiling

_BRAKE = 0.5
# The most rates, and the most tasks, in one call.
_CPU_CHUNK, _ACCELERATOR_CHUNK = (2**15, 256), (2**20, 2**14)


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


def descend(
    problem: Problem,
    starts: np.ndarray,
    sample: Sample,
    rows: np.ndarray | None = None,
    held: np.ndarray | bool = False,
    *,
    steps: int | None = None,
    tolerance: float = CONVERGED,
) -> Solution:
    """One optimisation from each of `starts`, on the data set that `rows` gives it."""
    parameters, search, count = problem.parameters, problem.search, len(starts)
    rows = np.zeros(count, int) if rows is None else rows
    estimated = np.broadcast_to(problem.smooth & ~np.asarray(held), starts.shape)
    free = parameters.starting_point(starts, estimated)
    # What is fixed stays among these, so that all fits of a model share compiled code.
    moving = np.flatnonzero(~np.isin(parameters.names, [*search.squares, PEAK_ABOVE]))
    size = _chunk_size(count, len(sample.year))
    # With few rates, nearly all the time goes on compiling.
    hurry = quick_compiling(unpolished=True) if len(sample.year) <= FEW_RATES else {}
    solve = _compiled(tuple((kernel_options() | hurry).items()))
    settings = (parameters, tuple(moving.tolist()), bool(search.squares), search.optimiser)
    pieces = []
    for first in range(0, count, size):
        slots = np.arange(first, first + size)
        at = np.minimum(slots, count - 1)
        own = [_gather(x, rows[at], rank) for x, rank in zip(sample, (1, 1, 2, 2), strict=False)]
        # A task with no steps costs nothing, so chunks are padded.
        budget = np.where(slots < count, steps or search.steps, 0)
        tasks = (starts[at], free[at][:, moving], estimated[at][:, moving], budget, own)
        pieces.append(solve(problem.process, settings, sample[4:], np.asarray(tolerance), tasks))
    found = Solution(*(np.concatenate(each)[:count] for each in zip(*pieces, strict=True)))
    free[:, moving] = found.values
    curvature = np.zeros((count, len(parameters), len(parameters)), found.curvature.dtype)
    curvature[:, moving[:, None], moving] = found.curvature
    values = np.where(estimated, parameters.from_free(free), starts)
    return found._replace(values=values, curvature=curvature)


def _chunk_size(count: int, rates: int) -> int:
    """An accelerator works through its padding too, so only many tasks get the wide chunk."""
    cells, most = _CPU_CHUNK if works_on_cpu() or count <= _CPU_CHUNK[1] else _ACCELERATOR_CHUNK
    return int(np.clip(cells // rates, 1, most))


def _gather(data: np.ndarray | None, rows: np.ndarray, rank: int) -> np.ndarray | None:
    if data is None:
        return None
    return data[rows] if data.ndim > rank else np.broadcast_to(data, (len(rows), *data.shape))


@functools.cache
def _compiled(options: tuple) -> Callable[..., Solution]:
    return eqx.filter_jit(_solve, compiler_options=dict(options))  # type: ignore[call-overload]


def _solve(
    process: Process,
    settings: tuple[Parameters, tuple[int, ...], bool, Any],
    shared: tuple,
    tolerance: Array,
    tasks: tuple,
) -> Solution:
    parameters, moving, squares, optimiser = settings

    def solve(task: tuple) -> Solution:
        values, start, estimated, steps, own = task

        def unpack(free: Array) -> Values:
            vector = list(values)
            for slot, index in enumerate(moving):
                moved = parameters.ranges[index].constrain(free[slot])
                vector[index] = jnp.where(estimated[slot], moved, values[index])
            return parameters.named(vector)

        sample = Sample(*own, *shared)
        evaluate = functools.partial(
            sum_of_squares if squares else deviance, process, unpack, sample
        )
        bounded = parameters.bounded[list(moving)]
        free, best, converged = minimise(evaluate, start, bounded, steps, tolerance, optimiser)
        fitted = jnp.stack(moments(process, unpack(free), sample)[: 1 if squares else 3])
        return Solution(free, best.value, best.curvature, converged, fitted)

    # Tasks that advance in step wait for their slowest member, which pays only on an accelerator.
    if not works_on_cpu():
        return jax.vmap(solve)(tasks)
    each = functools.partial(jax.lax.map, solve)
    few = optimiser is None and len(shared[2]) <= FEW_RATES
    return in_one_kernel(each, tasks) if few else each(tasks)
