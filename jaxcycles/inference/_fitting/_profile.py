"""`profile`: intervals from the best fit at each value of a parameter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError, unknown_name
from jaxcycles._plottable import Plottable
from jaxcycles.engines import Problem
from jaxcycles.inference._fitting._noisy_profile import noisy_profile
from jaxcycles.inference._fitting._result import Fit, refittable
from jaxcycles.inference._fitting._uncertainty import (
    critical_values,
    degrees_of_freedom,
    error_variance,
)
from jaxcycles.inference._tables import check_level, format_table, percent_labels
from jaxcycles.runtime import small_work

_TOLERANCE = 1e-10

_MOST_STEPS, _REFINEMENTS = 60, 12
_STEP = 0.25  # in standard errors at first, and then in the height
_OVERSHOOT = 1.3
# Past these, an interval is open: a factor of 10^13, or so many standard errors.
_FURTHEST_LOG, _FURTHEST_ERRORS = 30.0, 1000.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(Plottable):
    """Each parameter's profile, and the interval that it gives.

    Attributes:
        curves: the `parameter`, its `value`, the `statistic` there, and whether that refit
            `converged`. The statistic is the rise in RSS over sigma^2, or in the deviance. A
            likelihood that is simulated has a `smoothed` one too, which gives the interval.
        cutoffs: the statistic at which each parameter's interval ends.
        intervals: an end that the profile never reaches is the parameter's own limit.
        unidentified: the parameters with such an open end.
    """

    fit: Fit
    level: float
    curves: pd.DataFrame
    cutoffs: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    unidentified: tuple[str, ...]
    _gain: float = 0.0

    _plotter = "profile"

    def to_pandas(self) -> pd.DataFrame:
        """A row for each parameter: estimate, interval, and whether both ends are closed."""
        rows = {
            name: (self.fit.parameters[name], *ends, name not in self.unidentified)
            for name, ends in self.intervals.items()
        }
        columns = ["estimate", "low", "high", "identified"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")

    def __repr__(self) -> str:
        table = self.to_pandas().rename(columns=percent_labels(self.level))
        table[""] = np.where(table.pop("identified"), "", "not identified")
        lines = ["Profile intervals", format_table(table)]
        if noisy := "smoothed" in self.curves:
            lines.append(
                "Note: the refits are smoothed, and the cutoff allows for their Monte Carlo error: "
                f"{', '.join(f'{x:.2f} for {name}' for name, x in self.cutoffs.items())}."
            )
        missed = self._gain > 0.5 + 3 * self.fit.log_likelihood_error
        if missed if noisy else self.curves["statistic"].min() < -1e-3:
            lines.append("Note: a profile found a better fit. Fit again with more starts.")
        return "\n".join(lines)


@small_work
def profile(
    fit: Fit, parameters: str | Sequence[str] | None = None, *, level: float = 0.95
) -> Profile:
    """Hold each parameter at a range of values in turn, and refit the others.

    An interval holds the values that an F test (for least squares) or a likelihood-ratio test does
    not reject. By default all estimated parameters are profiled, except for thresholds and least
    squares' sigma.
    """
    (engine, problem), level = refittable(fit, "profile"), check_level(level)
    every = problem.parameters.names
    indices = choose_parameters(problem, parameters, problem.smooth)
    cutoffs = critical_values(degrees_of_freedom(engine, problem, fit._values), level) ** 2
    if engine.simulated:
        return _allowing_for_noise(fit, level, {at: cutoffs[at] for at in indices})
    walks = [
        _Walk(problem, fit, index, direction, cutoffs[index])
        for index in indices
        for direction in (-1, 1)
    ]
    while active := [walk for walk in walks if not walk.finished]:
        held = np.eye(len(every), dtype=bool)[[walk.index for walk in active]]
        starts = np.array([walk.propose() for walk in active])
        found = engine.maximise(problem, starts, held=held, tolerance=_TOLERANCE)
        for walk, values, loss, converged in zip(
            active, found.values, found.loss, found.converged, strict=True
        ):
            walk.record(values, loss, converged)

    names = [every[index] for index in indices]
    rows = [(name, fit.parameters[name], 0.0, fit.converged) for name in names]
    rows += [(every[walk.index], *point) for walk in walks for point in walk.points]
    curves = pd.DataFrame(rows, columns=["parameter", "value", "statistic", "converged"])
    sides = dict(zip(names, zip(walks[::2], walks[1::2], strict=True), strict=True))
    ends = {name: [walk.end() for walk in both] for name, both in sides.items()}
    return Profile(
        fit=fit,
        level=level,
        curves=curves.sort_values(["parameter", "value"], ignore_index=True),
        cutoffs={every[index]: float(cutoffs[index]) for index in indices},
        intervals={name: (min(both), max(both)) for name, both in ends.items()},
        unidentified=tuple(
            name for name, both in sides.items() if any(walk.outside is None for walk in both)
        ),
    )


def _allowing_for_noise(fit: Fit, level: float, cutoffs: dict[int, float]) -> Profile:
    parameters = fit._problem.parameters
    found = {parameters.names[at]: noisy_profile(fit, at, x) for at, x in cutoffs.items()}
    columns, curves, intervals = ("value", "statistic", "converged", "smoothed"), [], {}
    for (name, each), at in zip(found.items(), cutoffs, strict=True):
        curves.append(pd.DataFrame({"parameter": name} | {c: getattr(each, c) for c in columns}))
        limits = [parameters.ranges[at].low, parameters.ranges[at].high]
        limits = limits if parameters.slopes(fit._values)[at] > 0 else limits[::-1]
        low, high = np.sort(np.where(np.isnan(each.ends), limits, each.ends)).tolist()
        intervals[name] = low, high
    return Profile(
        fit=fit,
        level=level,
        curves=pd.concat(curves).sort_values(["parameter", "value"], ignore_index=True),
        cutoffs={name: each.cutoff for name, each in found.items()},
        intervals=intervals,
        unidentified=tuple(name for name, each in found.items() if np.isnan(each.ends).any()),
        _gain=max(each.gain for each in found.values()),
    )


def choose_parameters(
    problem: Problem, names: str | Sequence[str] | None, allowed: np.ndarray
) -> list[int]:
    """The indices of the parameters named, or of all that are `allowed`."""
    every = problem.parameters.names
    known = [name for name, can in zip(every, allowed, strict=True) if can]
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names or known))
    for name in names:
        if name not in every:
            raise unknown_name("parameter", name, known)
        if name not in known:
            raise InputError(f"{name} cannot be varied here. Choose from: {', '.join(known)}.")
    if not names:
        raise InputError("This fit estimates no parameter that has a profile.")
    return [every.index(name) for name in names]


class _Stop(NamedTuple):
    """A refit at some distance on the free scale. The height is the root of the statistic."""

    distance: float
    height: float
    free: np.ndarray


class _Walk:
    """Out from the estimate until past the cutoff, then back to the crossing.

    It proposes one refit at a time, so that the refits of all walks can run as a batch.

    Attributes:
        points: the value, the statistic and the convergence of each refit so far.
        outside: the nearest stop beyond the cutoff, if there is one.
    """

    def __init__(
        self, problem: Problem, fit: Fit, index: int, direction: int, cutoff: float
    ) -> None:
        self.problem, self.fit, self.index, self.direction = problem, fit, index, direction
        self.goal, self.centre = np.sqrt(cutoff), problem.parameters.to_free(fit._values)
        self.lowest = float(fit._found.loss)
        self.unit = max(error_variance(problem, fit._values)[index], 1e-300)
        bounded, size = problem.parameters.bounded[index], abs(self.centre[index])
        error = np.sqrt(fit._covariance[index, index])
        error = np.clip(error, 1e-12 * (1 + size), 1.0 if bounded else 1 + size)
        self.reach = size + _FURTHEST_LOG if bounded else _FURTHEST_ERRORS * error
        self.stride, self.distance, self.refinements = _STEP * error, 0.0, 0
        self.inside = _Stop(0.0, 0.0, self.centre)
        self.outside: _Stop | None = None
        self.trail = [self.inside, self.inside]
        self.returning = self.finished = False
        self.points: list[tuple[float, float, bool]] = []

    def propose(self) -> np.ndarray:
        """Starts for the next refit: from its neighbours, and afresh in case they are stuck."""
        if self.returning and self.outside:
            # Every third guess halves the bracket, which interpolation alone may not.
            self.distance = self._crossing(halve=self.refinements % 3 == 2)
            near, far = self.inside, self.outside
        else:
            far, near = self.trail[-2:]
            self.distance = min(near.distance + self.stride, self.reach)
        share = (self.distance - near.distance) / ((far.distance - near.distance) or np.inf)
        with np.errstate(invalid="ignore"):
            along = near.free + share * np.nan_to_num(far.free - near.free, posinf=0, neginf=0)
        parameters = self.problem.parameters
        free = np.array(
            [along, near.free, *map(parameters.to_free, self.problem.search.spare_starts[:2])]
        )
        free[:, self.index] = self.centre[self.index] + self.direction * self.distance
        return np.where(self.problem.smooth, parameters.from_free(free), self.fit._values)

    def record(self, values: np.ndarray, loss: float, converged: bool) -> None:
        """Take in the refit from the last proposal."""
        statistic = (float(loss) - self.lowest) / float(self.unit)
        self.points.append((values[self.index], statistic, converged))
        here = _Stop(
            self.distance, max(statistic, 0) ** 0.5, self.problem.parameters.to_free(values)
        )
        if self.returning or not self.outside:
            if here.height < self.goal:
                self.inside = here
            else:
                self.outside = here
        if self.returning:
            self.refinements += 1
            self.finished = abs(here.height - self.goal) < 1e-4 or self.refinements == _REFINEMENTS
            return
        rise = abs(here.height - self.trail[-1].height)
        self.stride *= np.clip(_STEP / max(rise, 1e-12), 0.5, 2.0)
        self.trail.append(here)
        # On a level ridge, another parameter would overflow in the end, and pass for a limit.
        runaway = self.problem.smooth & self.problem.parameters.bounded
        runaway &= np.abs(here.free) > np.abs(self.centre) + _FURTHEST_LOG
        endless = self.distance >= self.reach or (rise < 1e-3 and runaway.any())
        if here.height > _OVERSHOOT * self.goal or endless or len(self.trail) > _MOST_STEPS:
            self.returning = self.outside is not None
            self.finished = not self.returning

    def end(self) -> float:
        """The end of the interval on this side."""
        parameters = self.problem.parameters
        if not self.outside:
            limits = parameters.ranges[self.index]
            rising = self.direction * parameters.slopes(self.fit._values)[self.index] > 0
            return limits.high if rising else limits.low
        free = self.centre.copy()
        free[self.index] += self.direction * self._crossing()
        return float(parameters.from_free(free)[self.index])

    def _crossing(self, halve: bool = False) -> float:
        near, far = self.inside, self.outside
        assert far is not None
        share = (self.goal - near.height) / (far.height - near.height)
        return near.distance + (far.distance - near.distance) * (
            0.5 if halve or not share else share
        )
