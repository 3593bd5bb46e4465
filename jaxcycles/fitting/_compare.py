"""`compare`: several models, judged on the same growth rates."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles.data._panel import Panel
from jaxcycles.fitting._cross_validation import cross_validate
from jaxcycles.fitting._fit import fit_problem
from jaxcycles.fitting._layout import SIGMA_YEAR
from jaxcycles.fitting._problem import Problem
from jaxcycles.fitting._rates import Covariates, Rates, check_panel
from jaxcycles.fitting._result import Fit, refittable
from jaxcycles.fitting._setup import set_up
from jaxcycles.models._base import AbstractModel
from jaxcycles.models._catalogue import model_name

Candidate = AbstractModel | Fit

_COLUMNS = ("n", "parameters", "rss", "r2", "log_likelihood", "aic", "delta_aic", "r2_pred")
_THREADS = 4


def compare(
    models: Sequence[Candidate] | Mapping[str, Candidate],
    panel: Panel,
    *,
    census: str | None = None,
    until: str | None = None,
    covariates: Covariates = None,
    year_effects: bool = False,
) -> pd.DataFrame:
    """Fit and cross-validate maps on the pairs that all of them can use.

    Args:
        models: a list, or a mapping from labels. An entry may be a `Fit`, which is repeated with
            its own fixed parameters, covariates and year effects.
        panel: the data.
        census, until, covariates, year_effects: as in `fit`, for the entries that are models.

    Returns:
        A row for each model, in the order given: `n`, `parameters` (estimated, noise levels
        apart), `rss`, `r2`, `log_likelihood`, `aic`, `delta_aic`, `r2_pred` and `status`. A model
        that could not be fitted keeps its row, and its status says why. `attrs["note"]` says which
        pairs were used, and `attrs["pairs"]` lists them as (year, site).
    """
    check_panel(panel)
    if isinstance(models, str) or not isinstance(models, Sequence | Mapping) or not models:
        raise InputError("compare takes a list of models, such as [Ricker(), Hassell()].")
    options: dict[str, Any] = {"census": census, "until": until, "covariates": covariates}
    problems = [
        _problem_of(each, panel)
        if isinstance(each, Fit)
        else set_up(each, panel, year_effects=year_effects, **options)
        for each in (models.values() if isinstance(models, Mapping) else models)
    ]
    labels = list(models) if isinstance(models, Mapping) else _labels(problems)
    if len(spans := {problem.rates.span for problem in problems}) > 1:
        raise InputError(f"These fits are to different growth rates: {'; '.join(sorted(spans))}.")
    common = functools.reduce(np.intersect1d, [problem.rates.cells for problem in problems])
    shared = [_restricted(problem, common) for problem in problems]
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def row(problem: Problem) -> dict[str, Any]:
        with jax.enable_x64(x64), jax.default_device(device):  # settings belong to a thread
            return _row(problem)

    # Nearly all the time goes on compiling, which releases the interpreter's lock.
    with ThreadPoolExecutor(_THREADS) as pool:
        rows = list(pool.map(row, shared))
    if all("rss" not in each for each in rows):
        raise InputError(f"No model could be fitted. {rows[0]['status'].removeprefix('failed: ')}")
    table = pd.DataFrame(rows, pd.Index(labels, name="model"), [*_COLUMNS, "status"])
    table["delta_aic"] = table["aic"] - table["aic"].min()
    table.attrs["note"] = _note(shared[0].rates, max(len(problem.rates) for problem in problems))
    table.attrs["pairs"] = tuple(shared[0].rates.labels().itertuples(index=False, name=None))
    return table


def _problem_of(fit: Fit, panel: Panel) -> Problem:
    problem = refittable(fit, "compare")
    same_years = np.array_equal(fit.panel.years, panel.years)
    if not (same_years and np.array_equal(fit.panel.density, panel.density, equal_nan=True)):
        raise InputError(f"The fit of {model_name(fit.model)} is to other data than this panel.")
    return dataclasses.replace(problem, given=fit._values, thresholds={})


def _restricted(problem: Problem, cells: np.ndarray) -> Problem:
    unshared = ~np.isin(problem.rates.cells, cells)
    return dataclasses.replace(problem, rates=problem.rates.without(unshared, "not common to all"))


def _row(problem: Problem) -> dict[str, Any]:
    row = {
        "n": len(problem.rates),
        "parameters": int((problem.estimated & ~problem.layout.is_noise).sum()),
    }
    try:
        fit = fit_problem(problem)
        r2_pred = cross_validate(fit).r2_pred
    except InputError as error:
        return row | {"status": f"failed: {error}"}
    figures = {
        name: getattr(fit, name) for name in ("rss", "r2", "log_likelihood", "aic", "status")
    }
    return row | figures | {"r2_pred": r2_pred}


def _labels(problems: Sequence[Problem]) -> list[str]:
    labels, seen = [], Counter[str]()
    for problem in problems:
        layout = problem.layout
        extras = [*problem.rates.offsets, *["year effects"] * (SIGMA_YEAR in layout.names)]
        label = " + ".join([model_name(layout.template), *extras])
        seen[label] += 1
        labels.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return labels


def _note(rates: Rates, most: int) -> str:
    years, sites = rates.panel.years[rates.year], len(np.unique(rates.site))
    span = f" ({rates.span})" if rates.span else ""
    note = (
        f"All models use the same {len(rates)} pairs{span}, which start in {years.min()} to "
        f"{years.max()} at {sites} site{'s' * (sites != 1)}."
    )
    if most > len(rates):
        note += f" Another {most - len(rates)} lack what some model needs, such as an earlier year."
    return note
