"""Direct and delayed density dependence, told apart from counting error."""

from dataclasses import dataclass

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.report._evidence import _monte_carlo as monte_carlo
from jaxcycles.report._evidence._index import Index
from jaxcycles.report._evidence._monte_carlo import MOST_PERSISTENT, NO_VARIATION
from jaxcycles.report._evidence._surface import Surface

FEWEST_TRIPLES = 8


@dataclass(frozen=True)
class Effect:
    """A slope of growth on log density, with its 95% interval, and the one-sided p of none."""

    estimate: float
    se: float
    low: float
    high: float
    p: float


@dataclass(frozen=True)
class DependenceTest:
    """How growth depends on this year's log density and on last year's, beside a trend.

    Attributes:
        p_if_exact: that of the direct effect, were the counts free of error.
        p_overcompensation: against a direct slope of -1, or above.
        p_unregulated: against a population that has no level to return to.
    """

    direct: Effect
    delayed: Effect
    p_if_exact: float
    p_overcompensation: float
    p_unregulated: float


def dependence_test(surface: Surface, rng: np.random.Generator) -> DependenceTest:
    """Test by regression where error can only hide an effect, and else by the likelihood."""
    logs = surface.series.logs
    rows = triples(logs)
    slopes, _ = _regression(logs[None], rows)
    lag_one = monte_carlo.unbiased(monte_carlo.lag_one(monte_carlo.detrended(logs)), len(rows))

    def p(null: float, *process: float) -> list[float]:
        found, errors = _regression(monte_carlo.surrogates(logs, rng, *process), rows)
        return [monte_carlo.rank(t) for t in ((found - null) / errors).T]

    def effect(which: int, draws: np.ndarray, chance: float) -> Effect:
        low, high = (end - (which == 0) for end in surface.interval(which))
        return Effect(float(np.median(draws)), float(draws.std()), low, high, chance)

    # Near a random walk the likelihood's p is too small, so a simulated walk must be beaten too.
    walk = if_exact = p(0.0, 1.0)
    if surface.series.most_error:
        walk = np.maximum(walk, p(0.0, 1.0, 0.0, _largest_error(surface.series))).tolist()
    second = float(np.clip(slopes[0, 1], -MOST_PERSISTENT, MOST_PERSISTENT))
    return DependenceTest(
        direct=effect(0, surface.first - 1, max(walk[0], surface.p_not_direct())),
        delayed=effect(1, surface.second, p(0.0, lag_one)[1]),
        p_if_exact=if_exact[0],
        p_overcompensation=p(-1.0, 0.0, second)[0],
        p_unregulated=max(walk[2], surface.p_unregulated()),
    )


def _largest_error(series: Index) -> float:
    """The share of a random walk's noise that is error, if all the sites' disagreement is."""
    assert series.most_error is not None
    variance, freedom = series.most_error
    error = variance * (1 + np.sqrt(2 / freedom))
    process = max(np.nanvar(np.diff(series.logs)) - 2 * error, 0.0)
    return float(error / max(error + process, 1e-300))


def triples(logs: np.ndarray) -> np.ndarray:
    """The first rows of all runs of three consecutive counts, if there are enough."""
    monte_carlo.check(logs)
    rows = np.flatnonzero(~np.isnan(logs[2:] + logs[1:-1] + logs[:-2]))
    if len(rows) < FEWEST_TRIPLES:
        raise InputError(
            f"The test needs at least {FEWEST_TRIPLES} runs of three consecutive counts, and "
            f"the data have {len(rows)}."
        )
    return rows


def _regression(series: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' two slopes and their sum, and the standard errors, by least squares."""
    before, now, after = (monte_carlo.without_line(series[:, rows + k], rows) for k in range(3))
    design, growth = np.stack([now, before], axis=1), after - now
    gram = np.vecdot(design[:, None], design[:, :, None])
    if np.linalg.cond(gram[0]) > 1 / NO_VARIATION**1.5:
        raise InputError("Each density follows exactly from the one before.")
    inverse = np.linalg.inv(gram)
    products = np.vecdot(design, growth[:, None])
    estimates = np.vecdot(inverse, products[:, None])
    squares = np.vecdot(growth, growth) - np.vecdot(estimates, products)
    variance = np.maximum(squares / (len(rows) - 4), NO_VARIATION**2)[:, None]
    sums = np.array([[1, 0, 1], [0, 1, 1]])
    return estimates @ sums, np.sqrt(variance * ((inverse @ sums) * sums).sum(axis=1))
