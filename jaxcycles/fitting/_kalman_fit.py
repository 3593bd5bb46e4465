"""`fit(..., observation_error=True)`: a log-linear map, by its Kalman likelihood."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.optimize import least_squares

from jaxcycles._errors import InputError
from jaxcycles.data import Panel
from jaxcycles.fitting._flow_data import split_cells
from jaxcycles.fitting._hidden_result import HiddenStateFit, estimates, state_table, trouble
from jaxcycles.fitting._kalman import coefficients, is_log_linear, kalman_filter
from jaxcycles.fitting._layout import SIGMA_YEAR
from jaxcycles.fitting._likelihood import Coordinates, Filtered, held_values, maximise, smooth
from jaxcycles.fitting._rates import check_panel
from jaxcycles.fitting._setup import Fixed, local_map
from jaxcycles.models import AbstractMap, AbstractModel, MultiSite
from jaxcycles.models._base import declarations
from jaxcycles.models._parameters import non_negative
from jaxcycles.simulation._run import run

_NOISE = ("sigma", "sigma_obs", SIGMA_YEAR)


def fit_kalman(
    model: AbstractModel, panel: Panel, *, fixed: Fixed, census: str | None, year_effects: bool
) -> HiddenStateFit:
    """Maximise the likelihood of one census a year. Each site is a population of its own."""
    local = local_map(model)
    check_panel(panel)
    year_effects = year_effects or isinstance(model, MultiSite)
    added = ["sigma_obs", SIGMA_YEAR] if year_effects else ["sigma_obs"]
    if clash := local.parameters.keys() & {"sigma_obs", SIGMA_YEAR}:
        raise InputError(f"Rename the model's parameter {clash.pop()}: a fit uses that name.")
    ranges = {name: declared.range for name, declared in declarations(local).items()}
    ranges |= dict.fromkeys(added, non_negative)
    held = held_values(fixed, model, ranges)
    coordinates = Coordinates({name: ranges[name] for name in ranges if name not in held})

    season = panel.census_index(census)
    table, left_out = split_cells(panel, zeros=False, season=season)
    density = panel.density[:, :, season]
    logs = np.log(np.where(density > 0, density, np.nan))
    _check_data(logs, coordinates, held)
    local = _checked_map(local, logs, held)

    # Sites that share nothing are filtered apart, which takes time linear in their number.
    blocks = logs[None] if year_effects else logs.T[:, :, None]
    starts = list(_starts(local, coordinates, held, logs))
    for diffuse in (False, True):
        evaluate = functools.partial(_evaluate, local, coordinates, _arrays(held), blocks, diffuse)
        if optimum := maximise(lambda vector: evaluate(vector)[:2], starts):  # noqa: B023
            break
    else:
        raise InputError(f"{type(local).__name__} has no finite likelihood with the fixed values.")
    found = estimates(ranges, held, coordinates, optimum)
    values, filtered = found.parameters, evaluate(optimum.vector)[2]

    def by_site(states: Any) -> np.ndarray:
        return np.asarray(states)[..., :: local.order].reshape(logs.shape)

    counted = ~np.isnan(logs) & (np.cumsum(~np.isnan(logs), axis=0) > diffuse * local.order)
    residuals = table[["year", "site", "season", "time"]][counted[~np.isnan(logs)]]
    observed, fitted = logs[counted], by_site(filtered.predicted)[counted]
    residuals = residuals.assign(observed=observed, fitted=fitted, residual=observed - fitted)
    fitted_map = local.replace(**{name: values[name] for name in local.parameters})
    sites = MultiSite(fitted_map, len(panel.sites), values.get(SIGMA_YEAR, 0.0))
    means, variances = map(by_site, smooth(filtered))
    times = panel.years + panel.season_times[season]

    notes = ["sigma is the process noise. RSS and R2 are of log densities predicted a year ahead."]
    if len(panel.seasons) > 1:
        notes.append(f"Only the {panel.seasons[season]} census is fitted.")
    if diffuse:
        notes.append(
            "The map has no stationary state, so the likelihood is conditional on the first "
            f"{local.order} of each site's observations. Its AIC cannot be compared with that of "
            "a map that has one."
        )
    elif _persistence(fitted_map) > 0.999:
        notes.append(
            "The best fit is at the edge of stationarity, where a trend or a cycle never fades, "
            "and standard errors mean little."
        )
    last = (np.asarray(filtered.updated[-1]), np.asarray(filtered.updated_cov[-1]))
    return HiddenStateFit(
        model=sites if year_effects else fitted_map,
        panel=panel,
        method="Kalman likelihood",
        **found._asdict(),
        n=len(residuals),
        rss=float((residuals["residual"] ** 2).sum()),
        residuals=residuals.reset_index(drop=True),
        left_out=left_out,
        notes=(*notes, *trouble(found, left_out, "infer can keep them in.")),
        states=state_table(times, "site", panel.sites, means, variances),
        _panels={panel.name: panel},
        _scales={},
        _last_year=int(panel.years[-1]),
        _census=census,
        _columns=panel.sites,
        _draw_future=functools.partial(_draw_future, sites, *last),
    )


def _persistence(model: AbstractMap) -> float:
    """The share of a disturbance that is left after each year, in the long run."""
    slopes = np.asarray(coefficients(model)[1])
    return float(np.abs(np.roots([1.0, *-slopes])).max(initial=0.0))


def _check_data(logs: np.ndarray, coordinates: Coordinates, held: Mapping[str, float]) -> None:
    seen, size = ~np.isnan(logs), len(coordinates.names)
    if seen.sum() <= size + 1:
        raise InputError(
            f"Too few observations: {seen.sum()} are above zero, and estimating {size} parameters "
            f"takes at least {size + 2}."
        )
    if np.nanstd(logs) < 1e-12:
        raise InputError("Every observation has the same value, so there is nothing to fit.")
    if held.get("sigma") == 0 and held.get("sigma_obs") == 0:
        raise InputError("sigma and sigma_obs cannot both be held at 0: no data would be possible.")
    if SIGMA_YEAR in coordinates.names and seen.sum(axis=1).max() < 2:
        raise InputError("Year effects need several sites in the same year.")


def _checked_map(model: AbstractModel, logs: np.ndarray, held: Mapping[str, float]) -> AbstractMap:
    """The map with its held values, if it is log-linear whatever the values of the others."""
    if isinstance(model, AbstractMap):
        model = model.replace(**{name: held[name] for name in model.parameters if name in held})
        declared = declarations(model)
        free = Coordinates({name: declared[name].range for name in declared if name not in held})
        random, centre = np.random.default_rng(0), free.unconstrain(model.parameters)
        probes = random.uniform(
            min(np.nanmin(logs), 0) - 9, max(np.nanmax(logs), 0) + 9, (200, model.order)
        )
        others = [free.constrain(centre + random.normal(0, 0.3, centre.shape)) for _ in range(3)]
        if all(is_log_linear(model.replace(**values), probes) for values in others):
            return model
    raise InputError(
        f"{type(model).__name__} is not linear in log density, as Gompertz and AR2 are, so it has "
        'no exact likelihood with observation error. Use infer(..., observation="lognormal"), or '
        "`jaxcycles infer --observation lognormal`, which takes any map."
    )


def _starts(
    model: AbstractMap, coordinates: Coordinates, held: Mapping[str, float], logs: np.ndarray
) -> Iterator[np.ndarray]:
    """Maps with the data's mean and several kinds of dynamics, each with little and much error.

    This likelihood often has one peak for mostly process noise, and one for mostly error.
    """
    level, spread = np.nanmean(logs), np.nanstd(logs)
    targets = [[0.8], [0.0], [-0.7]]
    if model.order > 1:
        targets += [[1.6 * np.cos(2 * np.pi / period), -0.64] for period in (3, 5, 10)]
    own = coordinates.unconstrain(dict.fromkeys(_NOISE, spread) | model.parameters)

    def mismatch(vector: np.ndarray, target: np.ndarray) -> np.ndarray:
        intercept, slopes = map(np.asarray, _coefficients(model, coordinates, vector))
        drift = intercept + (slopes.sum() - 1) * level
        return np.nan_to_num([drift, *(slopes - target), *(1e-3 * (vector - own))], nan=1e6)

    padded = [np.pad(target, (0, model.order - len(target))) for target in targets]
    matched = [least_squares(mismatch, own, args=(x,), max_nfev=30).x for x in padded if own.size]
    for vector in [own, *matched]:
        for process, error in [(0.6, 0.2), (0.2, 0.7)]:
            noise = dict(zip(_NOISE, spread * np.array([process, error, process]), strict=True))
            yield coordinates.unconstrain(coordinates.constrain(vector) | noise)


def _with(model: AbstractMap, values: Mapping[str, Any]) -> AbstractMap:
    return model.replace(**{name: values[name] for name in model.parameters if name in values})


def _arrays(values: Mapping[str, float]) -> dict[str, np.ndarray]:
    return {name: np.asarray(value) for name, value in values.items()}


@eqx.filter_jit
def _coefficients(model: AbstractMap, coordinates: Coordinates, vector: Any) -> tuple:
    return coefficients(_with(model, coordinates.constrain(vector)))


@eqx.filter_jit
def _evaluate(
    model: AbstractMap,
    coordinates: Coordinates,
    held: dict[str, Any],
    blocks: Any,
    diffuse: bool,
    vector: Any,
) -> tuple[Array, Array, Filtered]:
    def log_likelihood(vector: Array) -> tuple[Array, Filtered]:
        values = held | coordinates.constrain(vector)
        noise = values["sigma_obs"], values.get(SIGMA_YEAR, 0.0)
        one_block = functools.partial(kalman_filter, _with(model, values), *noise, diffuse=diffuse)
        totals, filtered = jax.vmap(one_block, out_axes=(0, 1))(blocks)
        return totals.sum(), filtered

    (value, filtered), grad = jax.value_and_grad(log_likelihood, has_aux=True)(vector)
    return value, grad, filtered


@eqx.filter_jit
def _draw_future(
    model: MultiSite, mean: Any, cov: Any, key: PRNGKeyArray, draws: int, years: int
) -> Array:
    """Densities by draw, year and site, from the filtered state of the last year."""

    def one_draw(key: PRNGKeyArray) -> Array:
        state_key, run_key = jax.random.split(key)
        state = jax.random.multivariate_normal(state_key, mean, cov, method="svd")
        return run(model, state.reshape(model.sites, -1), years, run_key)[1]["site_density"]

    return jax.vmap(one_draw)(jax.random.split(key, draws))
