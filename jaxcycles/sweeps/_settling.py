"""Running until each run has settled on a cycle, has failed, or has used up its years.

The first half of a run goes in rounds, after each of which the settled runs are retired. Those that
are left are watched through the second half, which gives the statistics of a run with no period.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxcycles.sweeps._extinction import fading, scarcity
from jaxcycles.sweeps._kernels import MOST_YEARS
from jaxcycles.sweeps._periods import LONGEST_PERIOD, TAIL, Cycles, find_cycles
from jaxcycles.sweeps._stepper import Stepper
from jaxcycles.sweeps._watching import cycle_peak, run_peak, watch

FAILED = -1
STATISTICS = ("dominant_period", "peak_share", "amplitude", "mean")


class Settling:
    """What becomes of each of some runs. `report` is told of progress, in runs."""

    def __init__(
        self,
        stepper: Stepper,
        starts: np.ndarray,
        *,
        years: int,
        tolerance: float,
        early_stop: bool,
        report: Callable[[float], None],
    ) -> None:
        self._stepper, self._starts, self._report = stepper, starts, report
        self._years, self._tolerance, self._early_stop = years, tolerance, early_stop
        count, size = starts.shape
        self._scarce = scarcity(starts)
        self._cycles = np.full((count, LONGEST_PERIOD, size), np.nan)
        self._ends = np.full((count, size), np.nan)
        self._dying = np.zeros((count, size), bool)
        self._outcome = {name: np.full(count, np.nan) for name in STATISTICS} | {
            "period": np.zeros(count, int),
            "years_run": np.zeros(count, int),
        }

    def outcome(self) -> dict[str, np.ndarray]:
        """Follow every run, and describe it."""
        runs, tail = np.arange(len(self._starts)), self._starts[:, None]
        for year, length in _rounds(self._years // 2):
            runs, tail = self._round(runs, tail, year, length)
            if not runs.size:
                break
        else:
            self._finish(runs, tail)
        self._describe_cycles()
        outcome, runs = self._outcome, np.flatnonzero(self._dying.any(axis=1))
        self._dying[runs] &= ~self._stepper.refilled(runs, self._ends[runs])
        vanished = self._dying[:, 0]
        for name in STATISTICS:
            outcome[name][vanished] = 0 if name == "mean" else np.nan
        return outcome | {"extinct": self._dying.any(axis=1), "state": np.exp(self._ends)}

    def _round(
        self, runs: np.ndarray, tail: np.ndarray, year: int, length: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The runs that go on after `length` more years, with their latest states."""
        path = self._stepper.advance(runs, tail[:, -1], length, self._tolerance, TAIL)
        tail = np.concatenate([tail, path], axis=1)[:, -TAIL:] if length < TAIL else path
        self._outcome["years_run"][runs] = year + length
        goes_on = self._survivors(runs, tail)
        if self._early_stop:
            cycles = find_cycles(self._stepper, runs, tail, self._scarce[runs])
            goes_on &= ~self._retire(runs, cycles)
        left = self._years - year - length
        self._report((len(runs) * length + (~goes_on).sum() * left) / self._years)
        return runs[goes_on], tail[goes_on]

    def _finish(self, runs: np.ndarray, tail: np.ndarray) -> None:
        """Take runs through the second half of their years."""
        outcome, years = self._outcome, self._years - self._years // 2
        tail, watched = watch(self._stepper, runs, tail[:, -1], years, self._tolerance)
        outcome["years_run"][runs] = self._years
        self._report(len(runs) * years / self._years)
        dying = fading(watched.highs, tail, self._scarce[runs])
        cycles = find_cycles(self._stepper, runs, tail, self._scarce[runs], dying)
        left = self._survivors(runs, tail) & ~self._retire(runs, cycles)
        runs, ends, watched = jax.tree.map(lambda x: x[left], (runs, tail[:, -1], watched))
        self._dying[runs] = (dying & ~cycles.invaded[:, None])[left]
        self._ends[runs] = ends
        outcome["mean"][runs], outcome["amplitude"][runs] = watched.mean, watched.amplitude
        peak = run_peak(watched.peak, self._stepper, runs, ends, self._tolerance)
        outcome["dominant_period"][runs], outcome["peak_share"][runs] = peak

    def _survivors(self, runs: np.ndarray, tail: np.ndarray) -> np.ndarray:
        failed = np.isnan(tail[:, -1]).any(axis=1)
        self._outcome["period"][runs[failed]] = FAILED
        return ~failed

    def _retire(self, runs: np.ndarray, cycles: Cycles) -> np.ndarray:
        """Note the cycles that were found, and say which runs have one."""
        found = cycles.period > 0
        self._outcome["period"][runs[found]] = cycles.period[found]
        self._cycles[runs[found]] = cycles.states[found]
        self._dying[runs[found]] = cycles.dying[found]
        return found

    def _describe_cycles(self) -> None:
        outcome = self._outcome
        for period in np.unique(outcome["period"][outcome["period"] > 0]).tolist():
            runs = np.flatnonzero(outcome["period"] == period)
            cycles = self._cycles[runs, -period:]
            self._ends[runs] = cycles[:, -1]
            outcome["mean"][runs] = sum(np.exp(cycles[:, :, 0].T)) / period
            outcome["amplitude"][runs] = np.exp(np.ptp(cycles[:, :, 0], axis=1))
            peak = cycle_peak(self._stepper, runs, cycles, self._tolerance)
            outcome["dominant_period"][runs], outcome["peak_share"][runs] = peak


def _rounds(years: int) -> Iterator[tuple[int, int]]:
    """The first year and the length of each round: short at first, when most runs settle."""
    year = 0
    while year < years:
        length = 2 if year == 0 else min(MOST_YEARS, max(16, year // 3), years - year)
        yield year, length
        year += length
