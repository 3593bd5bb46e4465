"""The report's forecast: an average over models, with a map where one was asked for."""

from contextlib import suppress

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxcycles._errors import InputError
from jaxcycles.inference import Bootstrap, Forecast, forecast
from jaxcycles.report import _check
from jaxcycles.report._analysis import Analysis, Outlook
from jaxcycles.report._evidence._forecast import RUNS
from jaxcycles.report._evidence._gather import at_sites, look_ahead


def outlook(
    analysis: Analysis,
    refits: Bootstrap | None,
    asked_for: bool,
    steps: int,
    key: PRNGKeyArray,
    rng: np.random.Generator,
) -> Outlook:
    """The best map makes half of the runs if it was `asked_for` and is sound, or all if need be."""
    with_map = bool(refits and asked_for and _is_sound(analysis))
    try:
        regional, futures, interim = look_ahead(analysis.evidence, steps, rng, not with_map)
    except InputError:
        if refits is None:
            raise
        ahead = forecast(refits, steps, key=key)
        return Outlook(_as_forecast(analysis, ahead.regional, ahead.notes, rng), {"map": 1.0})
    weights, trending, notes = futures.weights, futures.trending, _last_count(analysis)
    if refits and with_map and not interim:
        with suppress(InputError):  # a map with two lags cannot start from just after a gap
            ahead = forecast(refits, steps, key=key, replicates=RUNS // 2)
            regional[: RUNS // 2], notes, trending = ahead.regional, ahead.notes, trending / 2
            weights = {"map": 0.5} | {name: share / 2 for name, share in weights.items()}
    return Outlook(_as_forecast(analysis, regional, notes, rng), weights, trending, interim)


def _is_sound(analysis: Analysis) -> bool:
    assert analysis.bootstrap is not None
    flawed = _check.loose_share(analysis) or "cycle" in _check.misses(analysis)
    # A map has no trend, no change and no zero.
    evidence = analysis.evidence
    flawed = flawed or evidence.has_trend or bool(evidence.since_change) or analysis.zero_years
    return analysis.bootstrap.fit.status == "converged" and not flawed


def _last_count(analysis: Analysis) -> tuple[str, ...]:
    sites = len(analysis.panel.sites)
    if 2 * (missing := sites - analysis.sites_sampled[-1]) < sites:
        return ()
    last = analysis.label(len(analysis.by_site) - 1)
    return (f"In {last}, {missing} of {sites} sites have no record, so the start is less sure.",)


def _as_forecast(
    analysis: Analysis, regional: np.ndarray, notes: tuple[str, ...], rng: np.random.Generator
) -> Forecast:
    evidence, series = analysis.evidence, analysis.evidence.series
    steps = evidence.panel.years[evidence.rows]
    return Forecast(
        draws=at_sites(evidence, regional, rng),
        years=steps[-1] + 1 + np.arange(regional.shape[1]),
        sites=analysis.panel.sites,
        observed=pd.Series(series.density, steps),
        peak_above=analysis.peak_above or float(np.nanmean(series.density)),
        name=analysis.description.name,
        notes=notes,
        _clock=analysis.description.clock,
    )
