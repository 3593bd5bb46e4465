"""`follow`, and the `Branch` of cycles or of bifurcations that it gives."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxcycles._errors import InputError, unknown_name
from jaxcycles._plottable import Plottable
from jaxcycles.dynamics._bifurcation._checks import (
    Ranges,
    check_deterministic,
    check_ranges,
    check_stepping,
    check_unforced,
)
from jaxcycles.dynamics._bifurcation._continuation import continue_from, double, settle
from jaxcycles.dynamics._bifurcation._equations import Equations
from jaxcycles.dynamics._bifurcation._laps import SEGMENTS, Laps, lap_map
from jaxcycles.dynamics._bifurcation._limit_cycles import from_hopf
from jaxcycles.dynamics._bifurcation._multipliers import (
    HOPF,
    KINDS,
    NEIMARK_SACKER,
    PERIOD_DOUBLING,
    is_repeated,
)
from jaxcycles.dynamics._bifurcation._orbit import LimitCycle, Orbit, kind_at, orbit_at, point_table
from jaxcycles.dynamics._bifurcation._track import STALLS, End, Track
from jaxcycles.dynamics._bifurcation._year_map import YearMap
from jaxcycles.models import AbstractDensityModel
from jaxcycles.runtime import small_work

if TYPE_CHECKING:
    import pandas as pd


class Branch(Plottable):
    """Cycles along one parameter, or bifurcations of one `kind` along two.

    Each array has a first axis over the solutions, in order along the branch.

    Attributes:
        model: the model, which holds the parameters that do not vary.
        period: the length of the cycles in years. For limit cycles it is an array.
        kind: the bifurcation that all of the solutions are at, or None for a branch of cycles.
        ranges: the (low, high) of each parameter that varies.
        parameters: the values of those parameters, by name.
        densities: (solutions, years, variables), at whole years. For limit cycles, the least and
            the greatest take the place of the years.
        ends: why the branch stops at its first solution, and why at its last.
        closed: whether it is a loop.
        stalled: whether it was cut short. `ends` has the reason.
    """

    _plotter: ClassVar[str] = "branch"

    def __init__(self, track: Track) -> None:
        equations = track.equations
        self._track = track
        self.model: AbstractDensityModel = equations.model
        self.kind: str | None = equations.kind and kind_at(equations, track.nodes[0])
        self.ranges = equations.ranges
        self.parameters = self._parameters_at(track.z)
        self.period: Any = equations.period
        self.densities: np.ndarray
        if isinstance(equations, Laps):
            self.period = np.array([equations.years(z) for z in track.z])
            self.densities = np.exp([equations.extremes(z) for z in track.z])
        else:
            self.densities = np.exp([equations.unpack(z)[0] for z in track.z])
        self.ends = (str(track.ends[0]), str(track.ends[1]))
        self.closed = End.CLOSED in track.ends
        self.stalled = any(end in STALLS for end in track.ends)

    @property
    def multipliers(self) -> np.ndarray:
        """(solutions, variables), the largest modulus first."""
        return np.array([node.multipliers for node in self._track.nodes])

    @property
    @small_work
    def stable(self) -> np.ndarray:
        """Whether each cycle is stable; for a bifurcation, whether it is so on one side."""
        return self._track.stable

    @functools.cached_property
    @small_work
    def points(self) -> tuple[Orbit, ...]:
        """The bifurcations on the branch, in order along it."""
        nodes = [node for node in self._track.nodes if self.kind or node.bifurcation]
        return tuple(orbit_at(self._track.equations, node) for node in nodes)

    @small_work
    def at(self, **value: float) -> list[Orbit]:
        """Every solution at which one varied parameter has this value, as in `at(g=0.4)`."""
        if len(value) != 1:
            raise InputError(f"Give one parameter's value, as in at({next(iter(self.ranges))}=1).")
        ((name, level),) = value.items()
        if name not in self.ranges:
            raise unknown_name("varied parameter", name, self.ranges)
        index, (low, high) = list(self.ranges).index(name), self.ranges[name]
        if not low <= level <= high:
            raise InputError(f"{name} was varied from {low:g} to {high:g}, so not to {level:g}.")
        fraction = (level - low) / (high - low)
        nodes = self._track.solutions_at(index, fraction)
        return [orbit_at(self._track.equations, node) for node in nodes]

    @small_work
    def to_pandas(self) -> "pd.DataFrame":
        """A row for each solution, with each variable's least and greatest of the `densities`."""
        import pandas as pd

        columns = {
            "period": self.period,
            **self.parameters,
            "stable": self.stable,
            "kind": [kind_at(self._track.equations, node) for node in self._track.nodes],
            "largest_multiplier": np.abs(self.multipliers[:, 0]),
        }
        for name, densities in zip(self.model.variables, self.densities.T, strict=True):
            columns |= {f"{name}_min": densities.min(axis=0), f"{name}_max": densities.max(axis=0)}
        return pd.DataFrame(columns)

    def _outline(self) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """A smooth line to draw: parameters and densities, and whether each segment is stable."""
        track, stable = self._track, self.stable[:-1] | self.stable[1:]
        if self._of_limit_cycles:
            return self.parameters, self.densities, stable
        states = [track.equations.unpack(z)[0] for z in track.outline]
        per_arc = len(track.outline) // max(len(track.arcs), 1)
        return self._parameters_at(track.outline), np.exp(states), np.repeat(stable, per_arc)

    def _parameters_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        rows = list(map(self._track.equations.parameters, points))
        return {name: np.array([row[name] for row in rows]) for name in self.ranges}

    @property
    def _of_limit_cycles(self) -> bool:
        return isinstance(self._track.equations, Laps)

    def _headline(self) -> str:
        if self._of_limit_cycles:
            what = f"Limit cycles of {self.period.min():.6g} to {self.period.max():.6g} years"
        else:
            what = f"{self.period}-year " + (f"{self.kind} curve" if self.kind else "branch")
        spans = ", ".join(
            f"{name} {values.min():.6g} to {values.max():.6g}"
            for name, values in self.parameters.items()
        )
        ends = "; ".join(dict.fromkeys(self.ends))
        return f"{what}, {spans} ({ends})"

    def __len__(self) -> int:
        return len(self._track.nodes)

    def __repr__(self) -> str:
        lines = [f"{type(self.model).__name__}: {self._headline()}, {len(self)} solutions"]
        if not self.kind:
            lines.append(describe_points(self.points, self.ranges))
        return "\n".join(lines)


