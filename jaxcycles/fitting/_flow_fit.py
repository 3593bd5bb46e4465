"""`fit` for a flow: one trajectory through the data, or a likelihood with process noise."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray
from scipy import linalg, special

from jaxcycles._errors import InputError
from jaxcycles.fitting._flow_data import Panels
from jaxcycles.fitting._flow_filter import FlowFilter
from jaxcycles.fitting._flow_future import Future
from jaxcycles.fitting._flow_observation import SPREAD_NAMES
from jaxcycles.fitting._flow_search import STARTS, best_trajectories, loose_fits
from jaxcycles.fitting._flow_setup import SIGMA_PROCESS, Free, set_up_flow
from jaxcycles.fitting._flow_shooting import Shooting, Shot, Stage
from jaxcycles.fitting._hidden_result import (
    Estimates,
    HiddenStateFit,
    covariance_from,
    estimates,
    state_table,
    trouble,
)
from jaxcycles.fitting._likelihood import Coordinates, Optimum, maximise, smooth
from jaxcycles.fitting._setup import Fixed
from jaxcycles.models import AbstractFlow

_STATES_PER_YEAR = 24


class _Solved(NamedTuple):
    """An optimum. `last` is the mean and covariance of the free head, then the last state."""

    found: Estimates
    method: str
    expected: np.ndarray
    states: pd.DataFrame
    last: tuple[np.ndarray, np.ndarray]
    notes: list[str]


def fit_flow(
    model: AbstractFlow,
    data: Panels,
    *,
    fixed: Fixed,
    free: Free,
    observation: str,
    process_error: bool,
    year_start: float,
    starts: int | None,
) -> HiddenStateFit:
    """Fit a flow to the observations of one or more of its variables."""
    setup = set_up_flow(
        model,
        data,
        fixed=fixed,
        free=free,
        observation=observation,
        process_error=process_error,
        year_start=year_start,
        zeros=False,
    )
    censuses, size = setup.censuses, len(setup.coordinates().names)
    if len(censuses) <= size:
        raise InputError(
            f"Too few observations: {len(censuses)} can be used, and estimating {size} quantities "
            f"takes at least {size + 1}. Hold some parameters fixed."
        )
    shooting = Shooting(setup)
    solved = (_with_noise if process_error else _without_noise)(shooting, starts or STARTS)
    values = solved.found.parameters

    residuals = censuses.table.drop(columns=["value", "effort"])
    if observation == "lognormal":
        observed, fitted = (
            x - censuses.log_effort for x in (np.log(censuses.value), solved.expected)
        )
    else:
        observed, fitted = censuses.value, np.exp(solved.expected)
    residuals = residuals.assign(observed=observed, fitted=fitted, residual=observed - fitted)
    measured = "log indices" if observation == "lognormal" else "counts"
    ahead = " predicted a census ahead" if process_error else ""
    keep_zeros = 'Counts keep them in (observation="negative-binomial"), and so does infer.'
    return HiddenStateFit(
        model=model.replace(**{name: values[name] for name in model.parameters}),
        panel=next(iter(censuses.panels.values())),
        method=solved.method,
        **solved.found._asdict(),
        n=len(censuses),
        rss=float((residuals["residual"] ** 2).sum()),
        residuals=residuals,
        left_out=censuses.left_out,
        notes=(
            *setup.notes(),
            f"RSS and R2 are of {measured}{ahead}.",
            *solved.notes,
            *trouble(solved.found, censuses.left_out, keep_zeros),
        ),
        states=solved.states,
        _panels=censuses.panels,
        _scales={v: values[n] for v, n in zip(censuses.panels, censuses.scale_names, strict=True)},
        _last_year=censuses.last_year,
        _draw_future=functools.partial(
            _draw_future,
            setup.flow,
            setup.coordinates(shooting.head),
            {name: np.asarray(value) for name, value in values.items()},
            (setup.observed[0], censuses.scale_names[0]),
            Future(censuses),
            *solved.last,
        ),
    )


def _without_noise(shooting: Shooting, starts: int) -> _Solved:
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
            on_spread = 2 * freedom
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
    return _Solved(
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
    """Notes on what Wald's intervals do not show: other optima, and residuals that run in spells."""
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


def _with_noise(shooting: Shooting, starts: int) -> _Solved:
    setup, censuses = shooting.setup, shooting.setup.censuses
    likelihood, coordinates = FlowFilter(setup), setup.coordinates()
    guesses = [shooting.guesses(*fit) for fit in loose_fits(shooting, starts)]
    optimum = maximise(lambda x: likelihood.evaluate(x)[:2], map(coordinates.unconstrain, guesses))
    if optimum is None:
        raise InputError(
            f"{type(setup.flow).__name__} has no finite likelihood with process error at any "
            "start. Give it parameters that suit the data, or use infer."
        )
    found = estimates(setup.ranges, setup.held, coordinates, optimum)
    filtered = likelihood.evaluate(optimum.vector)[2]
    scales = np.log([found.parameters[name] for name in censuses.scale_names])
    predicted = np.asarray(filtered.predicted)[censuses.census, censuses.variable]
    head = optimum.vector[: len(setup.coordinates(shooting.head).names)]
    last_cov = linalg.block_diag(np.zeros((len(head), len(head))), filtered.updated_cov[-1])
    return _Solved(
        found,
        "sigma-point Kalman likelihood",
        predicted + scales[censuses.series] + censuses.log_effort,
        state_table(censuses.times, "variable", setup.flow.variables, *smooth(filtered)),
        (np.append(head, filtered.updated[-1]), last_cov),
        [],
    )


@eqx.filter_jit
def _draw_future(
    flow: AbstractFlow,
    coordinates: Coordinates,
    values: dict[str, Array],
    reported: tuple[int, str],
    future: Future,
    mean: Array,
    cov: Array,
    key: PRNGKeyArray,
    draws: int,
    years: int,
) -> Array:
    """The first panel's index, without observation error, by draw, year and its one column."""
    variable, scale = reported

    def one_draw(key: PRNGKeyArray) -> Array:
        draw_key, run_key = jax.random.split(key)
        vector = jax.random.multivariate_normal(draw_key, mean, cov, method="svd")
        drawn = values | coordinates.constrain(vector)
        own = flow.replace(**{name: drawn[name] for name in flow.parameters})
        state = vector[len(coordinates.names) :]
        logs = future.draw(own, state, drawn.get(SIGMA_PROCESS, 0.0), run_key, years)
        return drawn[scale] * jnp.exp(logs[:, variable, None])

    return jax.lax.map(one_draw, jax.random.split(key, draws), batch_size=250)
