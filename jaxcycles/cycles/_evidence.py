"""Monte Carlo tests of one series of log densities: for a cycle, and for density dependence.

The usual tables do not hold for short, autocorrelated series with gaps. So each statistic is
ranked among those of simulated series that have the data's length and gaps, and lack the feature.
Both tests allow for a straight-line trend.
"""

from dataclasses import dataclass

import jax
import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.cycles._series import periodogram

FEWEST_YEARS = 10
_FEWEST_TRIPLES = 8
_SURROGATES = 1999
_MOST_PERSISTENT = 0.98
_NO_VARIATION = 1e-7


@dataclass(frozen=True)
class CycleTest:
    """The spectral peak that stands highest above red noise.

    Attributes:
        period: in years, from 2 up to half the length of the series.
        shortest, longest: the periods at which the peak has fallen to half its height.
        p: the share of red-noise series that have a peak as high, at any period.
        periods, power: the periodogram of the series less its trend.
        threshold: the height that one red-noise series in 20 passes somewhere.
    """

    period: float
    shortest: float
    longest: float
    p: float
    periods: np.ndarray
    power: np.ndarray
    threshold: np.ndarray


@dataclass(frozen=True)
class Effect:
    """A coefficient, and the one-sided chance of so negative a t statistic without the effect."""

    estimate: float
    se: float
    p: float


@dataclass(frozen=True)
class DependenceTest:
    """The regression of growth on this year's log density, last year's, and time.

    Attributes:
        direct: the effect of this year's density, tested against a random walk.
        delayed: that of last year's, tested against direct dependence alone.
        period: that of the oscillation which the two coefficients give; NaN if they give none.
    """

    direct: Effect
    delayed: Effect
    period: float


def trend(logs: np.ndarray) -> tuple[float, float]:
    """The yearly change in log density along a straight line, and its share of the variance."""
    seen = ~np.isnan(logs)
    slope = np.polyfit(np.flatnonzero(seen), logs[seen], 1)[0]
    return float(slope), float(1 - np.nanvar(_detrended(logs)) / np.nanvar(logs))


def cycle_test(logs: np.ndarray, rng: np.random.Generator) -> CycleTest:
    """Test the periodogram against a first-order autoregression that does not oscillate."""
    _check(logs)
    years = np.count_nonzero(~np.isnan(logs))
    persistence = _unbiased(_lag_one(_detrended(logs)), int(years))
    series = _detrended(np.vstack([logs, _surrogates(logs, max(persistence, 0.0), rng)]))
    frequency, power = map(np.asarray, jax.jit(periodogram)(series))
    tested = (frequency * len(logs) >= 2 - 1e-9) & (frequency * _spacing(logs) <= 0.5)
    frequency, power = frequency[tested], power[:, tested]

    own = np.maximum(_lag_one(series), 0.0)[:, None]
    background = 1 / (1 + own**2 - 2 * own * np.cos(2 * np.pi * frequency))
    background *= (power / background).mean(axis=1, keepdims=True)
    heights = (power / background).max(axis=1)
    top = _summit(power[0], int((power[0] / background[0]).argmax()))
    low = np.flatnonzero(power[0] < power[0, top] / 2)
    first, last = low[low < top].max(initial=0), low[low > top].min(initial=len(frequency) - 1)
    return CycleTest(
        period=float(1 / frequency[top]),
        shortest=float(1 / frequency[last]),
        longest=float(1 / frequency[first]),
        p=_rank(-heights),
        periods=1 / frequency,
        power=power[0],
        threshold=background[0] * np.quantile(heights[1:], 0.95),
    )


def dependence_test(logs: np.ndarray, rng: np.random.Generator) -> DependenceTest:
    """Test for direct and for delayed density dependence."""
    _check(logs)
    rows = np.flatnonzero(~np.isnan(logs[2:] + logs[1:-1] + logs[:-2]))
    if len(rows) < _FEWEST_TRIPLES:
        raise InputError(
            f"The test needs at least {_FEWEST_TRIPLES} runs of three consecutive years, and "
            f"the data have {len(rows)}."
        )
    lag_one = _unbiased(_lag_one(_detrended(logs)), len(rows))
    effects = []
    for column, persistence in enumerate([1.0, lag_one]):
        series = np.vstack([logs, _surrogates(logs, persistence, rng)])
        estimates, errors = (each[:, column] for each in _regression(series, rows))
        effects.append(Effect(float(estimates[0]), float(errors[0]), _rank(estimates / errors)))
    direct, delayed = effects
    angle = np.abs(np.angle(np.roots([1.0, -1 - direct.estimate, -delayed.estimate]))).max()
    return DependenceTest(direct, delayed, 2 * np.pi / angle if 0 < angle < np.pi else np.nan)


