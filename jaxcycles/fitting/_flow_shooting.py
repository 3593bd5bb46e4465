"""Multiple shooting: a flow fitted through a state of its own at every census.

The states are unknowns, beside the parameters. Each is carried to the next census by Diffrax, all
at once, and the jump by which it misses the next state is penalised as if it were process noise
of SD `slack` a year. With much slack a wrong period costs a small jump in each cycle, where a
single shot would drift out of phase into a false optimum. As the slack goes to zero, the pieces
join into one trajectory.

Each state touches only its neighbours, so the steps are solved sparsely on the host, in time that
is linear in the length of the series.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxcycles.fitting._flow_observation import SPREAD_NAMES, log_density, score_and_information
from jaxcycles.fitting._flow_setup import SIGMA_PROCESS, FlowSetup
from jaxcycles.fitting._likelihood import Coordinates
from jaxcycles.models import AbstractFlow

# Pieces are solved in batches of one size, so one compilation serves series of every length.
_LANES = 48
_REPAIRS = 4
_FIRST_NOISE = 0.4


class Stage(NamedTuple):
    """One penalised problem. The head is drawn to `anchor` with the precision `hold`."""

    slack: float
    observation: str
    spread: float
    anchor: np.ndarray
    hold: Any


class Shot(NamedTuple):
    """A point, and the cost (minus a log density) there, with its Gauss-Newton expansion."""

    point: np.ndarray
    cost: float
    grad: np.ndarray
    curvature: Any
    jumps: np.ndarray
    jump_slopes: Any
    converged: bool = False


class Shooting:
    """The problem for one flow and its data.

    A point holds the flow's free parameters (unconstrained), the log scales, and then the log
    densities at each census. Its `head` runs to the end of the first census's densities, and so
    settles the trajectory once the pieces have joined.
    """

    def __init__(self, setup: FlowSetup) -> None:
        censuses = setup.censuses
        self.setup, self.coordinates = setup, setup.coordinates(setup.free_parameters)
        self.head = (*setup.free_parameters, *censuses.scale_names, *setup.start_names)
        self.width = len(setup.flow.variables)
        self.count, self.first_state = len(setup.free_parameters), len(self.head) - self.width
        self.size = self.first_state + len(censuses.times) * self.width
        held = [index for index, name in enumerate(self.head) if name in setup.held]
        self.moving = np.setdiff1d(np.arange(self.size), held)

        rows = np.tile(np.arange(len(censuses)), 2)
        state = self.first_state + censuses.census * self.width + censuses.variable
        columns = np.concatenate([self.count + censuses.series, state])
        shape = (len(censuses), self.size)
        self._observe = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
        self._observe_moving = self._observe[:, self.moving]
        self._value, self._log_effort = censuses.value, censuses.log_effort
        self._intervals = np.repeat(np.diff(censuses.times), self.width)

    def states(self, point: np.ndarray) -> np.ndarray:
        """The log densities, by census and variable."""
        return point[self.first_state :].reshape(-1, self.width)

    def expected(self, point: np.ndarray) -> np.ndarray:
        """The log of the value expected of each observation."""
        return self._observe @ point + self._log_effort

    def carry(self, vectors: Any, states: np.ndarray, t0: Any, t1: Any) -> list[np.ndarray]:
        """Where each state ends, and the slopes of that in the parameters and in the state."""
        count = len(states)
        pieces = (np.broadcast_to(vectors, (count, self.count)), states)
        pieces += (np.broadcast_to(t0, count), np.broadcast_to(t1, count))  # type: ignore[assignment]
        batches = []
        for first in range(0, count, _LANES):
            lanes = np.minimum(np.arange(first, first + _LANES), count - 1)
            batches.append(_carry(self.setup.flow, self.coordinates, *(x[lanes] for x in pieces)))
        return [np.concatenate(parts, dtype=float)[:count] for parts in zip(*batches, strict=True)]

    def evaluate(self, point: np.ndarray, stage: Stage) -> Shot:
        """The cost at `point`. It is infinite where the solver fails."""
        jumps, slopes = self._jumps(point)
        terms = _observation_terms(
            stage.observation, self._value, self.expected(point), np.asarray(stage.spread)
        )
        density, score, information = (np.asarray(x, float) for x in terms)
        weight = self._weights(stage)
        hold = np.zeros(self.size)
        hold[: len(self.head)] = stage.hold
        drift = point - np.pad(stage.anchor, (0, self.size - len(self.head)))
        cost = (weight @ jumps**2 + hold @ drift**2) / 2 - density.sum()
        observe = self._observe_moving
        grad = slopes.T @ (weight * jumps) - observe.T @ score + (hold * drift)[self.moving]
        curvature = (
            slopes.T @ sparse.diags_array(weight) @ slopes
            + observe.T @ sparse.diags_array(information) @ observe
            + sparse.diags_array(hold[self.moving])
        )
        usable = np.isfinite(cost + curvature.sum())
        return Shot(point, cost if usable else np.inf, grad, curvature.tocsc(), jumps, slopes)

    def descend(self, point: np.ndarray, stage: Stage, steps: int, enough: float) -> Shot:
        """Levenberg-Marquardt steps, until one would gain less than `enough`."""
        best, damping = self.evaluate(point, stage), 0.1
        identity = sparse.eye_array(len(self.moving), format="csc")
        for _ in range(steps if np.isfinite(best.cost) else 0):
            solve = splu(best.curvature + damping * identity).solve
            step = -solve(best.grad)
            promised = -step @ (best.grad + best.curvature @ step / 2)
            if promised < enough:
                # Heavy damping promises little too, so it must not pass for convergence.
                gain = best.grad @ splu(best.curvature + 1e-3 * identity).solve(best.grad) / 2
                return best._replace(converged=bool(gain < max(100 * enough, 1e-3)))
            # A long step can land where the flow is stiff, and the solver takes very long to fail.
            if np.any(np.abs(step) > 1.5 + np.abs(best.point[self.moving]) / 4):
                damping *= 4
                continue
            trial = self.evaluate(self._moved(best.point, step), stage)
            for _ in range(_REPAIRS):
                if not best.cost - 0.6 * promised < trial.cost < np.inf:
                    break
                # A step along a curved valley opens jumps of second order. Close them again.
                opened = trial.jumps - best.jumps - best.jump_slopes @ step
                repair = -solve(best.jump_slopes.T @ (self._weights(stage) * opened))
                if np.abs(repair).max() > np.abs(step).max():
                    break
                repaired = self.evaluate(self._moved(trial.point, repair), stage)
                if repaired.cost >= trial.cost:
                    break
                trial = repaired
            kept = (best.cost - trial.cost) / promised
            damping = max(damping * (0.2 if kept > 0.6 else 1.0 if kept > 0.25 else 5.0), 1e-5)
            best = trial if kept > 0 else best
        return best

    def head_information(self, shot: Shot) -> tuple[np.ndarray, np.ndarray]:
        """The information on the moving head, and the slopes of all the states in that head."""
        count = int(np.sum(self.moving < len(self.head)))
        coupling = shot.curvature[count:, :count].toarray()
        follow = -splu(shot.curvature[count:, count:]).solve(coupling)
        information = shot.curvature[:count, :count].toarray() + coupling.T @ follow
        slopes = np.zeros((self.size, count))
        slopes[self.moving] = np.vstack([np.eye(count), follow])
        return (information + information.T) / 2, slopes[self.first_state :]

    def log_likelihood(self, point: np.ndarray, observation: str, spread: float) -> float:
        """The log-likelihood of the observations, given the states at `point`."""
        terms = _observation_terms(observation, self._value, self.expected(point), np.array(spread))
        return float(np.sum(np.asarray(terms[0])))

    def residual_sd(self, point: np.ndarray) -> float:
        """The root mean square of the log residuals; above zero even for data without noise."""
        return max(
            float(np.sqrt(np.mean((np.log(self._value) - self.expected(point)) ** 2))), 1e-12
        )

    def guesses(self, shot: Shot, stage: Stage) -> dict[str, Any]:
        """A value by name for all that a fit may estimate, as a start for another method."""
        densities = np.exp(shot.point[self.count : len(self.head)])
        values: dict[str, Any] = dict(zip(self.head[self.count :], densities, strict=True))
        values |= dict.fromkeys(filter(None, SPREAD_NAMES.values()), stage.spread)
        return values | self.coordinates.constrain(shot.point) | {SIGMA_PROCESS: _FIRST_NOISE}

    def _weights(self, stage: Stage) -> np.ndarray:
        return 1 / (stage.slack**2 * self._intervals)

    def _moved(self, point: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved = point.copy()
        moved[self.moving] += step
        return moved

    def _jumps(self, point: np.ndarray) -> tuple[np.ndarray, Any]:
        """By how much each state misses the end of the piece before it, and the slopes of that."""
        states, clock = self.states(point), self.setup.censuses.clock
        ends, by_parameter, by_state = self.carry(
            point[: self.count], states[:-1], clock[:-1], clock[1:]
        )
        rows = np.arange(ends.size)
        own_state = (rows // self.width * self.width)[:, None] + np.arange(self.width)
        columns = np.column_stack(
            [
                np.tile(np.arange(self.count), (ends.size, 1)),
                self.first_state + own_state,
                self.first_state + self.width + rows,
            ]
        )
        of_ends = np.concatenate([by_parameter, by_state], axis=-1).reshape(ends.size, -1)
        entries = np.column_stack([-of_ends, np.ones(ends.size)])
        where = (np.repeat(rows, columns.shape[1]), columns.ravel())
        slopes = sparse.csr_array((entries.ravel(), where), (ends.size, self.size))
        return (states[1:] - ends).ravel(), slopes[:, self.moving]


@eqx.filter_jit
def _carry(
    flow: AbstractFlow, coordinates: Coordinates, vectors: Any, states: Any, t0: Any, t1: Any
) -> tuple[Array, Array, Array]:
    count = vectors.shape[1]

    def piece(inputs: Array, t0: Array, t1: Array) -> tuple[Array, Array]:
        own = flow.replace(**coordinates.constrain(inputs[:count]))
        end = own.evolve(inputs[count:], t1[None], t0)[0]
        return end, end

    inputs = jnp.concatenate([vectors, states], axis=1)
    slopes, ends = jax.vmap(jax.jacfwd(piece, has_aux=True))(inputs, t0, t1)
    return ends, slopes[..., :count], slopes[..., count:]


@eqx.filter_jit
def _observation_terms(kind: str, value: Any, expected: Any, spread: Any) -> tuple:
    arguments = (kind, value, expected, spread)
    return log_density(*arguments), *score_and_information(*arguments)
