"""From a panel to a state-space problem: which latent log density each observation sees."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles.bayes._guide import Rough, summarise
from jaxcycles.bayes._map_parameters import (
    MapOptions,
    Scale,
    covariate_grid,
    describe_terms,
    map_fields,
)
from jaxcycles.bayes._observation import KINDS, observe
from jaxcycles.bayes._problem import Layout
from jaxcycles.bayes._state_space import Plots, StateSpace
from jaxcycles.data._panel import Panel
from jaxcycles.models._map import AbstractLaggedModel
from jaxcycles.models._parameters import non_negative, real

Regions = Mapping[str, str] | str | None


def state_space_problem(
    model: AbstractLaggedModel,
    panel: Panel,
    options: MapOptions,
    *,
    observation: str,
    regions: Regions,
    detection_limit: float | None,
) -> tuple[StateSpace, Layout]:
    """The problem of every abundance in the panel, zeros included."""
    census = panel.census_index(options.census)
    sampled = ~np.isnan(panel.abundance)
    year, site, season = np.nonzero(sampled)
    effort = None if panel.effort is None else panel.effort[sampled]
    observations = observe(observation, panel.abundance[sampled], effort, detection_limit)
    labels = _regions(panel, regions)
    place, places = pd.factorize(np.asarray(labels or panel.sites))
    membership = np.eye(len(places))[place]
    shape = (len(panel.years), len(places), len(panel.seasons))
    cell = np.ravel_multi_index((year, place[site], season), shape)

    rough, plots = summarise(observations, cell, int(np.prod(shape))), None
    if len(places) < len(panel.sites):
        plots = Plots(membership, summarise(observations, site, len(place), rough.value[cell]))
        rough = summarise(
            observations, cell, len(rough.value), plots.centred(plots.rough.value)[site]
        )
    rough = Rough(*(x.reshape(shape) for x in rough))
    begun, linked = _links(rough.count > 0, census, model.order)
    if not (linked & (rough.count > 0))[..., census].any():
        raise InputError(
            f"No site has been censused after its first {model.order} year(s), so the data say "
            "nothing about the map."
        )

    seen = np.where(rough.count > 0, rough.value, np.nan)
    scale = Scale.of(seen[..., census], np.diff(seen[..., census], axis=0))
    names = tuple(re.sub(r"\W", "_", name) for name in panel.seasons)
    extras: dict[str, Any] = dict(observations.default_priors())
    if plots:
        extras["sigma_plot"] = dist.HalfNormal(2.0), non_negative
    for name in names[:census] + names[census + 1 :]:
        extras[f"offset_{name}"] = dist.Normal(0.0, 5.0), real
        extras[f"share_{name}"] = dist.Normal(0.5, 1.0), real
        extras[f"sigma_{name}"] = scale.noise_prior()
    covariates, notes = _covariates(panel, options, membership, linked[..., census])
    problem = StateSpace(
        **map_fields(model, options, scale, covariates, extras),
        regional=panel.regional(options.census),
        observations=observations.spread(sampled),
        sampled=sampled,
        cell=np.flatnonzero(sampled),
        rough=rough,
        plots=plots,
        begun=begun,
        linked=linked,
        wide=np.asarray(1 + 2 * np.nanstd(seen)),
        seasons=names,
        census=census,
    )
    observed = {
        "year": panel.years[year],
        "site": np.asarray(panel.sites)[site],
        "season": np.asarray(panel.seasons)[season],
        "time": panel.years[year] + np.asarray(panel.season_times)[season],
        "value": observations.abundance,
    }
    axis = "region" if labels else "site"
    dims = {
        "log_density": ["year", axis, "season"],
        "year_effect": ["year"],
        "plot_effect": ["site"],
    }
    terms = [f"state-space with {KINDS[observation]}", *describe_terms(model, options)]
    return problem, Layout(
        title=", ".join(terms),
        quantity="abundance",
        observed=pd.DataFrame(observed),
        columns=list(places),
        dims=dims | {f"{name}_site": [axis] for name in options.by_site},
        coords={"year": panel.years, "season": panel.seasons, "site": panel.sites, axis: places},
        notes=observations.notes() + notes,
    )


def _regions(panel: Panel, regions: Regions) -> list[str] | None:
    """Each site's region, or None if each has a density of its own."""
    if regions is None:
        return list(panel.regions) if panel.regions else None
    if isinstance(regions, str):
        return [regions] * len(panel.sites)
    if missing := [site for site in panel.sites if site not in regions]:
        raise InputError(f"regions gives no region for these sites: {', '.join(missing)}.")
    return [regions[site] for site in panel.sites]


def _links(seen: np.ndarray, census: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Which places have had their first census, and which log densities follow from others."""
    begun = np.maximum.accumulate(seen[..., census])
    years_known = np.cumsum(begun, axis=0)
    linked = np.empty_like(seen)
    linked[..., :census] = (years_known > 1)[..., None]
    linked[..., census] = years_known > order
    linked[..., census + 1 :] = begun[..., None]
    linked[-1, :, census + 1 :] = False
    return begun, linked


def _covariates(
    panel: Panel, options: MapOptions, membership: np.ndarray, linked: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Each place's mean covariates, centred, and a note on each that is missing where needed."""
    grid = covariate_grid(panel, options).transpose(0, 2, 1)
    with np.errstate(invalid="ignore"):
        means = (np.nan_to_num(grid) @ membership / (~np.isnan(grid) @ membership)).transpose(
            0, 2, 1
        )
    used = np.ma.masked_invalid(means[:-1][linked[1:]])
    notes = [
        f"The covariate {name} is taken at its mean where it is missing ({missing} times)."
        for name, missing in zip(options.covariates, np.ma.count_masked(used, axis=0), strict=True)
        if missing
    ]
    return means - used.mean(axis=0).filled(np.nan), notes
