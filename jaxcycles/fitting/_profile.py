"""`profile`: intervals from the best fit at each value of a parameter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError, unknown_name
from jaxcycles._plottable import Plottable
from jaxcycles.fitting._result import Fit, refittable
from jaxcycles.fitting._tables import format_table, percent_labels
from jaxcycles.fitting._uncertainty import (
    check_level,
    critical_values,
    degrees_of_freedom,
)
from jaxcycles.fitting._walk import Walk
from jaxcycles.problems._problem import Problem

_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(Plottable):
    """Each parameter's profile, and the interval that it gives.

    Attributes:
        curves: the `parameter`, its `value`, the `statistic` there, and whether that refit
            `converged`. The statistic is the rise in RSS over sigma^2, or in the deviance.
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
        if self.curves["statistic"].min() < -1e-3:
            lines.append("Note: a profile found a better fit. Fit again with more starts.")
        return "\n".join(lines)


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
    walks = [
        Walk(problem, fit, index, direction, cutoffs[index])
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