def _check(logs: np.ndarray) -> None:
    if (years := np.count_nonzero(~np.isnan(logs))) < FEWEST_YEARS:
        raise InputError(
            f"The test needs at least {FEWEST_YEARS} years, and the data have {years}."
        )
    if np.nanstd(_detrended(logs)) < _NO_VARIATION:
        raise InputError("The series does not fluctuate about its trend.")


def _spacing(logs: np.ndarray) -> int:
    """Counts made every other year cannot show a period under four years, and so on."""
    return int(np.gcd.reduce(np.diff(np.flatnonzero(~np.isnan(logs)))))


def _without_line(values: np.ndarray, time: np.ndarray) -> np.ndarray:
    basis = np.linalg.qr(np.column_stack([np.ones(len(time)), time]))[0]
    return values - values @ basis @ basis.T


def _detrended(series: np.ndarray) -> np.ndarray:
    """Series that share their gaps, each less its own straight line."""
    seen = np.flatnonzero(~np.isnan(np.atleast_2d(series)[0]))
    residuals = np.full(series.shape, np.nan)
    residuals[..., seen] = _without_line(series[..., seen], seen)
    return residuals


def _lag_one(residuals: np.ndarray) -> np.ndarray:
    """The correlation of consecutive years; across the shortest step, if no two are."""
    step = _spacing(np.atleast_2d(residuals)[0])
    products = residuals[..., step:] * residuals[..., :-step]
    covariance = np.nansum(products, axis=-1) / (np.isfinite(products).sum(axis=-1) + 1)
    correlation = covariance / np.nanmean(residuals**2, axis=-1)
    yearly = np.sign(correlation) * np.abs(correlation) ** (1 / step)
    return np.clip(yearly, -_MOST_PERSISTENT, _MOST_PERSISTENT)


def _unbiased(lag_one: np.ndarray, years: int) -> float:
    """Undo, to first order, the downward bias of a correlation about a fitted line."""
    return float(np.clip((years * lag_one + 2) / (years - 5), -_MOST_PERSISTENT, _MOST_PERSISTENT))


def _surrogates(logs: np.ndarray, persistence: float, rng: np.random.Generator) -> np.ndarray:
    """First-order autoregressions with the gaps of `logs`; random walks, at a persistence of 1."""
    series = rng.standard_normal((len(logs), _SURROGATES))
    if abs(persistence) < 1:
        series[0] /= np.sqrt(1 - persistence**2)
    for year in range(1, len(logs)):
        series[year] += persistence * series[year - 1]
    return np.where(np.isnan(logs), np.nan, series.T)


def _regression(series: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' two coefficients and their standard errors, by least squares."""
    before, now, after = (_without_line(series[:, rows + lag], rows) for lag in range(3))
    design, growth = np.stack([now, before], axis=-1), (after - now)[..., None]
    gram = design.mT @ design
    if np.linalg.cond(gram[0]) > 1 / _NO_VARIATION**1.5:
        raise InputError("This year's density follows exactly from last year's.")
    inverse = np.linalg.inv(gram)
    estimates = inverse @ design.mT @ growth
    variance = ((growth - design @ estimates) ** 2).sum(axis=1) / (len(rows) - 4)
    variance = np.maximum(variance, _NO_VARIATION**2)
    return estimates[..., 0], np.sqrt(variance * np.diagonal(inverse, axis1=1, axis2=2))


def _summit(power: np.ndarray, at: int) -> int:
    """The top of the peak on whose side `at` lies."""
    while True:
        first = max(at - 1, 0)
        higher = first + int(power[first : at + 2].argmax())
        if higher == at:
            return at
        at = higher


def _rank(statistics: np.ndarray) -> float:
    """The share of all the statistics that are as low as the first."""
    return float((statistics <= statistics[0]).mean())
