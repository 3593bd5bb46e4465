"""Which parameters a map's statistical model has, which are free, and their priors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.bayes._priors import Priors, default_prior, rounded, settle
from jaxcycles.data._panel import Panel
from jaxcycles.fitting._rates import _by_year_and_site
from jaxcycles.models._base import declarations
from jaxcycles.models._map import AbstractLaggedModel, is_noise_level
from jaxcycles.models._parameters import Range, non_negative, real
from jaxcycles.models._phases import PhaseDependent

_RESERVED = {"year_effect", "plot_effect", "log_density", "growth", "abundance"}
_RESERVED |= {"chain", "draw", "year", "site", "region", "season", "observation"}


@dataclass(frozen=True, kw_only=True)
class MapOptions:
    """The options of `infer` that say what a map's parameters are."""

    priors: Priors | None
    fixed: Mapping[str, float]
    year_effects: bool
    by_site: Sequence[str]
    shared: Sequence[str]
    census: str | None
    covariates: Mapping[str, int]


@dataclass(frozen=True)
class Scale:
    """The mean log density of the data, and the SD of their log growth rates."""

    log_density: float
    growth: float

    @classmethod
    def of(cls, log_densities: np.ndarray, growth: np.ndarray) -> "Scale":
        growth = growth[np.isfinite(growth)]
        spread = float(growth.std()) if len(growth) > 2 else 0.0
        return cls(float(np.nanmean(log_densities)), spread if spread > 1e-8 else 1.0)

    def noise_prior(self) -> tuple[Distribution, Range]:
        """The prior and range of an SD on the scale of growth rates."""
        return dist.HalfNormal(rounded(2 * self.growth)), non_negative


def map_fields(
    model: AbstractLaggedModel,
    options: MapOptions,
    scale: Scale,
    covariates: np.ndarray,
    extras: Mapping[str, tuple[Distribution, Range]],
) -> dict[str, Any]:
    """The fields of an `AbstractMapProblem`, but for `regional`.

    Args:
        covariates: centred, of shape (years, places, covariates), with NaN where missing.
        extras: the default prior and range of each parameter that is no part of growth.
    """
    sources = _sources(model, options.shared)
    own, starts = _own_parameters(model, sources, scale)
    added = {}
    effects = tuple(f"effect_{name}" for name in options.covariates)
    for column, name in enumerate(options.covariates):
        values = covariates[..., column]
        if np.isnan(values).all() or not np.nanstd(values) > 0:
            raise InputError(f'The covariate "{name}" does not vary, so it can explain nothing.')
        width = rounded(2.5 * scale.growth / np.nanstd(values))
        added[effects[column]] = dist.Normal(0.0, width), real
    places = covariates.shape[1]
    if places < 2 and (options.year_effects or options.by_site):
        asked = "Year effects need" if options.year_effects else "by_site needs"
        raise InputError(f"{asked} at least two sites (or regions) to tell apart; there is one.")
    if options.year_effects:
        added["sigma_year"] = scale.noise_prior()
    for name in options.by_site:
        if name not in own:
            raise unknown_name("parameter", name, own, "in by_site")
        added[f"sd_{name}"] = dist.HalfNormal(_site_spread(*own[name])), non_negative
    added |= extras
    per_site = {f"{name}_site" for name in options.by_site}
    if clash := own.keys() & {*added, *per_site, *_RESERVED}:
        raise InputError(f"Rename the model's parameter {clash.pop()}: infer uses that name.")
    starts |= {name: scale.growth / 2 for name in [*own, *added] if is_noise_level(name)}
    priors, fixed = settle(own | added, options.priors, options.fixed)
    return {
        "model": model,
        "priors": priors,
        "fixed": fixed,
        "starts": {name: np.asarray(x, float) for name, x in starts.items() if name in priors},
        "sources": tuple(sources.items()),
        "by_site": tuple(options.by_site),
        "effects": effects,
        "covariates": np.nan_to_num(covariates),
        "log_scale": np.asarray(scale.log_density),
    }


def covariate_grid(panel: Panel, options: MapOptions) -> np.ndarray:
    """Covariates as (years, sites, covariates), each in the first year of the growth it acts on."""
    years = len(panel.years)
    grid = np.full((years, len(panel.sites), len(options.covariates)), np.nan)
    for column, (name, offset) in enumerate(options.covariates.items()):
        source = np.arange(years) + offset
        inside = (source >= 0) & (source < years)
        grid[inside, :, column] = _by_year_and_site(panel, name, options.census)[source[inside]]
    return np.where(np.isfinite(grid), grid, np.nan)


def describe_terms(model: AbstractLaggedModel, options: MapOptions) -> list[str]:
    """The parts of the model that go beyond one pooled map, for its title."""
    terms = ["year effects"] if options.year_effects else []
    if isinstance(model, PhaseDependent):
        terms.append(f"Peaks above {model.peak_above:g}")
    if options.by_site:
        terms.append(f"{', '.join(options.by_site)} by site")
    return terms


def _sources(model: AbstractLaggedModel, shared: Sequence[str]) -> dict[str, str]:
    sources = {name: name for name in model.parameters}
    if shared and not isinstance(model, PhaseDependent):
        raise InputError("shared names parameters that phases have in common, so it needs phases.")
    for name in shared:
        assert isinstance(model, PhaseDependent)
        groups = {
            group: declarations(part)[name]
            for group, part in model.maps.items()
            if name in part.parameters
        }
        if len(groups) < 2:
            raise InputError(f'Cannot share "{name}": it is not a parameter of two or more phases.')
        if len({(each.range, each.units) for each in groups.values()}) > 1:
            raise InputError(f'Cannot share "{name}": its range or units differ between phases.')
        sources |= {f"{name}_{group}": name for group in groups}
    return sources


def _own_parameters(
    model: AbstractLaggedModel, sources: Mapping[str, str], scale: Scale
) -> tuple[dict[str, tuple[Distribution, Range]], dict[str, float]]:
    parts = {"": model}
    if isinstance(model, PhaseDependent):
        parts = {f"_{group}": part for group, part in model.maps.items()}
    own, starts = {}, {}
    for suffix, part in parts.items():
        declared = declarations(part)
        # In a map with no parameter that has units, an intercept takes up the scale of the data.
        has_units = any(each.units for each in declared.values())
        width = 5.0 if has_units else 5 + 2 * abs(scale.log_density)
        for name, declaration in declared.items():
            source, value = sources[name + suffix], float(part.parameters[name])
            prior = default_prior(declaration, value, scale.log_density, width)
            own[source] = (
                scale.noise_prior() if is_noise_level(name) else (prior, declaration.range)
            )
            power = {"density": 1, "1/density": -1, None: 0}[declaration.units]
            starts[source] = math.exp(power * scale.log_density) if power else value
    return own, starts


def _site_spread(prior: Distribution, allowed: Range) -> float:
    """A bounded parameter varies on a log or logit scale; any other in its own units."""
    return rounded(float(prior.scale) / 5) if allowed == real else 1.0  # type: ignore[attr-defined]