def describe_points(points: tuple[Orbit, ...], names: Iterable[str]) -> str:
    """Bifurcations as a table to print."""
    if not points:
        return "No bifurcations."
    return point_table(points, names).to_string(index=False, float_format="{:.6g}".format)


def joined_table(branches: Iterable[Branch], label: str, names: Iterable[str]) -> "pd.DataFrame":
    """The branches' tables one after another, with a first column that numbers them."""
    import pandas as pd

    tables = {number: branch.to_pandas() for number, branch in enumerate(branches)}
    if not tables:
        return pd.DataFrame(columns=[label, "period", *names, "stable", "kind"])
    return pd.concat(tables, names=[label]).reset_index(0).reset_index(drop=True)


@small_work
def follow(
    orbit: Orbit,
    vary: Ranges,
    *,
    switch: bool = False,
    step: float = 0.05,
    max_steps: int = 2000,
) -> Branch:
    """Follow a cycle in one parameter, or a bifurcation in two, in both directions.

    Args:
        orbit: a cycle from `find_cycles` or `limit_cycles`, or one of a result's `points`.
        vary: each parameter's (low, high), as in `{"g": (0, 1)}`.
        switch: at a period doubling, follow the doubled cycle in place of the original; at a
            Hopf point, the limit cycles that are born there.
        step: the longest step, as a fraction of the range.
        max_steps: the most steps to take in each direction.
    """
    if not isinstance(orbit, Orbit):
        raise InputError(
            f"follow takes one Orbit, such as find_cycles(model, 3)[0], not {type(orbit).__name__}."
        )
    names, low, high = check_ranges(orbit.model, vary, most=2)
    check_deterministic(orbit.model, vary)
    stepping = check_stepping(step, max_steps)
    values = np.array([orbit.parameters[name] for name in names])
    for name, value, first, last in zip(names, values, low, high, strict=True):
        if not first <= value <= last:
            raise InputError(
                f"The orbit is at {name} = {value:g}, outside the range {first:g} to {last:g}."
            )
    if switch and (orbit.kind not in (PERIOD_DOUBLING, HOPF) or len(names) != 1):
        raise InputError(
            "switch=True needs a period-doubling point or a Hopf point, and one parameter to vary."
        )
    kind = _kind_of_curve(orbit) if len(names) == 2 else None

    states, own = orbit._equations.unpack(orbit._z)
    equations: Equations
    if isinstance(orbit, LimitCycle) or (switch and orbit.kind == HOPF):
        check_unforced(orbit.model, {names[0]: np.r_[low, high]})
        segments = SEGMENTS if orbit.kind == HOPF else len(states)
        equations = Laps(lap_map(orbit.model, names), segments, low, high)
    else:
        equations = Equations(YearMap(orbit.model, names), orbit.period, low, high, kind)
        states = np.log(orbit.densities)
    cycle = (states, np.r_[own[:1], values] if isinstance(orbit, LimitCycle) else values)
    if not switch:
        start = settle(equations, equations.pack(*cycle))
    elif isinstance(equations, Laps) and orbit.kind == HOPF:
        start = from_hopf(equations, cycle)
    else:
        equations = equations.doubled()
        start = double(equations, cycle)
    if start is None:
        raise InputError(
            f"No branch starts from {orbit!r} within the range. Widen the range, or check that "
            f"{' and '.join(names)} can move the cycle."
        )
    return Branch(continue_from(equations, start, stepping))


def _kind_of_curve(orbit: Orbit) -> str:
    kind = NEIMARK_SACKER if orbit.kind == HOPF else orbit.kind
    if isinstance(orbit, LimitCycle):
        raise InputError("A limit cycle is followed in one parameter at a time.")
    if kind not in KINDS:
        raise InputError(
            "Only a fold, period-doubling, Neimark-Sacker or Hopf point can be followed in two "
            "parameters. Follow this cycle in one, then take one of that branch's points."
        )
    if is_repeated(kind, orbit.multipliers):
        raise InputError(
            "Several multipliers cross the circle together at this point, so it cannot be followed "
            "as a curve. Use bifurcate with both parameters, which maps its boundary."
        )
    return kind
