"""`forecast`: the years after the data, with the uncertainty of both noise and parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxcycles._errors import InputError, check_count, unknown_name
from jaxcycles.fitting._bootstrap import Bootstrap, bootstrap
from jaxcycles.fitting._forecast_result import Forecast
from jaxcycles.fitting._layout import PEAK_ABOVE
from jaxcycles.fitting._projection import draw_growth, generator
from jaxcycles.fitting._rates import Rates
from jaxcycles.fitting._result import Fit, refittable
from jaxcycles.fitting._uncertainty import check_level, shared_variance
from jaxcycles.models._parameters import as_parameter, positive

_REFITS = 499


def forecast(
    fit: Fit | Bootstrap,
    years: int = 3,
    *,
    key: PRNGKeyArray,
    replicates: int = 4000,
    peak_above: float | None = None,
    origin: int | None = None,
    covariates: Mapping[str, Any] | None = None,
    level: float = 0.95,
) -> Forecast:
    """Run a fitted model on from the last densities observed.

    Args:
        fit: a `Bootstrap`, whose refits supply each run's parameters; or a `Fit`, which is given a
            residual bootstrap first.
        years: how far ahead.
        key: the source of randomness.
        replicates: how many runs.
        peak_above: the regional density that makes a peak. The default is the model's own
            threshold, or else the mean of the regional series.
        origin: the year to start from; by default the last with a record.
        covariates: each covariate's value for each step, or one value for all. One that is not
            given is drawn from the fitted years.
        level: the coverage of the intervals.
    """
    years, replicates = check_count("years", years), check_count("replicates", replicates)
    level, rng = check_level(level), generator(key, stream=1)
    if peak_above is not None:
        positive.check(as_parameter(peak_above), "peak_above", "forecast")
    if hasattr(fit, "_forecast"):
        if origin is not None or covariates:
            raise InputError("origin and covariates go with a map fitted to growth rates.")
        return fit._forecast(
            years, key=key, replicates=replicates, peak_above=peak_above, level=level
        )
    whole = fit.fit if isinstance(fit, Bootstrap) else fit
    problem = refittable(whole, "forecast")
    layout, rates, panel = problem.layout, problem.rates, problem.rates.panel
    if not rates.annual:
        raise InputError(f"Growth from {rates.span} alone cannot be run on. Fit whole years.")
    observed = pd.Series(panel.regional(rates.census), panel.years)
    origin = observed.last_valid_index() if origin is None else origin
    origin = check_count("origin", origin, minimum=int(panel.years[0]))
    history, notes = _last_densities(rates, origin, layout.template.order, replicates, rng)
    recent = observed.reindex([origin, origin - 1]).to_numpy()
    own_threshold = whole.parameters.get(PEAK_ABOVE)
    if own_threshold and np.isnan(recent[1]) and recent[0] <= own_threshold:
        raise InputError(f"The phase of {origin} is unknown without {origin - 1}. Set origin.")
    future = _future_covariates(rates, covariates or {}, (years, replicates), rng)
    if drawn := [name for name in rates.offsets if name not in (covariates or {})]:
        notes.append(f"Future values of {', '.join(drawn)} are drawn from the fitted years.")
    if shared_variance(problem, whole.residuals["residual"].to_numpy()) > 0.2:
        notes.append(
            "The model takes sites as independent and the residuals are not, so the regional "
            "intervals are too narrow. Fit with year effects."
        )

    refits = fit if isinstance(fit, Bootstrap) else bootstrap(whole, _REFITS, key=key)
    values = np.where(np.isnan(refits._values), whole._values, refits._values)
    values = values[np.arange(replicates) % len(values)]
    recent = np.tile(recent, (replicates, 1, 1))
    draws = np.empty((replicates, years, len(panel.sites)))
    for step in range(years):
        growth = draw_growth(layout, values, history, recent, future[step, :, None], rng)
        with np.errstate(over="ignore", invalid="ignore"):
            draws[:, step] = np.where(history[..., 0] == 0, 0.0, history[..., 0] * np.exp(growth))
            regional = draws[:, step].mean(axis=-1)[:, None]
        history = np.concatenate([draws[:, step, :, None], history[..., :-1]], axis=-1)
        recent = np.stack([regional, recent[..., 0]], axis=-1)
    return Forecast(
        draws=draws,
        years=origin + 1 + np.arange(years),
        sites=panel.sites,
        observed=observed,
        peak_above=peak_above or own_threshold,
        level=level,
        name=panel.name,
        notes=tuple(notes),
    )


def _last_densities(
    rates: Rates, origin: int, order: int, runs: int, rng: np.random.Generator
) -> tuple[np.ndarray, list[str]]:
    """Densities up to `origin`, of shape (runs, sites, order), and what had to be filled in."""
    panel, columns, notes = rates.panel, [], []
    density = panel.density[:, :, panel.census_index(rates.census)]
    floor, sites = density[density > 0].min() / 2, len(panel.sites)
    logs = pd.DataFrame(np.log(np.maximum(density, floor)), panel.years)
    spread = np.sqrt(np.nan_to_num(logs.var(axis=1).mean()))
    for year in range(origin, origin - order, -1):
        row = logs.reindex([year]).to_numpy()[0]
        missing = np.isnan(row)
        if missing.all():
            raise InputError(
                f"A forecast from {origin} needs a density for {year}, and there is none. "
                "Choose another origin."
            )
        filled = np.tile(row, (runs, 1))
        if missing.any():
            # The fewer the sites that were sampled, the less sure is their mean.
            centre = rng.normal(np.nanmean(row), spread / np.sqrt((~missing).sum()), (runs, 1))
            filled[:, missing] = rng.normal(centre, spread, (runs, missing.sum()))
            notes.append(
                f"In {year}, {missing.sum()} of {sites} sites have no record. They are drawn "
                "around the others, with the usual spread among sites."
            )
        if zeros := (density[year - panel.years[0]] == 0).sum():
            notes.append(
                f"In {year}, {zeros} of {sites} sites have a zero. It is taken as {floor:.3g}, "
                "half the smallest density seen."
            )
        columns.append(np.exp(filled))
    return np.stack(columns, axis=-1), notes


def _future_covariates(
    rates: Rates, given: Mapping[str, Any], shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Centred covariates of shape (years, runs, covariates)."""
    by_year = pd.DataFrame(rates.raw_covariates).groupby(rates.year).mean().to_numpy()
    future = by_year[rng.integers(len(by_year), size=shape)]
    for name, values in given.items():
        if name not in rates.offsets:
            raise unknown_name("covariate", name, rates.offsets, "of this fit")
        values = np.asarray(values, float)
        if values.shape not in ((), shape[:1]) or not np.isfinite(values).all():
            raise InputError(f"Give {name} one number, or one for each of the {shape[0]} years.")
        future[..., list(rates.offsets).index(name)] = values.reshape(-1, 1)
    return future - rates.raw_covariates.mean(axis=0)
