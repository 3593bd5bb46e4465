"""The likelihood of a hidden linear process counted with error, at many parameters at once.

This is the only Kalman recursion outside the engines, and the tests hold it to `Kalman`'s results.
That engine has one size of error for all years, where an index has more in a year with few sites;
and it steps a map, where a wave at irregular times needs an interval. On a grid of thousands it is
also some twenty times slower, as it factors a matrix at each step where two numbers do here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcycles.report._evidence._index import Index

NEARLY_ONE = 1 - 1e-6


class Moments(NamedTuple):
    """Two hidden values: their means, for the data, a constant and a line; their covariance."""

    now: Any
    other: Any
    var_now: Any
    cross: Any
    var_other: Any


Dynamics = tuple[Moments, Callable[[Moments, float], Moments]]
"""The first state, and how a state moves over an interval."""


def autoregression(lag_one: np.ndarray, second: np.ndarray, noise: np.ndarray) -> Dynamics:
    """An AR(2), by its two partial autocorrelations, which fill a square where it is stationary."""
    first = lag_one * (1 - second)
    variance = noise / ((1 - lag_one**2) * (1 - second**2))

    def move(x: Moments, _: float) -> Moments:
        cross = first * x.var_now + second * x.cross
        var_now = first * cross + second * (first * x.cross + second * x.var_other) + noise
        return Moments(first * x.now + second * x.other, x.now, var_now, cross, x.var_now)

    return Moments(0.0, 0.0, variance, lag_one * variance, variance), move


def damped_wave(frequency: np.ndarray, kept: np.ndarray, variance: np.ndarray) -> Dynamics:
    """A noisy oscillation in continuous time, of which a share is `kept` over each turn."""

    def move(x: Moments, interval: float) -> Moments:
        damping, angle = kept ** (frequency * interval), 2 * np.pi * frequency * interval
        c, s, noise = damping * np.cos(angle), damping * np.sin(angle), variance * (1 - damping**2)
        return Moments(
            c * x.now + s * x.other,
            c * x.other - s * x.now,
            c * c * x.var_now + 2 * c * s * x.cross + s * s * x.var_other + noise,
            c * s * (x.var_other - x.var_now) + (c * c - s * s) * x.cross,
            s * s * x.var_now - 2 * c * s * x.cross + c * c * x.var_other + noise,
        )

    return Moments(0.0, 0.0, variance, 0.0, variance), move


class Estimate(NamedTuple):
    """At each set of parameters: the restricted log-likelihood, and what was integrated out.

    Attributes:
        scale, freedom: the variance in whose units the others are, and its degrees of freedom.
        slope, precision: the trend a step, and the inverse of its variance.
    """

    log_likelihood: np.ndarray
    scale: np.ndarray
    freedom: int
    slope: np.ndarray
    precision: np.ndarray


@dataclass(frozen=True)
class Innovations:
    """What the Kalman filter leaves: weighted products of the data, a constant and a line."""

    series: Index
    error: np.ndarray
    products: np.ndarray
    log_determinant: np.ndarray
    last: Moments

    def estimate(self, trend_sd: float = np.inf) -> Estimate:
        """With a normal prior on the trend, in units of the noise: 0 for none, inf for any."""
        (yy, yc, yt), (_, cc, ct), (_, _, tt) = self.products
        yy, yt, tt = yy - yc**2 / cc, yt - yc * ct / cc, tt - ct**2 / cc
        free = np.isinf(trend_sd)
        precision = tt + (1 / trend_sd**2 if trend_sd else np.inf)
        spread = np.log(tt) if free else np.log1p(tt * trend_sd**2)
        squares, freedom = (
            np.maximum(yy - yt**2 / precision, 1e-300),
            len(self.series.seen) - 1 - free,
        )
        scale, excess = squares / freedom, 0.0
        if self.series.most_error:
            # Error beyond the sites' disagreement is unlikely; less is not, as theirs may be real.
            most, known = self.series.most_error
            pooled = (squares + known * most / np.maximum(self.error, 1e-12)) / (freedom + known)
            scale = np.where(self.error * scale > most, pooled, scale)
            ratio = np.maximum(self.error * scale / max(most, 1e-12), 1.0)
            excess = known * (np.log(ratio) + 1 / ratio - 1)
        deviance = freedom * np.log(scale) + squares / scale + self.log_determinant + excess
        log_likelihood = -(deviance + np.log(cc) + spread) / 2
        return Estimate(log_likelihood, scale, int(freedom), yt / precision, precision)


def kalman(series: Index, dynamics: Dynamics, error: np.ndarray) -> Innovations:
    """Filter the log densities, counted with this variance of `error`. The line is 0 at the end.

    A filter is linear in its data. So with a constant and a line filtered beside them, the level,
    the trend and the scale are integrated out afterwards, and the grid needs no axes for them.
    """
    logs, (x, move) = series.logs, dynamics
    times = np.arange(len(logs)) if series.times is None else series.times
    columns = np.column_stack([logs - np.nanmean(logs), np.ones(len(logs)), times - times[-1]])
    products, log_determinant = np.zeros((3, 3, len(error))), np.zeros(len(error))
    for at, values in enumerate(columns):
        if at:
            x = move(x, times[at] - times[at - 1])
        if np.isnan(logs[at]):
            continue
        own_error = error * series.error[at]
        variance = x.var_now + own_error
        surprise = values[:, None] - x.now
        weighted = surprise / variance
        products += weighted[:, None] * surprise
        log_determinant += np.log(variance)
        kept = own_error / variance
        x = Moments(
            x.now + x.var_now * weighted,
            x.other + x.cross * weighted,
            x.var_now * kept,
            x.cross * kept,
            x.var_other - x.cross**2 / variance,
        )
    return Innovations(series, error, products, log_determinant, x)
