"""Running until each run has settled on a cycle, has failed, or has used up its years."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft

from jaxcycles.sweeps._kernels import MOST_YEARS
from jaxcycles.sweeps._periods import LONGEST_PERIOD, find_periods
from jaxcycles.sweeps._stepper import Stepper

FAILED = -1
_EXTINCT_BELOW = np.log(1e-9)
_SPECTRA_AT_ONCE = 1024


def settle(
    stepper: Stepper,
    starts: np.ndarray,
    *,
    years: int,
    tolerance: float,
    early_stop: bool,
    report: Callable[[float], None],
) -> dict[str, np.ndarray]:
    """What becomes of each run. `report` is told of progress, in runs."""
    count, size = starts.shape
    outcome = {name: np.full(count, np.nan) for name in ("dominant_period", "amplitude", "mean")}
    outcome |= {
        "period": np.full(count, FAILED),
        "state": np.full((count, size), np.nan),
        "extinct": np.zeros(count, bool),
        "years_run": np.zeros(count, int),
    }
    runs, tail = np.arange(count), starts[:, None]
    judged_from, year = years // 2, 0
    series: np.ndarray | None = None
    for length in _rounds(years):
        path = stepper.advance(runs, tail[:, -1], length, tolerance)
        if year + length > judged_from:
            if series is None:
                series, rows = np.empty((len(runs), years - judged_from), np.float32), runs
            judged = path[:, max(0, judged_from - year) :, 0]
            first = max(0, year - judged_from)
            series[np.searchsorted(rows, runs), first : first + judged.shape[1]] = judged
        year += length
        tail = np.concatenate([tail, path[:, -LONGEST_PERIOD - 1 :]], 1)[:, -LONGEST_PERIOD - 1 :]
        outcome["years_run"][runs] = year
        goes_on = ~np.isnan(tail[:, -1]).any(axis=1)
        if early_stop or year == years:
            dying = _dying_out(path, starts[runs]) & (year == years)
            periods, cycles = find_periods(stepper, runs, tail, ~dying, year == years)
            periods[~goes_on] = FAILED
            outcome["period"][runs] = periods
            outcome["extinct"][runs] = dying.any(axis=1) & goes_on
            for period in np.unique(periods[periods > 0]):
                found = periods == period
                _describe(outcome, runs[found], cycles[found, -period:, 0])
                outcome["state"][runs[found]] = np.exp(cycles[found, -1])
            goes_on = periods == 0
        outcome["period"][runs[~goes_on & np.isnan(tail[:, -1]).any(axis=1)]] = FAILED
        report((len(runs) * length + (~goes_on).sum() * (years - year)) / years)
        vanished = runs[dying[:, 0]] if year == years else runs[:0]
        runs, tail = runs[goes_on], tail[goes_on]
        if not runs.size:
            break
    outcome["state"][runs] = np.exp(tail[:, -1])
    for first in range(0, len(runs), _SPECTRA_AT_ONCE):
        assert series is not None
        some = runs[first : first + _SPECTRA_AT_ONCE]
        _describe(outcome, some, series[np.searchsorted(rows, some)].astype(float))
    outcome["amplitude"][vanished] = outcome["dominant_period"][vanished] = np.nan
    outcome["mean"][vanished] = 0
    return outcome


def _rounds(years: int) -> Iterator[int]:
    """Years between looks at the runs: few at first, when most of them settle."""
    year = 0
    while year < years:
        left = years - year
        length = 2 if year == 0 else min(MOST_YEARS, max(16, year // 3), left)
        # The last round is never short, as extinction is judged on it.
        length = left // 2 if length < left < 2 * length else length
        yield length
        year += length


def _dying_out(path: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Variables that have fallen a billion-fold and are still falling. They never repeat."""
    half = path.shape[1] // 2
    earlier, later = path[:, :half].max(axis=1), path[:, half:].max(axis=1)
    falling = (later < earlier - 1e-3) | np.isneginf(later)
    return falling & (later < starts + _EXTINCT_BELOW)


def _describe(outcome: dict[str, np.ndarray], runs: np.ndarray, logs: np.ndarray) -> None:
    """Fill in the statistics of runs from their first variable: one cycle of it, or many years."""
    highest, years = logs.max(axis=1), logs.shape[1]
    relative = np.exp(logs - highest[:, None])
    outcome["mean"][runs] = relative.mean(axis=1) * np.exp(highest)
    outcome["amplitude"][runs] = np.exp(highest - logs.min(axis=1))
    power = np.abs(scipy.fft.rfft(relative, axis=1))[:, 1:]
    outcome["dominant_period"][runs] = years / (1 + power.argmax(axis=1)) if years > 1 else 1
