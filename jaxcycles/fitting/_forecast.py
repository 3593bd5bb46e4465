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
    origin = int(observed.last_valid_index()) if origin is None else origin
    history, notes = _last_densities(rates, observed, origin, layout.template.order)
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
    history, recent = np.tile(history, (replicates, 1, 1)), np.tile(recent, (replicates, 1, 1))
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
    rates: Rates, observed: pd.Series, origin: int, order: int
) -> tuple[np.ndarray, list[str]]:
    """Each site's densities up to `origin`, newest first, and what had to be filled in."""
    density = rates.panel.density[:, :, rates.panel.census_index(rates.census)]
    floor, columns, notes = density[density > 0].min() / 2, [], []
    check_count("origin", origin, minimum=int(observed.index[0]))
    for year in range(origin, origin - order, -1):
        if np.isnan(observed.get(year, np.nan)):
            raise InputError(
                f"A forecast from {origin} needs a density for {year}, and there is none. "
                "Choose another origin."
            )
        row = density[year - observed.index[0]]
        if missing := int(np.isnan(row).sum()):
            notes.append(
                f"In {year}, {missing} of {len(row)} sites have no record, and take the mean of the "
                "rest. An earlier origin may be better known."
            )
        if zeros := int((row == 0).sum()):
            notes.append(
                f"In {year}, {zeros} of {len(row)} sites have a zero, which is taken as {floor:.3g}:"
                " half the smallest density seen."
            )
        row = np.where(np.isnan(row), observed[year], row)
        columns.append(np.where(row == 0, floor, row))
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
