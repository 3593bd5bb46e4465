"""`fit` for a flow: one trajectory through the data, or a likelihood with process noise."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import linalg

from jaxcycles._errors import InputError
from jaxcycles.fitting._flow_data import Panels
from jaxcycles.fitting._flow_filter import FlowFilter
from jaxcycles.fitting._flow_future import Future
from jaxcycles.fitting._flow_search import STARTS, loose_fits
from jaxcycles.fitting._flow_setup import SIGMA_PROCESS, Free, set_up_flow
from jaxcycles.fitting._flow_shooting import Shooting
from jaxcycles.fitting._flow_trajectory import Solved, fit_trajectory
from jaxcycles.fitting._hidden_result import (
    HiddenStateFit,
    estimates,
    state_table,
    trouble,
)
from jaxcycles.fitting._likelihood import Coordinates, maximise, smooth
from jaxcycles.fitting._setup import Fixed
from jaxcycles.models import AbstractFlow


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
    solved = (_with_noise if process_error else fit_trajectory)(shooting, starts or STARTS)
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
        _columns=tuple(censuses.panels)[:1],
        _forecast_is_plug_in=process_error,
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


def _with_noise(shooting: Shooting, starts: int) -> Solved:
    setup, censuses = shooting.setup, shooting.setup.censuses
    likelihood, coordinates = FlowFilter(setup), setup.coordinates()
    # With every value held there is nothing to search for, and the filter only scores the data.
    fits = loose_fits(shooting, starts) if coordinates.names else []
    guesses = [shooting.guesses(*fit) for fit in fits] or [{}]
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
    return Solved(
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
    values: dict[str, Any],
    reported: tuple[int, str],
    future: Future,
    mean: Any,
    cov: Any,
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
