"""Many noise-free runs taken through some years, by the fastest kernel that is accurate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxcycles.models._advance import own_step
from jaxcycles.models._base import AbstractDensityModel, AbstractModel
from jaxcycles.models._field import defines
from jaxcycles.models._flow import AbstractFlow
from jaxcycles.sweeps._engine import Engine, lanes_on
from jaxcycles.sweeps._flow_kernel import flow_years
from jaxcycles.sweeps._kernels import MOST_YEARS, Years, map_years, seasonal_highs

MONTHS = 12
_FEWEST_FLOW_LANES, _MOST_FLOW_LANES = 32, 256
_RUNS_FOR_A_LANE = 32
_MAP_LANES = 1024
_DIFFRAX_LANES = 8

Move = Callable[[Array, int], Years]
"""Takes one block's states through some years."""
Work = Callable[[Move, Array], tuple[Array, PyTree]]
"""Takes a block from its states to (its last years, whatever else it learns), runs first."""


class Stepper:
    """The year maps of a chunk's runs, each of which has its own parameter `values`.

    Attributes:
        families: a number for each run, in rising order. Runs with the same have the same values.
        per_year: the samples that a year usually gives: 1 if the model has no state within it.
    """

    def __init__(
        self,
        model: AbstractDensityModel,
        values: dict[str, np.ndarray],
        families: np.ndarray,
        engine: Engine,
        runs_in_sweep: int | None = None,
    ) -> None:
        self.families = families
        self._flow_lanes = _flow_lanes(runs_in_sweep or len(families))
        self.model, self._values, self._engine = model, values, engine
        self._kernels: dict[tuple, Callable[..., Years]] = {}
        self._steps_a_year = np.zeros(len(families))
        # A flow with a step of its own is not solved behind its author's back.
        self._solves = isinstance(model, AbstractFlow) and not own_step(model)
        has_seasons = type(model).record_year is not AbstractModel.record_year
        self.per_year = MONTHS if has_seasons and not own_step(model) else 1
        self.is_map = self.per_year == 1
        self.dtype = np.dtype(jnp.result_type(float))

    def advance(
        self,
        runs: np.ndarray,
        states: np.ndarray,
        years: int,
        tolerance: float,
        last: int = MOST_YEARS,
    ) -> np.ndarray:
        """Log densities (runs, years, variables) in the `last` of some years after `states`."""

        def work(move: Move, states: Array) -> tuple[Array, None]:
            return move(states, years).path[max(0, years - last) : years].transpose(2, 0, 1), None

        return self.carry_out(work, runs, states, tolerance)[0]

    def carry_out(
        self,
        work: Work,
        runs: np.ndarray,
        states: np.ndarray,
        tolerance: float,
        per_year: int = 1,
        bytes_per_lane: int = 0,
    ) -> tuple[np.ndarray, PyTree]:
        """`work` on every run. A run that fails is NaN from then on."""
        states = states.astype(self.dtype, copy=False)
        size = bytes_per_lane + MOST_YEARS * (8 * states.shape[1] + 4 * self.per_year)
        lanes = partial(lanes_on, self._engine.device, bytes_per_lane=size)
        if not self._solves:
            width = lanes(max(8, _MAP_LANES // states.shape[1]))
            return self._by_step(work, runs, states, per_year, width)
        result = self._by_lanes(work, runs, states, tolerance, per_year, lanes(self._flow_lanes))
        gave_up = np.flatnonzero(np.isnan(result[0][:, -1]).any(axis=1))
        if gave_up.size:
            width = lanes(_DIFFRAX_LANES)
            redone = self._by_step(work, runs[gave_up], states[gave_up], per_year, width)
            jax.tree.map(lambda whole, part: whole.__setitem__(gave_up, part), result, redone)
        return result

    def refilled(self, runs: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The variables that are empty in `states`, but present for a season of the next years."""
        empty, model = np.isneginf(states), self.model
        some = np.flatnonzero(empty.any(axis=1))
        if not (some.size and self._solves and defines(model, "after_break")):
            return np.zeros_like(empty)
        empty[some] &= np.isfinite(self.apply(seasonal_highs, runs[some], states[some]))
        return empty

    def apply(self, kernel: Callable[..., Array], runs: np.ndarray, states: np.ndarray) -> Any:
        """`kernel(model, values, states)` for some runs."""
        bound = self._engine.bind(kernel, self.model)
        lanes = lanes_on(self._engine.device, _FEWEST_FLOW_LANES, 2**12)
        inputs = (self._values_of(runs), states.astype(self.dtype))
        return self._engine.map(lambda x: bound(*x), inputs, lanes)

    def _by_step(
        self, work: Work, runs: np.ndarray, states: np.ndarray, per_year: int, lanes: int
    ) -> tuple[np.ndarray, PyTree]:
        kernel = self._kernel(map_years, per_year)

        def block(inputs: tuple) -> tuple[Array, PyTree]:
            return work(partial(kernel, inputs[0]), inputs[1])

        return self._engine.map(block, (self._values_of(runs), states), lanes)

    def _by_lanes(
        self,
        work: Work,
        runs: np.ndarray,
        states: np.ndarray,
        tolerance: float,
        per_year: int,
        lanes: int,
    ) -> tuple[np.ndarray, PyTree]:
        kernel = self._kernel(flow_years, max(per_year, MONTHS))

        def block(inputs: tuple) -> tuple[Any, Array]:
            latest: list = []

            def move(states: Array, years: int) -> Years:
                moved = kernel(inputs[0], states, years, tolerance, per_year > 1)
                latest[:] = moved.steps, years
                return moved

            return work(move, inputs[1]), latest[0] / latest[1]

        # A block takes as long as its slowest lane, so runs of like cost go together.
        order = np.argsort(-self._steps_a_year[runs], kind="stable")
        result, steps = self._engine.map(
            block, (self._values_of(runs[order]), states[order]), lanes
        )
        self._steps_a_year[runs[order]] = steps * tolerance**0.2
        back = np.argsort(order)
        return jax.tree.map(lambda x: x[back], result)

    def _kernel(self, kernel: Callable[..., Years], per_year: int) -> Callable[..., Years]:
        if (kernel, per_year) not in self._kernels:
            self._kernels[kernel, per_year] = self._engine.bind(kernel, self.model, per_year)
        return self._kernels[kernel, per_year]

    def _values_of(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values[runs] for name, values in self._values.items()}


def _flow_lanes(runs_in_sweep: int) -> int:
    """Wide blocks cost less for each run, but a small sweep's few long runs would not fill them."""
    lanes = 1 << (runs_in_sweep // _RUNS_FOR_A_LANE).bit_length()
    return min(max(lanes, _FEWEST_FLOW_LANES), _MOST_FLOW_LANES)
