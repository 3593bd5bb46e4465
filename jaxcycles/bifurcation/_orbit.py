"""One cycle of one model."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcycles.bifurcation._equations import Equations, Node
from jaxcycles.bifurcation._multipliers import is_stable
from jaxcycles.models._base import AbstractDensityModel

if TYPE_CHECKING:
    import pandas as pd


class Orbit:
    """A cycle at its least period. An equilibrium, or an annual cycle, has the period 1.

    Attributes:
        densities: (years, variables) at whole years, from the year with the lowest first variable.
        multipliers: the eigenvalues of the map over one whole period, the largest modulus first.
        kind: "fold", "period-doubling", "neimark-sacker" or "branch-point" if the cycle is at a
            bifurcation, else None.
    """

    def __init__(self, equations: Equations, node: Node) -> None:
        states, values = equations.unpack(node.z)
        # Rounding must not take a parameter past an end, which the model might refuse.
        values = np.clip(values, equations.low, equations.high)
        self._model = equations.year_map.model
        self._varied = dict(zip(equations.year_map.names, values.tolist(), strict=True))
        self.densities: np.ndarray = np.exp(np.roll(states, -states[:, 0].argmin(), axis=0))
        self.multipliers: np.ndarray = node.multipliers
        self.kind: str | None = equations.kind or node.bifurcation

    @functools.cached_property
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

    def __repr__(self) -> str:
        state = self.kind or ("stable" if self.stable else "unstable")
        densities = ", ".join(f"{density:.6g}" for density in self.densities[:, 0])
        multipliers = ", ".join(f"{x if x.imag else x.real:.4g}" for x in self.multipliers[:3])
        more = ", ..." if len(self.multipliers) > 3 else ""
        return (
            f"Orbit(period {self.period}, {state}; {self._model.variables[0]} {densities}; "
            f"multipliers {multipliers}{more})"
        )


def point_table(points: Iterable[Orbit], names: Iterable[str]) -> "pd.DataFrame":
    """A row for each bifurcation: its kind, its period and the named parameters."""
    import pandas as pd

    names = list(names)
    rows: list[list[Any]] = [
        [point.kind, point.period, *(point.parameters[name] for name in names)] for point in points
    ]
    return pd.DataFrame(rows, columns=["kind", "period", *names])
