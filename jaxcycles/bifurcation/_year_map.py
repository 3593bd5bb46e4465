"""The year map and its derivatives, compiled once for cycles of every period."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles._one_kernel import in_one_kernel, kernel_options
from jaxcycles.cycles._variational import Jet, Solver, is_plain_flow, solver_tolerance
from jaxcycles.models._base import AbstractDensityModel
from jaxcycles.models._solver import LONGEST_STEP

ROUGH = 1e-6
"""The solver's tolerance while cycles are only being looked for."""

_LANES = 32
_MAX_STEPS = 5000


def with_values(model: Any, names: tuple[str, ...], values: Any) -> Any:
    """The model with the named parameters set to `values`."""
    return model.replace(**dict(zip(names, values, strict=True)))


def year_jet(
    model: AbstractDensityModel,
    names: tuple[str, ...],
    state: Array,
    values: Array,
    tolerance: Array,
    longest: Array,
    max_steps: int = _MAX_STEPS,
) -> Jet:
    """The state a year on, with its derivatives by the state and by the named parameters."""
    if is_plain_flow(model):

        def solve(state: Array, values: Array, tolerance: Array, longest: Array) -> Jet:
            flow_at = functools.partial(with_values, model, names)
            return Solver(tolerance, max_steps, longest).year(flow_at, *_seeded(state, values))[0]

        return in_one_kernel(solve, state, values, tolerance, longest)

    def step(state: Array, values: Array) -> tuple[Array, Array]:
        image = with_values(model, names, values).step(state)
        return image, image

    (by_state, by_values), image = jax.jacfwd(step, (0, 1), has_aux=True)(state, values)
    return jnp.concatenate([image[None], by_state.T, by_values.T])


def _seeded(state: Array, values: Array) -> list[Jet]:
    """Jets of the state and of the values, with a direction for each of them."""
    both = jnp.concatenate([state, values])
    return jnp.split(jnp.concatenate([both[None], jnp.eye(len(both))]), [len(state)], axis=1)


def jacobians_in(jets: np.ndarray) -> np.ndarray:
    """Each jet's derivatives by the state, as a matrix."""
    return jets[:, 1 : 1 + jets.shape[-1]].transpose(0, 2, 1)


class YearMap:
    """A model's jets on the host, as a function of the state and of the parameters `names`."""

    def __init__(
        self,
        model: AbstractDensityModel,
        names: tuple[str, ...] = (),
        longest: float = LONGEST_STEP,
    ) -> None:
        self.model, self.names, self.size = model, names, len(model.variables)
        self.tolerance, self.longest = solver_tolerance(model), longest
        arrays, static = eqx.partition(model, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        self._leaves = jax.device_put(leaves)
        self._kernel = _kernel(static, structure, names)

    def __call__(self, states: np.ndarray, values: np.ndarray, rough: bool = False) -> np.ndarray:
        """One jet for each row of `states`. `values` has a row for each, or one for all."""
        if len(states) > _LANES:
            values = np.broadcast_to(values, (len(states), len(self.names)))
            blocks = [slice(i, i + _LANES) for i in range(0, len(states), _LANES)]
            return np.concatenate([self(states[block], values[block], rough) for block in blocks])
        # One array carries everything, because each argument adds to the cost of a call.
        packed = np.zeros((_LANES + 1, self.size + len(self.names) + 2))
        packed[: len(states), : self.size] = states
        packed[: len(states), self.size : -2] = values
        packed[-1, :3] = len(states), ROUGH if rough else self.tolerance, self.longest
        return np.asarray(self._kernel(self._leaves, packed))[: len(states)]

    def __reduce__(self) -> tuple:
        return YearMap, (self.model, self.names, self.longest)


@functools.lru_cache(maxsize=32)
def _kernel(static: Any, structure: Any, names: tuple[str, ...]) -> Callable[..., Array]:
    @functools.partial(jax.jit, compiler_options=kernel_options())
    def jets(leaves: list[Array], packed: Array) -> Array:
        model = eqx.combine(jax.tree.unflatten(structure, leaves), static)
        size = len(model.variables)
        count, tolerance, longest = packed[-1, 0].astype(int), packed[-1, 1], packed[-1, 2]

        def fill(lane: Array, jets: Array) -> Array:
            state, values = packed[lane, :size], packed[lane, size:-2]
            jet = year_jet(model, names, state, values, tolerance, longest)
            return jax.lax.dynamic_update_index_in_dim(jets, jet, lane, 0)

        return jax.lax.fori_loop(0, count, fill, jnp.zeros((_LANES, 1 + size + len(names), size)))

    return jets
