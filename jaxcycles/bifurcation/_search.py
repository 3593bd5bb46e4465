"""Looking for cycles with no help: short runs from random starts, then Newton's method.

Runs settle on the stable cycles and linger near the saddles, so the states at which they nearly
repeat are good starts. Points between the states that they visit lead to the rest.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, PRNGKeyArray

from jaxcycles._errors import InputError
from jaxcycles._one_kernel import kernel_options
from jaxcycles.bifurcation._track import Guess
from jaxcycles.bifurcation._year_map import ROUGH, YearMap, with_values, year_jet
from jaxcycles.models._base import AbstractDensityModel

_BLOCK = 16
_YEARS = 48
# How far, in log density, Newton's method may go from each of the four starts that a run gives.
_REACH = (2.0, 2.0, 3.0, 30.0)
_NEWTON_STEPS = 14
_SOLVER_STEPS = 300
_DISTINCT = 1e-4


class Search:
    """Runs at each row of `values`, which give `starts` starts of Newton's method at each."""

    def __init__(
        self, year_map: YearMap, values: np.ndarray, starts: int, key: PRNGKeyArray
    ) -> None:
        self._year_map, self._key = year_map, key
        self._runs = -(-starts // len(_REACH))
        self._values = np.repeat(values, self._runs, axis=0)

    def __call__(self, period: int) -> list[Guess]:
        """Rough cycles whose least period is `period`, each of them once."""
        starts = self._starts(period)
        values = np.repeat(self._values, len(_REACH), axis=0)
        return solve_from(self._year_map, period, starts, values, np.resize(_REACH, len(starts)))

    @functools.cached_property
    def _paths(self) -> np.ndarray:
        """Log densities (runs, years, variables). A run that fails stays at its last state."""
        model, names = self._year_map.model, self._year_map.names
        path = [random_starts(model, names, self._values, self._key)]
        for _ in range(_YEARS):
            states = self._year_map(path[-1], self._values, rough=True)[:, 0]
            path.append(np.where((np.abs(states) < 300).all(axis=1)[:, None], states, path[-1]))
        return np.stack(path, axis=1)

    def _starts(self, period: int) -> np.ndarray:
        paths = self._paths
        runs, lag = np.arange(len(paths)), min(period, _YEARS - 4)

        def moved(years: int) -> np.ndarray:
            return np.abs(paths[:, years:] - paths[:, :-years]).max(axis=2)[:, : _YEARS - lag]

        shorter = [moved(years) for years in range(1, lag) if lag % years == 0]
        misfit = (moved(lag) + 1e-3) / (np.min(shorter, axis=0) + 1e-9 if shorter else 1)
        early = misfit.shape[1] // 3
        random = np.random.default_rng([period, *np.asarray(jax.random.key_data(self._key))])
        # Early years are drawn more often, because late ones are all on the attractor.
        first, second = paths[runs, (_YEARS * random.random((2, len(runs))) ** 2).astype(int)]
        starts = [
            paths[runs, misfit[:, :early].argmin(axis=1)],
            paths[runs, early + misfit[:, early:].argmin(axis=1)],
            first + random.uniform(-0.25, 1.25, first.shape) * (second - first),
            paths[:, 0] if period == 1 else second,
        ]
        return np.stack(starts, axis=1).reshape(-1, paths.shape[-1])


def solve_from(
    year_map: YearMap, period: int, starts: np.ndarray, values: np.ndarray, reach: np.ndarray
) -> list[Guess]:
    """The distinct cycles of this least period that Newton's method reaches from `starts`."""
    blocks = zip(_blocks(starts), _blocks(values), _blocks(reach), strict=True)
    solved = [_solver()(year_map.model, year_map.names, np.array(period), *each) for each in blocks]
    roots = np.concatenate(solved)[: len(starts)]
    found = np.isfinite(roots).all(axis=1)
    rounded = np.column_stack([roots.round(5), values])[found]
    distinct = np.flatnonzero(found)[np.unique(rounded, axis=0, return_index=True)[1]]
    values, years = values[distinct], [roots[distinct]]
    for _ in range(period - 1):
        years.append(year_map(years[-1], values, rough=True)[:, 0])
    cycles = np.stack(years, axis=1)
    returns_early = (np.abs(cycles[:, 1:] - cycles[:, :1]).max(axis=2) < _DISTINCT).any(axis=1)
    return list(zip(cycles[~returns_early], values[~returns_early], strict=True))


def random_starts(
    model: AbstractDensityModel, names: tuple[str, ...], values: np.ndarray, key: PRNGKeyArray
) -> np.ndarray:
    """A state for each row of `values`."""
    drawn = [_draw(model, names, each, key, np.array(i)) for i, each in enumerate(_blocks(values))]
    states = np.concatenate(drawn)[: len(values)]
    # A stage that starts empty is not so on a cycle.
    largest = np.nan_to_num(states.max(axis=1, keepdims=True), neginf=0)
    return np.where(np.isneginf(states), largest - 2, states)


def filled(model: AbstractDensityModel, starts: Array) -> np.ndarray:
    """A user's starts as rows, where those with an empty stage are run on until it has filled."""
    states = np.array(starts).reshape(-1, len(model.variables))
    for _ in range(len(model.variables)):
        if (empty := np.isneginf(states).any(axis=1)).any():
            states[empty] = np.asarray(a_year_on(model, states))[empty]
    if np.isneginf(states).any():
        name = model.variables[np.isneginf(states).any(axis=0).argmax()]
        raise InputError(
            f"From this start {name} stays at zero, and only cycles with every density above zero "
            "are found. Start it above zero, or leave it out of the model."
        )
    return states


@eqx.filter_jit
def a_year_on(model: AbstractDensityModel, states: np.ndarray) -> Array:
    """Each row's next state, without noise."""
    return jax.vmap(model.step)(states)


def _blocks(rows: np.ndarray) -> np.ndarray:
    """Rows in blocks of one size, padded with NaN, so that one compilation serves any number."""
    padding = np.full((-len(rows) % _BLOCK, *rows.shape[1:]), np.nan)
    padded = np.concatenate([rows, padding])
    return padded.reshape(len(padded) // _BLOCK, _BLOCK, *rows.shape[1:])


@eqx.filter_jit
def _draw(
    model: AbstractDensityModel,
    names: tuple[str, ...],
    values: Array,
    key: PRNGKeyArray,
    block: np.ndarray,
) -> Array:
    def one(values: Array, index: Array) -> Array:
        own_key = jax.random.fold_in(key, block * _BLOCK + index)
        return jnp.log(with_values(model, names, values).random_start(own_key))

    return jax.vmap(one)(values, jnp.arange(_BLOCK))


def _newton(
    model: AbstractDensityModel,
    names: tuple[str, ...],
    period: Array,
    starts: Array,
    values: Array,
    reach: Array,
) -> Array:
    """States that recur after `period` years, or NaN. The period is traced, to compile once."""

    def one(start: Array, values: Array, reach: Array) -> Array:
        own = with_values(model, names, values)

        def year(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            jet = year_jet(
                own, (), carry[0], jnp.zeros(0), jnp.array(ROUGH), jnp.array(1 / 12), _SOLVER_STEPS
            )
            return jet[0], carry[1] @ jet[1:]

        def gap(state: Array, _: None) -> Array:
            fixed = jax.lax.stop_gradient(state)
            end, slopes = jax.lax.fori_loop(0, period, year, (fixed, jnp.eye(len(state))))
            # The jets hold the derivative already, so the solver is handed their tangent plane.
            return end + (state - fixed) @ slopes - state

        solution: optx.Solution = optx.root_find(
            gap,
            optx.Newton(rtol=0.0, atol=10 * ROUGH),
            start,
            options={"lower": start - reach, "upper": start + reach},
            max_steps=_NEWTON_STEPS,
            throw=False,
        )
        return jnp.where(solution.result == optx.RESULTS.successful, solution.value, jnp.nan)

    return jax.lax.map(lambda lane: one(*lane), (starts, values, reach))


@functools.cache
def _solver() -> Callable[..., Array]:
    return eqx.filter_jit(_newton, compiler_options=kernel_options())  # type: ignore[call-overload]
