"""Many noise-free runs taken through some years, by the fastest kernel that is accurate."""

import jax.numpy as jnp
import numpy as np

from jaxcycles.models._base import AbstractDensityModel
from jaxcycles.models._flow import AbstractFlow
from jaxcycles.sweeps._engine import Engine, lanes_on
from jaxcycles.sweeps._kernels import MOST_YEARS, flow_years, map_years

_FLOW_LANES = 256
_MAP_LANES = 1024
_DIFFRAX_LANES = 8


class Stepper:
    """The year maps of a chunk's runs, each of which has its own parameter `values`."""

    def __init__(
        self, model: AbstractDensityModel, values: dict[str, np.ndarray], runs: int, engine: Engine
    ) -> None:
        self._values = values
        self._engine = engine
        self._variables = len(model.variables)
        self._step = engine.bind(map_years, model)
        # A flow with a step of its own is not solved behind its author's back.
        plain_flow = isinstance(model, AbstractFlow) and type(model).step is AbstractFlow.step
        self._solve = engine.bind(flow_years, model) if plain_flow else None
        self._steps_a_year = np.zeros(runs)
        self.dtype = np.dtype(jnp.result_type(float))

    def advance(
        self, runs: np.ndarray, states: np.ndarray, years: int, tolerance: float
    ) -> np.ndarray:
        """Log densities (runs, years, variables) after `states`; NaN from a failure on."""
        states = states.astype(self.dtype, copy=False)
        if self._solve is None:
            return self._by_step(runs, states, years, max(8, _MAP_LANES // self._variables))
        path = self._by_lanes(runs, states, years, tolerance)
        gave_up = np.flatnonzero(np.isnan(path[:, -1]).any(axis=1))
        if gave_up.size:
            path[gave_up] = self._by_step(runs[gave_up], states[gave_up], years, _DIFFRAX_LANES)
        return path

    def _by_step(self, runs: np.ndarray, states: np.ndarray, years: int, lanes: int) -> np.ndarray:
        def block(inputs: tuple) -> np.ndarray:
            return self._step(*inputs, years)[:years].transpose(2, 0, 1)

        return self._engine.map(block, (self._values_of(runs), states), self._lanes(lanes))

    def _by_lanes(
        self, runs: np.ndarray, states: np.ndarray, years: int, tolerance: float
    ) -> np.ndarray:
        def block(inputs: tuple) -> tuple[np.ndarray, np.ndarray]:
            assert self._solve is not None
            path, steps = self._solve(*inputs, years, tolerance)
            return path[:years].transpose(2, 0, 1), steps

        # A block takes as long as its slowest lane, so runs of like cost go together.
        order = np.argsort(-self._steps_a_year[runs], kind="stable")
        inputs = (self._values_of(runs[order]), states[order])
        path, steps = self._engine.map(block, inputs, self._lanes(_FLOW_LANES))
        self._steps_a_year[runs[order]] = steps / years * tolerance**0.2
        return path[np.argsort(order)]

    def _values_of(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values[runs] for name, values in self._values.items()}

    def _lanes(self, on_cpu: int) -> int:
        return lanes_on(self._engine.device, on_cpu, 8 * MOST_YEARS * self._variables)
