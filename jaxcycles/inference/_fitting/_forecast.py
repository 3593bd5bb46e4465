"""`forecast`: the years after the data, from a fit, a bootstrap or a posterior."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxcycles._errors import InputError, check_count, unknown_name
from jaxcycles.engines._base import Generator
from jaxcycles.engines._problem._covariates import legs_between, model_times
from jaxcycles.engines._problem._parameters import PEAK_ABOVE
from jaxcycles.engines._problem._problem import Problem
from jaxcycles.engines._problem._process import Leg
from jaxcycles.engines._problem._running import State, generator, key_of, over_runs, run_on, seeds
from jaxcycles.inference._fitting._bootstrap import Bootstrap, bootstrap
from jaxcycles.inference._fitting._forecast_result import Forecast
from jaxcycles.inference._fitting._result import Fit, refittable
from jaxcycles.inference._fitting._uncertainty import check_level
from jaxcycles.models._parameters import as_parameter, positive
from jaxcycles.runtime import small_work
from jaxcycles.runtime._keys import check_key
from jaxcycles.runtime._memory import check_memory

if TYPE_CHECKING:
    from jaxcycles.inference._bayes import Posterior

_REFITS, _RUNS = 499, 4000


@small_work
def forecast(
    fit: "Fit | Bootstrap | Posterior",
    years: int = 3,
    *,
    key: PRNGKeyArray,
    replicates: int = _RUNS,
    peak_above: float | None = None,
    origin: float | None = None,
    covariates: Mapping[str, Any] | None = None,
    variable: str | None = None,
    level: float = 0.95,
) -> Forecast:
    """Run a model on from its data, with the uncertainty of noise, parameters and the last state.

    Args:
        fit: a `Bootstrap` or a `Posterior`, whose draws supply each run's parameters; or a `Fit`.
            One of growth rates is given a residual bootstrap first, and any other has its
            parameters drawn as their standard errors say.
        years: how far ahead, in the panel's steps; for a flow at irregular times, in the usual
            intervals between censuses.
        key: the source of randomness.
        replicates: how many runs.
        peak_above: the regional density that makes a peak. The default is the model's own
            threshold, or else the mean of the regional series.
        origin: the time to start from, in the data's unit; by default the last with a record.
        covariates: each covariate's value for each step, or one value for all. One with a fitted
            effect that is not given is drawn from the fitted years, or for a posterior is at its
            mean.
        variable: which of several panels to forecast; by default the first.
        level: the coverage of the intervals.
    """
    years, replicates = check_count("years", years), check_count("replicates", replicates)
    level, rng = check_level(level), generator(check_key(key), stream=1)
    if peak_above is not None:
        positive.check(as_parameter(peak_above), "peak_above", "forecast")
    whole: Any = fit.fit if isinstance(fit, Bootstrap) else fit
    sampled = hasattr(fit, "_starts")
    problem: Problem = whole._problem if sampled else refittable(whole, "forecast")[1]
    survey, observed = problem.survey, problem.process.observed
    if (variable := variable or observed[0]) not in observed:
        raise unknown_name("variable", variable, observed, "among the panels")
    check_memory(
        f"A forecast of {replicates} runs",
        24 * replicates * years * len(survey.sites) * len(survey.slots),
        "Ask for fewer replicates or years.",
    )
    if origin is None:
        exact = problem.exact and not sampled
        origin = survey.regional(variable).last_valid_index() if exact else survey.last_year  # type: ignore[assignment]
    elif sampled:
        raise InputError("A posterior's states have seen all the data, so it takes no origin.")
    elif not survey.clock.yearly:
        origin = survey.step_at(origin)
    origin = check_count("origin", origin, minimum=survey.first_year)
    if origin > survey.last_year:
        raise InputError(
            f"A forecast from {origin} needs a density for {origin}, and there is none."
        )
    at = int(np.searchsorted(survey.times, origin + 1)) - 1
    ahead, times, reported = _times(problem, at, origin, years, variable)
    future, notes = _future(problem, times, covariates or {}, (replicates, years), not sampled, rng)
    if sampled:
        values, state, more = whole._starts(replicates, rng)
        threshold = whole.fixed.get(PEAK_ABOVE, getattr(problem.model, PEAK_ABOVE, None))
    else:
        drawn = _parameters(fit, replicates, key, rng)
        values, state, more = whole._engine.states_at(problem, whole._found, drawn, at, rng)
        threshold = whole.parameters.get(PEAK_ABOVE)
    efforts = survey.table.query("variable == @variable")["effort"]
    logs, zeros = over_runs(
        _run,
        problem.replace(process=problem.process.over(future.legs)),
        (seeds(rng, replicates), values, state, future.drawn),
        *future[1:],
        reported,
        observed.index(variable),
        np.log(efforts.median()),
        cells=problem.places * len(times),
    )
    sites = survey.sites if logs.shape[-1] > problem.places else survey.places
    if (unknown := np.isnan(logs).all(axis=(0, 1))).any() and not unknown.all():
        more.append(f"No densities to start from at: {', '.join(np.array(sites)[unknown])}.")
        logs, sites = logs[..., ~unknown], tuple(np.array(sites)[~unknown].tolist())
    if not problem.exact:
        more.append("These are runs of the true density, in the units of the index, without error.")
    with np.errstate(over="ignore"):
        draws = np.exp(logs)
    return Forecast(
        draws=draws,
        years=ahead,
        sites=sites if problem.process.order or len(sites) > 1 else (variable,),
        observed=survey.regional(variable),
        peak_above=peak_above or threshold,
        level=level,
        name=survey.panels[variable].name,
        notes=(*more, *notes),
        zero_probability=None
        if zeros is None
        else np.ma.masked_invalid(zeros).mean(axis=(0, 2)).filled(np.nan),
        _clock=survey.clock,
    )


def _parameters(fit: Any, runs: int, key: PRNGKeyArray, rng: Generator) -> np.ndarray:
    """A vector of values for each run."""
    if isinstance(fit, Fit) and not fit._on_rates:
        parameters = fit._problem.parameters
        moves = rng.multivariate_normal(
            np.zeros(len(parameters)), fit._pinned, runs, check_valid="ignore"
        )
        moved = parameters.from_free(parameters.to_free(fit._values) + moves)
        return np.where(np.diagonal(fit._pinned) > 0, moved, fit._values)
    refits = fit if isinstance(fit, Bootstrap) else bootstrap(fit, _REFITS, key=key)
    values = np.where(np.isnan(refits._values), refits.fit._values, refits._values)
    return values[np.arange(runs) % len(values)]


def _times(problem: Problem, at: int, origin: int, years: int, variable: str) -> tuple:
    """The years to come, the censuses from `at` on, and the leg that ends at each year's own."""
    survey = problem.survey
    now, ahead = survey.times[at], origin + 1 + np.arange(years)
    steps = np.arange(int(np.floor(now)), ahead[-1] + 1)
    if survey.in_own_unit and survey.clock.irregular:
        usual = np.quantile(np.diff(np.unique(survey.times // 1)), 0.5, method="lower")
        ahead = origin + int(usual) * (ahead - origin)
        steps = np.append(steps[0], ahead)
    times, wanted = (steps[:, None] + survey.slots).ravel(), ahead + survey.slot_of(variable)
    times = times[(times >= now) & (times <= wanted[-1])]
    return ahead, times, np.searchsorted(times, wanted) - 1


class _Future(NamedTuple):
    """The legs to come. A covariate that is NaN there is `drawn`, by run, in the `year` given."""

    drawn: np.ndarray
    legs: Leg
    year: np.ndarray


def _future(
    problem: Problem,
    times: np.ndarray,
    given: Mapping[str, Any],
    shape: tuple[int, int],
    draw: bool,
    rng: Generator,
) -> tuple[_Future, list[str]]:
    drivers, (runs, steps), notes = problem.drivers, shape, []
    legs = legs_between(problem.survey, times, drivers)
    driving = model_times(problem.survey, times)[2]
    year = np.unique(driving, return_inverse=True)[1].reshape(driving.shape)
    # What the data say of later years was not known at the origin.
    covariates = np.where(year[..., None, None] > 0, np.nan, legs.covariates)
    drawn = np.tile(problem.process.centres, (runs, year.max() + 1, 1))
    if draw and drivers.effects:
        past = np.ma.masked_invalid(drivers.values).mean(axis=1)
        past = past[~np.ma.getmaskarray(past).any(axis=1)].data
        drawn = past[rng.integers(len(past), size=drawn.shape[:2])]
    for name, values in given.items():
        if name not in drivers.offsets:
            raise unknown_name("covariate", name, drivers.offsets, "of this fit")
        values, column = np.asarray(values, float), drivers.names.index(name)
        if values.shape not in ((), (steps,)) or not np.isfinite(values).all():
            raise InputError(f"Give {name} one number, or one for each of the {steps} years.")
        drawn[:, -steps:, column] = values
        covariates[year > year.max() - steps, :, column] = np.nan
    lacking = np.flatnonzero(np.isnan(covariates).any(axis=(0, 1, 2)))
    names = [drivers.names[column] for column in lacking if drivers.names[column] not in given]
    if own := [name for name in names if name in problem.process.inputs]:
        raise InputError(
            f'{problem.process.name} needs "{own[0]}" in the years to come: give '
            f'covariates={{"{own[0]}": [...]}}, with a value for each of the {steps} years.'
        )
    if names:
        how = "drawn from the fitted years" if draw else "taken at their means"
        notes.append(f"Future values of {', '.join(names)} are {how}.")
    return _Future(drawn, legs._replace(covariates=covariates), year), notes


def _run(
    problem: Problem,
    seed: Array,
    values: Any,
    state: State,
    drawn: Array,
    legs: Leg,
    year: Array,
    reported: Array,
    column: int,
    log_effort: Any,
) -> tuple[Array, Array | None]:
    """One run's log index by (year, site), and the chance that a census there finds nothing."""
    values = values if isinstance(values, dict) else problem.parameters.named(values)
    filled = jnp.where(jnp.isnan(legs.covariates), drawn[year][:, :, None], legs.covariates)
    legs = legs._replace(covariates=filled)
    logs = run_on(problem, values, state, legs, key_of(seed))[1][reported]
    scales = problem.log_scales(values)
    logs = ((problem.at_each_site(logs) if len(scales) > 1 else logs) + scales)[..., column]
    if not problem.keeps_zeros(column):
        return logs, None
    zero = problem.observations_at(values)[column].log_prob(jnp.zeros_like(logs), logs + log_effort)
    return logs, jnp.exp(zero)
