"""The three ways in which the bootstrap makes new data sets."""

import numpy as np

from jaxcycles.fitting._layout import SIGMA_YEAR
from jaxcycles.fitting._objectives import Sample
from jaxcycles.fitting._problem import Problem
from jaxcycles.fitting._projection import draw_growth, year_shocks
from jaxcycles.fitting._result import Fit


def residual(problem: Problem, fit: Fit, count: int, rng: np.random.Generator) -> Sample:
    """Fitted values plus centred residuals, drawn within each group of phases.

    With year effects, those and the residuals about them are drawn apart. Each set is first
    scaled to its estimated SD, since predicted effects are shrunk.
    """
    sample, year, n = problem.sample, problem.rates.year, fit.n
    errors, groups = fit.residuals["residual"].to_numpy(), problem.groups(fit._values)
    sigmas = np.array([fit.parameters[name] for name in problem.layout.noise])
    growth = np.tile(_padded(fit.residuals["fitted"].to_numpy(), sample), (count, 1))
    sigma_year = fit.parameters.get(SIGMA_YEAR)
    if sigma_year:
        precision = sigmas[groups[:n]] ** -2.0
        weights = np.bincount(year, precision) + sigma_year**-2.0
        effects = np.bincount(year, errors * precision) / weights
        errors = errors - effects[year]
        pool = _scaled(effects[np.unique(year)], sigma_year)
        growth += rng.choice(pool, (count, len(effects)))[:, sample.year]
    for group, sigma in enumerate(sigmas):
        pool, slots = errors[groups[:n] == group], groups == group
        pool = _scaled(pool, sigma) if sigma_year else pool - pool.mean()
        growth += slots * rng.choice(pool, growth.shape)
    return sample._replace(growth=growth)


def years(problem: Problem, fit: Fit, count: int, rng: np.random.Generator) -> Sample:
    """Whole years drawn with replacement, each with all of its sites."""
    sample = problem.sample
    distinct, which = np.unique(sample.year, return_inverse=True)
    times_drawn = rng.multinomial(len(distinct), np.full(len(distinct), 1 / len(distinct)), count)
    return sample._replace(weight=sample.weight * times_drawn[:, which])


def parametric(problem: Problem, fit: Fit, count: int, rng: np.random.Generator) -> Sample:
    """Series simulated from the fit, with the data's own gaps.

    Each unbroken stretch starts from its observed densities, and phases follow the simulated ones.
    Seasonal rates do not chain into a series, so they keep the observed densities.
    """
    layout, rates, sample = problem.layout, problem.rates, problem.sample
    values = np.tile(fit._values, (count, 1))
    if not rates.annual:
        sd = np.array([fit.parameters[name] for name in layout.noise])[problem.groups(fit._values)]
        noise = sd * rng.standard_normal((count, len(sd)))
        noise += year_shocks(layout, values, len(rates.panel.years), rng)[:, sample.year]
        return sample._replace(growth=_padded(fit.residuals["fitted"].to_numpy(), sample) + noise)

    observed = rates.panel.density[:, :, rates.panel.census_index(rates.census)]
    density = np.tile(observed.astype(float), (count, 1, 1))
    mean_density = np.tile(np.append(0.0, rates.panel.regional(rates.census)), (count, 1))
    growth, history, regional = (
        np.repeat(each[None], count, axis=0)
        for each in (sample.growth, sample.history, np.ones((len(sample.year), 2)))
    )
    lags, sites = np.arange(layout.template.order), len(rates.panel.sites)
    centred = rates.covariates
    for year in np.unique(rates.year):
        rows = np.flatnonzero(rates.year == year)
        site = rates.site[rows]
        # Every site is computed in every year, so that one compilation serves all years.
        state = density[:, year - lags].transpose(0, 2, 1)
        covariates = np.zeros((sites, centred.shape[1]))
        covariates[site] = centred[rows]
        recent = mean_density[:, None, [year + 1, year]]
        drawn = draw_growth(layout, values, state, recent, covariates, rng)[:, site]
        growth[:, rows], history[:, rows], regional[:, rows] = drawn, state[:, site], recent
        with np.errstate(over="ignore", invalid="ignore"):
            density[:, year + 1, site] = state[:, site, 0] * np.exp(drawn)
            mean_density[:, year + 2] = density[:, year + 1, ~np.isnan(observed[year + 1])].mean(1)
    phased = sample.regional is not None
    return sample._replace(growth=growth, history=history, regional=regional if phased else None)


METHODS = {"residual": residual, "years": years, "parametric": parametric}


def _padded(values: np.ndarray, sample: Sample) -> np.ndarray:
    return np.pad(values, (0, len(sample.year) - len(values)))


def _scaled(pool: np.ndarray, sd: float) -> np.ndarray:
    return (pool - pool.mean()) * sd / (pool.std() or 1.0)
