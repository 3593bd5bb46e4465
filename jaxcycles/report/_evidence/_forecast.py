"""Futures of the regional series, averaged over linear models by their evidence.

`forecast` runs one model on. Here each run has its own, drawn from the grids with its last state.
"""

from dataclasses import dataclass

import numpy as np

from jaxcycles.report._evidence._analogues import analogue
from jaxcycles.report._evidence._index import Index
from jaxcycles.report._evidence._likelihood import NEARLY_ONE, Estimate
from jaxcycles.report._evidence._monte_carlo import FEWEST_YEARS
from jaxcycles.report._evidence._surface import Nodes, Surface, nodes

RUNS = 4000
# The SD of the trend a step, in units of the noise, and the prior weight of each.
_TRENDS = {0.0: 0.5, 0.05: 0.25, 0.5: 0.25}


@dataclass(frozen=True)
class Futures:
    """Log densities as they would be counted, of shape (runs, steps).

    Attributes:
        weights: the share of the runs from "delayed", "direct" and "random walk" dynamics.
        trending, slope: the share that have a trend, and the mean trend a step.
    """

    logs: np.ndarray
    weights: dict[str, float]
    trending: float
    slope: float


def futures(surface: Surface, steps: int, rng: np.random.Generator) -> Futures:
    """Run on from the last row, with each run's model, parameters and state from the posterior."""
    series, even = surface.series, np.linspace(-1, 1, 81)[1::2]
    families = {
        "delayed": (surface.grid, 0.5 * surface.share),
        "direct": (nodes(series, even, 0.0), 0.35),
        "random walk": (nodes(series, NEARLY_ONE, 0.0), 0.15),
    }
    models = [
        (name, trend, grid, grid.filtered.estimate(trend), prior * weight * grid.prior)
        for name, (grid, prior) in families.items()
        for trend, weight in _TRENDS.items()
    ]
    best = max(estimate.log_likelihood.max() for *_, estimate, _ in models)
    evidence = [prior * np.exp(estimate.log_likelihood - best) for *_, estimate, prior in models]
    totals = np.array([each.sum() for each in evidence])
    counts = rng.multinomial(RUNS, totals / totals.sum())
    runs, weights, trending, slope = [], dict.fromkeys(families, 0.0), 0.0, 0.0
    for (name, trend, grid, estimate, _), odds, count in zip(models, evidence, counts, strict=True):
        if count:
            at = rng.choice(len(odds), count, p=odds / odds.sum())
            runs.append(_run_on(grid, estimate, at, steps, rng))
            weights[name] += float(count / RUNS)
            trending += float(bool(trend) * count / RUNS)
            slope += float(estimate.slope[at].sum() / RUNS)
    return Futures(
        np.nanmean(series.logs) + rng.permutation(np.vstack(runs)), weights, trending, slope
    )


def _run_on(
    grid: Nodes, estimate: Estimate, at: np.ndarray, steps: int, rng: np.random.Generator
) -> np.ndarray:
    filtered, freedom = grid.filtered, estimate.freedom
    scale = estimate.scale[at] * freedom / rng.chisquare(freedom, len(at))

    def noise(variance: np.ndarray) -> np.ndarray:
        return np.sqrt(scale * np.maximum(variance, 0)) * rng.standard_normal(len(at))

    slope = estimate.slope[at] + noise(1 / estimate.precision[at])
    with_data, with_itself, with_line = filtered.products[1][:, at]
    level = (with_data - slope * with_line) / with_itself + noise(1 / with_itself)
    now, before = (x[0, at] - level * x[1, at] - slope * x[2, at] for x in filtered.last[:2])
    var_now, cross, var_before = (x[at] for x in filtered.last[2:])
    doubt, follows = noise(var_now), cross / np.maximum(var_now, 1e-12)
    now, before = now + doubt, before + follows * doubt + noise(var_before - follows * cross)
    first, second, error = grid.first[at], grid.second[at], filtered.error[at]
    logs = np.empty((len(at), steps))
    for step in range(steps):
        now, before = first * now + second * before + noise(1 - error), now
        logs[:, step] = level + slope * (step + 1) + now + noise(error)
    return logs


def with_analogues(linear: Futures, logs: np.ndarray) -> np.ndarray:
    """The runs, moved half way to what followed like years, which needs no linear dynamics."""
    steps = np.arange(1, linear.logs.shape[1] + 1)
    level = logs - linear.slope * np.arange(1 - len(logs), 1)
    like = np.array([analogue(level, step) for step in steps]) + linear.slope * steps
    return linear.logs + np.nan_to_num(like - np.median(linear.logs, axis=0)) / 2


def given_interim(
    runs: np.ndarray, logs: np.ndarray, interim: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """The runs, once a count between the last census and the next is known; None if it is no help.

    Args:
        interim: for each row of `logs`, the log count that follows it, such as next spring's.
    """
    design = np.column_stack([np.ones(len(logs)), interim, logs])
    rows = np.flatnonzero(~np.isnan(design[:-1].sum(axis=1) + logs[1:]))
    if np.isnan(design[-1]).any() or len(rows) < FEWEST_YEARS:
        return None
    past, later = design[rows], logs[rows + 1]
    slopes, squares, rank, _ = np.linalg.lstsq(past, later)
    if rank < design.shape[1]:
        return None
    freedom = len(rows) - rank
    leverage = design[-1] @ np.linalg.solve(past.T @ past, design[-1])
    spread = np.sqrt(squares[0] / freedom * (1 + leverage))
    if spread > runs[:, 0].std():
        return None
    first = design[-1] @ slopes + spread * rng.standard_t(freedom, len(runs))
    centred = runs - runs.mean(axis=0)
    carried = centred.T @ centred[:, 0] / (centred[:, 0] @ centred[:, 0])
    return runs + np.outer(first - runs[:, 0], carried)


def as_counted(runs: np.ndarray, series: Index) -> np.ndarray:
    """Densities, with a zero wherever a run falls below what the survey can find."""
    density, seen = np.exp(np.minimum(runs, 700)), series.density[series.seen]
    whole = not (seen % 1).any()
    if (seen == 0).any():
        # A zero stood at half the least positive count, and so the line lies between the two.
        least = seen[seen > 0].min()
        return np.where(density < 0.75 * least, 0.0, np.rint(density) if whole else density)
    return np.rint(density) if whole else density
