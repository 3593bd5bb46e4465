"""Running until each run has settled on a cycle, has failed, or has used up its years.

The first half of a run goes in rounds, after each of which the settled runs are retired. Those that
are left are watched through the second half, which gives the statistics of a run with no period.
Scouts go ahead of their siblings, which are retired too once they keep to a scout's orbit.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxcycles.sweeps._extinction import fading, scarcity
from jaxcycles.sweeps._kernels import MOST_YEARS
from jaxcycles.sweeps._kinds import kinds_of
from jaxcycles.sweeps._periods import LONGEST_PERIOD, TAIL, Cycles, find_cycles
from jaxcycles.sweeps._sharing import (
    ORBIT_YEARS,
    SCOUTING_YEAR,
    SHORTEST_ORBIT,
    Scouts,
    are_scouts,
    representatives,
)
from jaxcycles.sweeps._stepper import Stepper
from jaxcycles.sweeps._watching import cycle_peak, run_peak, watch

FAILED = -1
STATISTICS = ("dominant_period", "peak_share", "amplitude", "mean")
_CHAOS_TRUSTED_AFTER = 0.2  # of the years
_SAME_STATE = 1e-5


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
        self._scouts, self._leaders = Scouts(), np.arange(count)
        self._outcome = {name: np.full(count, np.nan) for name in STATISTICS} | {
            "period": np.zeros(count, int),
            "years_run": np.zeros(count, int),
        }

    def outcome(self) -> dict[str, np.ndarray]:
        """Follow every run, and describe it."""
        half, runs = self._years // 2, np.arange(len(self._starts))
        parting = min(half, SCOUTING_YEAR)
        runs, tail = self._go_through(0, parting, runs, self._starts[:, None])
        scouts = are_scouts(self._stepper.families[runs])
        # A map's years cost less than comparing its orbits would.
        shares = self._early_stop and not self._stepper.is_map and self._years >= 2 * SHORTEST_ORBIT
        if shares and not scouts.all():
            ahead = self._go_through(parting, half, runs[scouts], tail[scouts])
            self._finish(*ahead, followers=runs[~scouts])
            runs, tail = self._share(runs[~scouts], tail[~scouts], parting)
        self._finish(*self._go_through(parting, half, runs, tail))
        self._describe_cycles()
        outcome, runs = self._outcome, np.flatnonzero(self._dying.any(axis=1))
        self._dying[runs] &= ~self._stepper.refilled(runs, self._ends[runs])
        vanished = self._dying[:, 0]
        for name in STATISTICS:
            outcome[name][vanished] = 0 if name == "mean" else np.nan
        return outcome | {"extinct": self._dying.any(axis=1), "state": np.exp(self._ends)}

    def kinds(self) -> np.ndarray:
        """The name of each run's kind, once `outcome` has followed them."""
        leaders, each = np.unique(self._leaders, return_inverse=True)
        period, living = self._outcome["period"][leaders], ~self._dying[leaders]
        return kinds_of(self._stepper, leaders, period, self._ends[leaders], living)[each]

    def _go_through(
        self, first: int, last: int, runs: np.ndarray, tail: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The runs that are left after the years from `first` to `last`, with their last states."""
        for year, length in _rounds(first, last):
            if not runs.size:
                break
            runs, tail = self._share(*self._round(runs, tail, year, length), year + length)
        return runs, tail

    def _share(
        self, runs: np.ndarray, tail: np.ndarray, year: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Retire the runs that keep to a scout's orbit, and give them its statistics."""
        outcome, families = self._outcome, self._stepper.families
        # A family with a run that ended otherwise has a way out of chaos.
        trusted = np.bincount(families, outcome["period"] != 0) == 0
        trusted &= year >= _CHAOS_TRUSTED_AFTER * self._years
        leaders = self._scouts.followed(families[runs], tail, trusted)
        shared = leaders >= 0
        self._leaders[runs[shared]], self._ends[runs[shared]] = leaders[shared], tail[shared, -1]
        for name in STATISTICS:
            outcome[name][runs[shared]] = outcome[name][leaders[shared]]
        self._report(shared.sum() * (1 - year / self._years))
        return runs[~shared], tail[~shared]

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

    def _finish(
        self, runs: np.ndarray, tail: np.ndarray, followers: np.ndarray | None = None
    ) -> None:
        """Take runs through the second half of their years, as scouts for any `followers`."""
        if not runs.size:
            return
        outcome, years = self._outcome, self._years - self._years // 2
        kept = TAIL if followers is None else ORBIT_YEARS
        path, watched = watch(self._stepper, runs, tail[:, -1], years, self._tolerance, kept)
        tail = path[:, -TAIL:]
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
        if followers is not None:
            families = self._stepper.families
            needed = np.isin(families[runs], families[followers]) & ~self._dying[runs].any(axis=1)
            for run, row in zip(runs[needed], np.flatnonzero(left)[needed], strict=True):
                self._scouts.add(families[run], run, path[row])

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
            few, each = representatives(self._stepper.families[runs], cycles[:, -1], _SAME_STATE)
            self._leaders[runs] = runs[few][each]
            peak = cycle_peak(self._stepper, runs[few], cycles[few], self._tolerance)
            outcome["dominant_period"][runs], outcome["peak_share"][runs] = (x[each] for x in peak)


def _rounds(year: int, years: int) -> Iterator[tuple[int, int]]:
    """The first year and the length of each round: short at first, when most runs settle."""
    while year < years:
        length = 2 if year == 0 else min(MOST_YEARS, max(16, year // 3), years - year)
        yield year, length
        year += length
