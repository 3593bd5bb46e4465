"""A map fitted to growth rates, with the densities taken as exact."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcycles._errors import InputError
from jaxcycles.bayes._distributions import SharedYearNormal
from jaxcycles.bayes._map_parameters import (
    MapOptions,
    Scale,
    covariate_grid,
    describe_terms,
    map_fields,
)
from jaxcycles.bayes._map_problem import AbstractMapProblem
from jaxcycles.bayes._problem import Draw, Layout
from jaxcycles.data._panel import Panel
from jaxcycles.fitting._rates import collect_rates, describe_left_out
from jaxcycles.models._map import AbstractLaggedModel, is_noise_level


class GrowthRates(AbstractMapProblem):
    """ln(N'/N) = growth(N) + covariates' effects + year effect + noise, for each usable pair.

    Attributes:
        year, site, history, phase: where each growth rate starts.
        log_densities: the whole series, with NaN for a zero or a gap, which forecasts start from.
    """

    growth: Float[np.ndarray, " rates"]
    year: Int[np.ndarray, " rates"]
    site: Int[np.ndarray, " rates"]
    history: Float[np.ndarray, "rates order"]
    phase: Any
    log_densities: Float[np.ndarray, "years sites"]

    def __call__(self) -> None:
        numpyro.sample("growth", self._distribution(self.sample_priors()), obs=self.growth)

    def complete(self, draw: Draw, key: PRNGKeyArray) -> Draw:
        if not self.year_effects:
            return draw
        shared = self._distribution(self.fixed | draw)
        return draw | {"year_effect": shared.sample_year_effects(self.growth, key)}

    def log_likelihood(self, draw: Draw) -> Array:
        rates = self._distribution(self.fixed | draw)
        return (rates.conditional_log_prob if self.year_effects else rates.log_prob)(self.growth)

    def replicate(self, draw: Draw, key: PRNGKeyArray) -> Array:
        return self._distribution(self.fixed | draw).sample(key)

    def forecast(self, draw: Draw, key: PRNGKeyArray, years: int) -> Array:
        run = self.run(self.fixed | draw, self.log_densities, self.regional, key, years)
        return jnp.exp(run[-years:])

    def _distribution(self, values: Draw) -> Any:
        covariates = self.covariates[self.year, self.site]
        mean, sd = self.growth_moments(
            values, jnp.asarray(self.history), self.phase, self.site, covariates
        )
        if not self.year_effects:
            return numpyro.distributions.Normal(mean, sd)
        return SharedYearNormal(mean, sd, values["sigma_year"], self.year, len(self.regional))


def growth_problem(
    model: AbstractLaggedModel, panel: Panel, options: MapOptions
) -> tuple[GrowthRates, Layout]:
    """The problem of the growth rates that `fit` would use."""
    rates = collect_rates(model, panel, census=options.census, covariates=options.covariates)
    if len(rates) < 2:
        raise InputError(
            f"These data give {len(rates)} growth rates; left out: "
            f"{describe_left_out(rates.left_out)}. A state-space model (choose an observation "
            "model) can use zeros and years with gaps."
        )
    census = panel.census_index(options.census)
    density, regional = panel.density[:, :, census], panel.regional(options.census)
    lags = len(model.variables)
    padded = np.concatenate([np.zeros(lags - 1), regional])
    covariates = covariate_grid(panel, options) - rates.raw_covariates.mean(axis=0)
    scale = Scale.of(np.log(rates.history[:, 0]), rates.growth)
    problem = GrowthRates(
        **map_fields(model, options, scale, covariates, {}),
        regional=regional,
        growth=rates.growth,
        year=rates.year,
        site=rates.site,
        history=rates.history,
        phase=jax.vmap(model.phase)(padded[rates.year[:, None] + np.arange(lags)[::-1]]),
        log_densities=np.log(np.where(density > 0, density, np.nan)),
    )
    for _, name in problem.sources:
        if is_noise_level(name) and problem.fixed.get(name) == 0:
            raise InputError(f"With {name} fixed at 0, growth rates have no likelihood.")
    observed = rates.labels().assign(season=panel.seasons[census], value=rates.growth)
    notes = [f"Pairs left out: {describe_left_out(rates.left_out)}."] if len(rates.left_out) else []
    return problem, Layout(
        title=", ".join(describe_terms(model, options)) or "pooled",
        quantity="growth",
        observed=observed.assign(time=observed["year"] + panel.season_times[census]),
        columns=panel.sites,
        dims={"year_effect": ["year"]} | {f"{name}_site": ["site"] for name in options.by_site},
        coords={"year": panel.years, "site": panel.sites},
        notes=notes,
    )
