"""From what a user passes to a checked `Problem`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optax

from jaxcycles._errors import InputError, check_count, unknown_name
from jaxcycles.data._panel import Panel
from jaxcycles.fitting._layout import PEAK_ABOVE, SIGMA_YEAR, Layout
from jaxcycles.fitting._problem import Problem
from jaxcycles.fitting._rates import Covariates, collect_rates, describe_left_out
from jaxcycles.models._base import AbstractModel, check_model
from jaxcycles.models._map import AbstractLaggedModel
from jaxcycles.models._parameters import as_parameter
from jaxcycles.models._phases import PhaseDependent
from jaxcycles.models._sites import MultiSite

Fixed = str | Sequence[str] | Mapping[str, float] | None
"""Values by name, or the names of parameters to hold at the model's own values."""


def local_map(model: AbstractModel) -> AbstractLaggedModel:
    """The map at one site; any other kind of model is refused."""
    check_model(model)
    local = model.local if isinstance(model, MultiSite) else model
    if not isinstance(local, AbstractLaggedModel):
        raise InputError(
            f"{type(model).__name__} has no `growth` method, so it cannot be fitted to growth "
            "rates. Use a map, such as Hassell() or a subclass of AbstractMap."
        )
    if batched := [name for name, value in model.parameters.items() if value.ndim]:
        raise InputError(f"Pass one model, not a batch: {batched[0]} is an array.")
    return local


def set_up(
    model: AbstractModel,
    panel: Panel,
    *,
    fixed: Fixed = None,
    census: str | None = None,
    until: str | None = None,
    covariates: Covariates = None,
    year_effects: bool = False,
    optimiser: optax.GradientTransformation | None = None,
    steps: int | None = None,
) -> Problem:
    """The problem for `fit`'s arguments. `check_enough_data` comes once its rates are final."""
    local = local_map(model)
    if optimiser is not None and not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(f"optimiser must be from Optax, such as optax.lbfgs(), not {optimiser!r}.")
    if steps is None:
        steps = 500 if optimiser is None else 5000
    rates = collect_rates(local, panel, census=census, until=until, covariates=covariates)
    year_effects = year_effects or isinstance(model, MultiSite)
    layout = Layout.of(local, rates.effect_names, year_effects)
    values = dict.fromkeys(layout.names, 0.0) | model.parameters
    held = _held(fixed, layout, values)
    if isinstance(local, PhaseDependent) and local.peak_above is not None:
        held = {PEAK_ABOVE: local.peak_above} | held
    for name, value in held.items():
        layout.ranges[layout.names.index(name)].check(as_parameter(value), name, "fixed")
        if np.ndim(value):
            raise InputError(f"fixed: {name} must be one number, not an array.")
        if name in layout.noise and value == 0:
            raise InputError(f"{name} cannot be held at 0: no data would be possible. Estimate it.")
    given = np.array([(values | held)[name] for name in layout.names], float)
    estimated = ~np.isin(layout.names, list(held))
    return Problem(layout, rates, given, estimated, optimiser, check_count("max_steps", steps))


def check_enough_data(problem: Problem) -> None:
    """Refuse data that cannot determine what is to be estimated."""
    layout, rates, n = problem.layout, problem.rates, len(problem.rates)
    estimated = dict(zip(layout.names, problem.estimated, strict=True))
    size = int((problem.estimated & ~layout.is_noise).sum())
    if n <= size:
        raise InputError(
            f"Too few pairs: the data give {n} growth rates, and estimating {size} parameters and "
            f"the noise takes at least {size + 1}. Left out: {describe_left_out(rates.left_out)}."
        )
    if isinstance(layout.template, PhaseDependent) and not estimated[PEAK_ABOVE]:
        counts = np.bincount(problem.groups(problem.given)[:n], minlength=len(layout.noise))
        threshold = problem.given[layout.names.index(PEAK_ABOVE)]
        regional = rates.regional[:, 0]
        for group, count, own in zip(
            layout.template.maps, counts, problem.curve_sizes, strict=True
        ):
            if count <= own:
                raise InputError(
                    f"Too few pairs in phase {group} with peaks above {threshold:g}: {count}, and "
                    f"its map takes at least {own + 1}. Regional density runs from "
                    f"{regional.min():.4g} to {regional.max():.4g}; choose a threshold between."
                )
    if estimated.get(SIGMA_YEAR):
        per_year = np.bincount(rates.year)
        if per_year.max() < 2 or np.count_nonzero(per_year) < 3:
            raise InputError(
                "Year effects need several sites in the same year, and at least 3 years: "
                "otherwise they cannot be told from the noise."
            )
    for name, effect, column in zip(
        rates.offsets, layout.effects, rates.raw_covariates.T, strict=True
    ):
        if estimated[effect] and math.isclose(column.min(), column.max()):
            raise InputError(f'The covariate "{name}" does not vary, so it can have no effect.')


def _held(fixed: Fixed, layout: Layout, values: Mapping[str, Any]) -> dict[str, Any]:
    names = [fixed] if isinstance(fixed, str) else list(fixed or ())
    for name in names:
        if name not in layout.names:
            owner = type(layout.template).__name__
            raise unknown_name("parameter", name, layout.names, f"of {owner}")
    if isinstance(fixed, Mapping):
        return dict(fixed)
    return {name: values[name] for name in names if name != PEAK_ABOVE}
