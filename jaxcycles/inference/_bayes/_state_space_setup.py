"""From a panel to a state-space form: which latent log density each observation sees."""

import math

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles.engines._problem._problem import Problem
from jaxcycles.engines._problem._unknowns import season_names
from jaxcycles.inference._bayes._defaults import Scale, common_fields
from jaxcycles.inference._bayes._form import Layout, layout_of, place_axis, seen_with
from jaxcycles.inference._bayes._guide import Rough, summarise
from jaxcycles.inference._bayes._priors import Priors
from jaxcycles.inference._bayes._state_space import Plots, StateSpace


def state_space_form(problem: Problem, priors: Priors | None) -> tuple[StateSpace, Layout]:
    """The form of every abundance in the panel, in all its seasons, zeros included."""
    survey, panel, place = problem.survey, problem.survey.panel, problem.place
    census, sampled = panel.census_index(survey.census), ~np.isnan(panel.abundance)
    year, site, season = np.nonzero(sampled)
    log_effort = np.log(np.where(sampled, 1.0 if panel.effort is None else panel.effort, 1.0))
    shape = (len(panel.years), problem.places, len(panel.seasons))
    cell = np.ravel_multi_index((year, place[site], season), shape)

    def by(group: np.ndarray, size: int, offset: np.ndarray | float = 0.0) -> Rough:
        records = panel.abundance[sampled]
        return summarise(
            problem.observations[0], records, log_effort[sampled] + offset, group, size
        )

    rough, plots = by(cell, math.prod(shape)), None
    if problem.places < len(place):
        plots = Plots(np.eye(problem.places)[place], by(site, len(place), rough.value[cell]))
        rough = by(cell, len(rough.value), plots.centred(plots.rough.value)[site])
    rough, first = Rough(*(x.reshape(shape) for x in rough)), problem.first
    if not (first.linked & (rough.count[..., census] > 0)).any():
        raise InputError(
            f"No site has been censused after its first {problem.process.order} year(s), so the "
            "data say nothing about the map."
        )
    linked = np.empty(shape, bool)
    linked[..., :census] = (np.cumsum(first.begun, axis=0) > 1)[..., None]
    linked[..., census] = first.linked
    linked[..., census + 1 :] = first.begun[..., None]
    linked[-1, :, census + 1 :] = False
    seen = np.where(rough.count > 0, rough.value, np.nan)
    scale = Scale.of(seen[..., census], np.diff(seen[..., census], axis=0))
    form = StateSpace(
        **common_fields(problem, priors, scale),
        abundance=np.where(sampled, panel.abundance, 1.0),
        log_effort=log_effort,
        sampled=sampled,
        cell=np.flatnonzero(sampled),
        rough=rough,
        plots=plots,
        linked=linked,
        wide=np.asarray(1 + 2 * np.nanstd(seen)),
        seasons=season_names(panel.seasons),
        census=census,
    )
    observed = {
        "year": panel.years[year],
        "site": np.asarray(panel.sites)[site],
        "season": np.asarray(panel.seasons)[season],
        "time": survey.in_units(panel.years[year] + np.asarray(panel.season_times)[season]),
        "value": panel.abundance[sampled],
    }
    return form, layout_of(
        form,
        f"state-space with {seen_with(problem)}",
        quantity="abundance",
        observed=pd.DataFrame(observed),
        dims={"log_density": ["year", place_axis(problem), "season"], "plot_effect": ["site"]},
        coords={"season": panel.seasons},
    )
