"""The result of varying one parameter."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from jaxcycles._plottable import Plottable
from jaxcycles.dynamics._bifurcation._branch import Branch, describe_points, joined_table
from jaxcycles.dynamics._bifurcation._multipliers import HOPF
from jaxcycles.dynamics._bifurcation._orbit import Orbit
from jaxcycles.models._base import AbstractDensityModel

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class BifurcationDiagram(Plottable):
    """Every branch of cycles that was found along one parameter.

    Attributes:
        model: the model, which holds the parameters that do not vary.
        ranges: the varied parameter's (low, high), by its name.
        periods: the periods that were looked for.
        branches: the branches, by increasing period, and then any of limit cycles.
    """

    _plotter: ClassVar[str] = "bifurcation_diagram"

    model: AbstractDensityModel
    ranges: dict[str, tuple[float, float]]
    periods: tuple[int, ...]
    branches: tuple[Branch, ...]

    @property
    def points(self) -> tuple[Orbit, ...]:
        """Every bifurcation, by period and then by the parameter's value."""
        (name,) = self.ranges
        points = (point for branch in self.branches for point in branch.points)
        return tuple(sorted(points, key=lambda point: (point.period, point.parameters[name])))

    def at(self, **value: float) -> list[Orbit]:
        """Every cycle at one value of the parameter, as in `at(g=0.4)`."""
        return [orbit for branch in self.branches for orbit in branch.at(**value)]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each solution on each branch."""
        return joined_table(self.branches, "branch", self.ranges)

    def __repr__(self) -> str:
        lines = [heading(self.model, self.ranges), ""]
        whole_years = [branch for branch in self.branches if not branch._of_limit_cycles]
        for period in self.periods:
            found = [branch._headline() for branch in whole_years if branch.period == period]
            lines += found or [f"No {period}-year cycle was found."]
        laps = [branch._headline() for branch in self.branches if branch._of_limit_cycles]
        if not laps and any(point.kind == HOPF for point in self.points):
            laps = [
                "To follow the cycles from a Hopf point, add limit_cycles=True (--limit-cycles)."
            ]
        lines += laps
        return "\n".join([*lines, "", describe_points(self.points, self.ranges)])


def heading(model: AbstractDensityModel, ranges: dict[str, tuple[float, float]]) -> str:
    """The model and what varies."""
    spans = " and ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in ranges.items())
    held = ", ".join(f"{n}={float(x):g}" for n, x in model.parameters.items() if n not in ranges)
    return f"{type(model).__name__}({held}), with {spans}"
