"""One cycle of one model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcycles.bifurcation._equations import Equations, Node
from jaxcycles.bifurcation._multipliers import is_stable
from jaxcycles.bifurcation._year_map import with_values
from jaxcycles.models._base import AbstractDensityModel

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Orbit:
    """A cycle at its least period. An equilibrium, or an annual cycle, has the period 1.

    Attributes:
        model: the model, with the parameters at which it has this cycle.
        densities: (years, variables) at whole years, from the year with the lowest first variable.
        multipliers: the eigenvalues of the map over one whole period, the largest modulus first.
        kind: "fold", "period-doubling", "neimark-sacker" or "branch-point" if the cycle is at a
            bifurcation, else None.
    """

    model: AbstractDensityModel
    densities: np.ndarray
    multipliers: np.ndarray
    kind: str | None = None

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
        return {name: float(value) for name, value in self.model.parameters.items()}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each year of the cycle, and a column for each variable."""
        import pandas as pd

        table = pd.DataFrame(self.densities, columns=list(self.model.variables))
        return table.rename_axis("year").reset_index()

    def __repr__(self) -> str:
        state = self.kind or ("stable" if self.stable else "unstable")
        densities = ", ".join(f"{density:.6g}" for density in self.densities[:, 0])
        multipliers = ", ".join(f"{x if x.imag else x.real:.4g}" for x in self.multipliers[:3])
        more = ", ..." if len(self.multipliers) > 3 else ""
        return (
            f"Orbit(period {self.period}, {state}; {self.model.variables[0]} {densities}; "
            f"multipliers {multipliers}{more})"
        )


def orbit_at(equations: Equations, node: Node) -> Orbit:
    """A solution as users see it."""
    states, values = equations.unpack(node.z)
    # Rounding must not take a parameter past the end of its range, which the model would refuse.
    values = np.clip(values, equations.low, equations.high)
    return Orbit(
        with_values(equations.year_map.model, equations.year_map.names, values),
        np.exp(np.roll(states, -states[:, 0].argmin(), axis=0)),
        node.multipliers,
        equations.kind or node.bifurcation,
    )


def point_table(points: Iterable[Orbit], names: Iterable[str]) -> "pd.DataFrame":
    """A row for each bifurcation: its kind, its period and the named parameters."""
    import pandas as pd

    names = list(names)
    rows: list[list[Any]] = [
        [point.kind, point.period, *(point.parameters[name] for name in names)] for point in points
    ]
    return pd.DataFrame(rows, columns=["kind", "period", *names])
