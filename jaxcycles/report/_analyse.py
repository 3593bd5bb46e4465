"""`analyse`: the steps from a panel to a report, each of which may be impossible."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from jaxcycles._errors import InputError, check_count
from jaxcycles._keys import check_key
from jaxcycles.cycles import _evidence, describe, patterns
from jaxcycles.data import Panel
from jaxcycles.fitting import Bootstrap, bootstrap, compare, cross_validate, fit, forecast
from jaxcycles.fitting._prediction import with_shared_noise
from jaxcycles.fitting._projection import generator
from jaxcycles.fitting._rates import Covariates, check_panel, covariate_offsets
from jaxcycles.report import _choice, _verdicts
from jaxcycles.report._analysis import Analysis
from jaxcycles.report._provenance import python_call
from jaxcycles.report._report import Report

_FEWEST_REPLICATES = 39  # the ends of a 95% interval are then the extremes
_TESTS_STREAM = 2


def analyse(
    panel: Panel,
    *,
    key: PRNGKeyArray,
    census: str | None = None,
    models: _choice.Models | None = None,
    covariates: Covariates = None,
    peak_above: float | None = None,
    years: int = 3,
    replicates: int = 999,
    title: str | None = None,
    progress: bool = True,
) -> Report:
    """Say whether a population cycles, how its growth depends on density, and what comes next.

    The cycle is described and tested, and the maps that the data can support are compared. The
    best is bootstrapped, checked against the observed patterns, and run on. A step that the data
    do not allow is explained in the report, and the rest goes on.

    Args:
        panel: the data.
        key: the source of all randomness.
        census: the season that stands for the year; by default the last.
        models: the maps to compare, in a list or by label, in place of the usual ones.
        covariates: as in `fit`. They enter every model, and not the tests.
        peak_above: the regional density above which a year is a Peak; by default the mean. The
            model by phase then estimates its own.
        years: how far ahead to forecast.
        replicates: how many bootstrap refits, and how many simulated runs to check the model by.
        title: the heading of the page.
        progress: whether to show the steps on standard error.
    """
    check_panel(panel)
    settings = _Settings(
        key=check_key(key),
        census=census,
        models=None if models is None else _choice.labelled(models),
        covariates=covariate_offsets(covariates, panel),
        peak_above=peak_above,
        years=check_count("years", years),
        replicates=check_count("replicates", replicates, _FEWEST_REPLICATES),
    )
    analysis = Analysis(panel, describe(panel, census=census, peak_above=peak_above))
    style = "{desc}{n} of {total} steps done [{elapsed}]"
    with tqdm(total=5, disable=not progress, leave=False, bar_format=style) as bar:
        for done, doing in enumerate(_steps(analysis, settings)):
            bar.n = done
            bar.set_description(doing)
    heading = f"Population dynamics of {panel.name}" if title is None else str(title)
    return Report(analysis, heading, python_call(panel, **vars(settings)))


@dataclass(frozen=True)
class _Settings:
    key: PRNGKeyArray
    census: str | None
    models: _choice.Candidates | None
    covariates: dict[str, int]
    peak_above: float | None
    years: int
    replicates: int


@contextmanager
def _step(analysis: Analysis, name: str) -> Iterator[None]:
    """Record why the data do not allow a step, and go on."""
    try:
        yield
    except InputError as error:
        analysis.not_done[name] = str(error)


def _steps(analysis: Analysis, settings: _Settings) -> Iterator[str]:
    """Do the work, and name each part of it before it starts."""
    yield "Testing for a cycle"
    _test(analysis, generator(settings.key, _TESTS_STREAM))
    yield "Comparing models"
    with _step(analysis, "model"):
        series, candidates = _compare(analysis, settings)
        yield "Bootstrapping"
        assert analysis.chosen is not None
        analysis.bootstrap = refits = _refits(candidates[analysis.chosen], series, settings)
    if analysis.bootstrap is None:
        return
    analysis.derived, analysis.validation = refits.derived(), cross_validate(refits.fit)
    runnable = _runnable(refits)
    yield "Checking simulations"
    with _step(analysis, "check"):
        analysis.patterns = patterns(
            {"model": runnable.fit.model},
            series,
            key=settings.key,
            replicates=settings.replicates,
            max_trend=math.inf,
            progress=False,
        )
        analysis.check = analysis.patterns.check().loc["model"]
    yield "Forecasting"
    with _step(analysis, "forecast"):
        _forecast(analysis, runnable, candidates, settings)


def _test(analysis: Analysis, rng: np.random.Generator) -> None:
    description, panel = analysis.description, analysis.panel
    with _step(analysis, "cycle"):
        _check_varies(analysis)
        if analysis.years >= _evidence.FEWEST_YEARS:
            analysis.trend = _evidence.trend(description.log_density)
        analysis.cycle = _evidence.cycle_test(description.log_density, rng)
    with _step(analysis, "dependence"):
        _check_growth_rates(analysis)
        analysis.dependence = _evidence.dependence_test(description.log_density, rng)
    if analysis.cycle and analysis.sites_tried:
        by_site = describe(analysis.by_site.T)
        for site, logs in zip(panel.sites, by_site.log_density, strict=True):
            with suppress(InputError):  # the table of sites shows it as untested
                analysis.site_cycles[site] = _evidence.cycle_test(logs, rng)


def _check_varies(analysis: Analysis) -> None:
    density = analysis.description.density
    if analysis.years > 1 and math.isclose(np.nanmin(density), np.nanmax(density)):
        raise InputError(f"Every year has the same value, {np.nanmax(density):g}.")


def _check_growth_rates(analysis: Analysis) -> None:
    _check_varies(analysis)
    if 2 * analysis.zero_years > analysis.years:
        raise InputError(
            f"Nothing was found in {analysis.zero_years} of {analysis.years} years, so most growth "
            "rates are unknown."
        )


def _compare(analysis: Analysis, settings: _Settings) -> tuple[Panel, _choice.Candidates]:
    _check_growth_rates(analysis)
    series, notes = _choice.series_to_fit(analysis.panel, settings.census)
    candidates = settings.models
    if candidates is None:
        cyclic = _verdicts.cycle(analysis)[0] in ("clear", "weak")
        candidates, analysis.not_tried = _choice.usual(cyclic, settings.peak_above)
    candidates, lacking = _choice.supported(candidates, series, len(settings.covariates))
    analysis.not_tried = lacking | analysis.not_tried
    if not candidates:
        analysis.not_tried = {}
        raise InputError(f"There are too few data for any model. {next(iter(lacking.values()))}")
    analysis.notes += notes
    analysis.comparison = compare(candidates, series, covariates=settings.covariates)
    analysis.chosen = _choice.best(analysis.comparison)
    return series, candidates


def _refits(model: Any, series: Panel, settings: _Settings) -> Bootstrap:
    fitted = fit(model, series, covariates=settings.covariates)
    method = "years" if len(series.sites) > 1 else "residual"
    return bootstrap(fitted, settings.replicates, key=settings.key, method=method)


def _runnable(refits: Bootstrap) -> Bootstrap:
    """Refits whose runs are as synchronous as the sites are."""
    if refits.fit.residuals["year"].duplicated().any():
        return with_shared_noise(refits)
    return refits


def _forecast(
    analysis: Analysis, refits: Bootstrap, candidates: _choice.Candidates, settings: _Settings
) -> None:
    assert analysis.comparison is not None
    label, recent = analysis.chosen, analysis.description.density[-2:]
    direct = [name for name, model in candidates.items() if len(model.variables) == 1]
    # A model that looks two years back cannot start from just after a gap.
    if np.isnan(recent).any() and direct and label not in direct:
        label = _choice.best(analysis.comparison.loc[direct])
        refits = _runnable(_refits(candidates[label], refits.fit.panel, settings))
    analysis.forecast = forecast(
        refits, settings.years, key=settings.key, peak_above=float(analysis.description.peak_above)
    )
    analysis.forecaster = label
