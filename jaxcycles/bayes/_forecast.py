"""A posterior's runs into the future, as a `Forecast`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcycles.bayes._problem import AbstractProblem, Layout
from jaxcycles.bayes._setup import Recipe
from jaxcycles.fitting._forecast_result import Forecast
from jaxcycles.fitting._uncertainty import check_level


def package(
    runs: np.ndarray,
    problem: AbstractProblem,
    layout: Layout,
    recipe: Recipe,
    level: float,
    peak_above: float | None,
) -> Forecast:
    """The forecast for densities of shape (draws, years, columns)."""
    columns = np.asarray(layout.columns)
    panels = recipe.panel if isinstance(recipe.panel, Mapping) else {columns[0]: recipe.panel}
    panel, last_year = panels[columns[0]], max(each.years[-1] for each in panels.values())
    unknown = np.isnan(runs).all(axis=(0, 1))
    notes = []
    if unknown.any():
        notes.append(f"No densities to start from at: {', '.join(columns[unknown])}.")
    if recipe.options.get("covariates"):
        notes.append("Covariates are taken at their means where the data have no value.")
    return Forecast(
        draws=runs[..., ~unknown],
        years=last_year + 1 + np.arange(runs.shape[1]),
        sites=tuple(map(str, columns[~unknown])),
        observed=pd.Series(panel.regional(recipe.options.get("census")), panel.years),
        peak_above=peak_above or getattr(problem.model, "peak_above", None),
        level=check_level(level),
        name=panel.name,
        notes=tuple(notes),
    )
