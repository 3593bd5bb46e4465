"""One trajectory of a flow through all the data: its estimates, its errors and its doubts."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from jaxcycles.fitting._flow_observation import SPREAD_NAMES
from jaxcycles.fitting._flow_search import best_trajectories
from jaxcycles.fitting._flow_shooting import Shooting, Shot, Stage
from jaxcycles.fitting._hidden_result import Estimates, covariance_from, estimates, state_table
from jaxcycles.fitting._likelihood import Optimum

_STATES_PER_YEAR = 24


class Solved(NamedTuple):
    """An optimum. `last` is the mean and covariance of the free head, then the last state."""

    found: Estimates
    method: str
    expected: np.ndarray
    states: pd.DataFrame
    last: tuple[np.ndarray, np.ndarray]
    notes: list[str]


def fit_trajectory(shooting: Shooting, starts: int) -> Solved:
    """The best trajectory, with its errors from the curvature there."""
    setup = shooting.setup
    (shot, stage), *rivals = best_trajectories(shooting, starts)
    information, slopes = shooting.head_information(shot)
    vector = shot.point[shooting.moving][: len(information)]
    spread, name = _spread(shooting, shot, stage), SPREAD_NAMES[setup.observation]
    log_likelihood = shooting.log_likelihood(shot.point, setup.observation, spread)
    freedom, complete = math.inf, (vector, information)
    if setup.observation == "lognormal":
        information *= (stage.spread / spread) ** 2
    if name and name not in setup.held:
        if setup.observation == "lognormal":
            # As for a map, sigma is the unbiased estimate, and the likelihood is at its maximum.
            freedom = len(setup.censuses) - len(vector)
            spread *= math.sqrt(len(setup.censuses) / freedom)
            information *= freedom / len(setup.censuses)
            on_spread = 2.0 * freedom
        else:
            nearby = spread * np.exp([-0.01, 0.01])
            sides = [shooting.log_likelihood(shot.point, setup.observation, x) for x in nearby]
            on_spread = (2 * log_likelihood - sum(sides)) / 0.01**2
        complete = np.append(vector, np.log(spread)), linalg.block_diag(information, on_spread)
    optimum = Optimum(complete[0], log_likelihood, complete[1], shot.converged)
    found = estimates(setup.ranges, setup.held, setup.coordinates(), optimum, freedom)
    if math.isfinite(freedom):
        ends = spread * np.sqrt(freedom / special.chdtri(freedom, [0.025, 0.975]))
        found.intervals["sigma_obs"] = tuple(ends.tolist())

    # Intervals and forecasts take what is not identified as known, or they would be unbounded.
    known = ~np.isin(setup.coordinates(shooting.head).names, found.unidentified)
    covariance = np.zeros_like(information)
    covariance[np.ix_(known, known)] = covariance_from(information[np.ix_(known, known)])
    to_last = np.vstack([np.eye(len(vector)), slopes[-shooting.width :]])
    last = np.append(vector, shooting.states(shot.point)[-1]), to_last @ covariance @ to_last.T
    return Solved(
        found,
        "least squares" if setup.observation == "lognormal" else f"{setup.observation} likelihood",
        shooting.expected(shot.point),
        _trajectory(shooting, shot.point, slopes, covariance),
        last,
        _doubts(shooting, shot, found, rivals),
    )


def _spread(shooting: Shooting, shot: Shot, stage: Stage) -> float:
    """The held or maximum-likelihood `sigma_obs` or `dispersion`."""
    setup = shooting.setup
    if setup.observation != "lognormal":
        return stage.spread
    return setup.held.get("sigma_obs", shooting.residual_sd(shot.point))


def _doubts(
    shooting: Shooting, shot: Shot, found: Estimates, rivals: list[tuple[Shot, Stage]]
) -> list[str]:
    """Notes on what Wald's intervals do not show: other optima, and spells in the residuals."""
    setup, censuses, notes = shooting.setup, shooting.setup.censuses, []
    for rival, stage in rivals:
        spread = _spread(shooting, rival, stage)
        behind = found.log_likelihood - shooting.log_likelihood(
            rival.point, setup.observation, spread
        )
        values = {n: float(x) for n, x in shooting.coordinates.constrain(rival.point).items()}
        outside = [
            f"{name} = {value:.3g}"
            for name, value in values.items()
            if value < found.intervals[name][0] or value > found.intervals[name][1]
        ]
        if behind < 3 and outside:
            notes.append(
                f"Another optimum, with {', '.join(outside)}, fits about as well: its "
                f"log-likelihood is lower by {max(behind, 0):.2f}."
            )
    if _drift(shooting, shot.point) > 0.05:
        notes.append(
            "The trajectory is so sensitive to its start that a run from there soon leaves it. "
            "Such a fit has many optima, and its intervals mean little. Allow process error."
        )
    # Only the sign of a residual means the same for every kind of observation.
    signs = pd.Series(np.sign(censuses.value - np.exp(shooting.expected(shot.point))))
    means = signs.groupby([censuses.series, censuses.census]).mean()
    means -= means.groupby(level=0).transform("mean")
    products = (means * means.groupby(level=0).shift()).dropna()
    if products.sum() > 2.5 * math.sqrt((products**2).sum()):
        notes.append(
            "The residuals run in spells above and below the trajectory, so the intervals are too "
            "narrow. Process error allows for that."
        )
    return notes


def _drift(shooting: Shooting, point: np.ndarray) -> float:
    """How far a single shot from the start strays from the states, in log density."""
    states, clock = shooting.states(point), shooting.setup.censuses.clock
    run = [states[:1]]
    for t0, t1 in itertools.pairwise(clock):
        run.append(shooting.carry(point[: shooting.count], run[-1], t0, t1)[0])
    return float(np.nan_to_num(np.abs(np.concatenate(run) - states), nan=np.inf).max())


def _trajectory(
    shooting: Shooting, point: np.ndarray, slopes: np.ndarray, covariance: np.ndarray
) -> pd.DataFrame:
    """The states at the censuses and between them, with intervals by the delta method."""
    censuses, states = shooting.setup.censuses, shooting.states(point)
    parts = np.ceil(np.diff(censuses.times) * _STATES_PER_YEAR - 1e-9).astype(int)
    spans = zip(censuses.times, censuses.times[1:], parts, strict=False)
    between = [np.linspace(t0, t1, count, endpoint=False) for t0, t1, count in spans]
    times, origin = np.concatenate([*between, censuses.times[-1:]]), np.arange(len(states))
    origin = np.repeat(origin, [*parts, 1])
    ends, by_parameter, by_state = shooting.carry(
        point[: shooting.count], states[origin], censuses.clock[origin], censuses.to_clock(times)
    )
    total = by_state @ slopes.reshape(*states.shape, len(covariance))[origin]
    total[..., : shooting.count] += by_parameter
    variances = ((total @ covariance) * total).sum(axis=-1)
    return state_table(times, "variable", shooting.setup.flow.variables, ends, variances)
