"""One cycle of one model."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxcycles._plottable import Plottable
from jaxcycles.dynamics._bifurcation._equations import Equations, Node
from jaxcycles.dynamics._bifurcation._laps import Laps, lap_map, onset
from jaxcycles.dynamics._bifurcation._multipliers import (
    BRANCH_POINT,
    FOLD,
    HOPF,
    NEUTRAL,
    is_repeated,
    is_stable,
)
from jaxcycles.models import AbstractDensityModel, start_variables
from jaxcycles.runtime import small_work

if TYPE_CHECKING:
    import pandas as pd


class Orbit:
    """A cycle at its least period. An equilibrium, or an annual cycle, has the period 1.

    Attributes:
        densities: (years, variables) at whole years, from the year with the lowest first variable.
        multipliers: the eigenvalues of the map over one whole period, the largest modulus first.
        kind: "fold", "period-doubling", "neimark-sacker", "hopf" or "branch-point" if the cycle is
            at a bifurcation, else None.
    """

    def __init__(self, equations: Equations, node: Node) -> None:
        self._equations, self._z = equations, node.z
        self._model, self._varied = equations.model, equations.parameters(node.z)
        self.multipliers: np.ndarray = node.multipliers
        self.kind: str | None = kind_at(equations, node)

    @functools.cached_property
    @small_work
    def densities(self) -> np.ndarray:
        states = self._states()
        return np.exp(np.roll(states, -states[:, 0].argmin(), axis=0))

    def _states(self) -> np.ndarray:
        return self._equations.unpack(self._z)[0]

    @functools.cached_property
    @small_work
    def model(self) -> AbstractDensityModel:
        """The model, with the parameters at which it has this cycle."""
        return self._model.replace(**self._varied)

    @property
    def period(self) -> int:
        """The length of the cycle in years."""
        return len(self.densities)

    @property
    def stable(self) -> bool:
        """Whether every multiplier is inside the unit circle."""
        return self.kind is None and is_stable(self.multipliers)

    @property
    def parameters(self) -> dict[str, float]:
        """Every parameter of the model, by name."""
        return {name: float(value) for name, value in self._model.parameters.items()} | self._varied

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each year of the cycle, and a column for each variable."""
        import pandas as pd

        table = pd.DataFrame(self.densities, columns=list(self._model.variables))
        return table.rename_axis("year").reset_index()

    def _summary(self) -> str:
        return ", ".join(f"{density:.6g}" for density in self.densities[:, 0])

    def __repr__(self) -> str:
        grows = abs(self.multipliers[0]) > 1 + NEUTRAL
        state = self.kind or ("stable" if self.stable else "unstable" if grows else "neutral")
        multipliers = ", ".join(f"{x if x.imag else x.real:.4g}" for x in self.multipliers[:3])
        more = ", ..." if len(self.multipliers) > 3 else ""
        return (
            f"{type(self).__name__}(period {self.period:.7g}, {state}; "
            f"{self._model.variables[0]} {self._summary()}; multipliers {multipliers}{more})"
        )


class LimitCycle(Orbit, Plottable):
    """A cycle of equations without forcing, whose period need not be whole years.

    Attributes:
        densities: (times, variables) over one lap, from the lowest of the first variable.
        multipliers: Floquet's, the largest modulus first, without the 1 that every such cycle has.
        kind: "fold", "period-doubling", "neimark-sacker" or "branch-point" if the cycle is at a
            bifurcation, else None.
    """

    _plotter: ClassVar[str] = "limit_cycle"
    _equations: Laps

    @property
    def period(self) -> float:  # type: ignore[override]
        """The length of the cycle in years."""
        return self._equations.years(self._z)

    @property
    def times(self) -> np.ndarray:
        """The evenly spaced times of the `densities`, in years."""
        return np.linspace(0, self.period, len(self.densities), endpoint=False)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each of the `times`, and a column for each variable."""
        table = super().to_pandas().assign(year=self.times)
        return table[["year", *start_variables(self._model)]]

    def _states(self) -> np.ndarray:
        course = self._equations.course(self._z)
        return course(course.x[:-1])

    def _summary(self) -> str:
        return f"{self.densities[:, 0].min():.4g} to {self.densities[:, 0].max():.4g}"


def orbit_at(equations: Equations, node: Node) -> Orbit:
    """A solution, as users see it."""
    return (LimitCycle if isinstance(equations, Laps) else Orbit)(equations, node)


def kind_at(equations: Equations, node: Node) -> str | None:
    """The name of the bifurcation that a solution is at, if any.

    The year map shows a Hopf point as a complex pair, or a real one if a year is whole half laps.
    """
    kind = equations.kind or node.bifurcation
    if kind in (None, FOLD) or equations.period > 1 or not equations.unforced:
        return kind
    if kind != BRANCH_POINT:
        return HOPF
    if not is_repeated(FOLD, node.multipliers):
        return kind
    (state,), values = equations.unpack(node.z)
    return (
        HOPF if onset(lap_map(equations.model, equations.year_map.names), state, values) else kind
    )


def point_table(points: Iterable[Orbit], names: Iterable[str]) -> "pd.DataFrame":
    """A row for each bifurcation: its kind, its period and the named parameters."""
    import pandas as pd

    names = list(names)
    rows: list[list[Any]] = [
        [point.kind, point.period, *(point.parameters[name] for name in names)] for point in points
    ]
    return pd.DataFrame(rows, columns=["kind", "period", *names])
