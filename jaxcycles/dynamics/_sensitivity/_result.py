"""What `sensitivity` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from jaxcycles._errors import unknown_name
from jaxcycles._plottable import Plottable

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Plottable):
    """How much each parameter matters to each output.

    Attributes:
        method: "morris" or "sobol".
        ranges: the (low, high) over which each parameter was varied.
        noise: with replicates, the index that chance alone would give each output.
        runs: the sweep: every point's parameters and outputs.
        notes: what was assumed or left out, one sentence each.
    """

    method: str
    ranges: dict[str, tuple[float, float]]
    noise: dict[str, float]
    runs: "xr.Dataset"
    notes: tuple[str, ...]
    _design: str
    _indices: pd.DataFrame

    _plotter = "sensitivity"

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs that were analysed."""
        return tuple(self._indices.index.unique("output"))

    @property
    def _index(self) -> str:
        """The column that ranks parameters."""
        return "mu_star" if self.method == "morris" else "ST"

    def ranking(self, output: str | None = None) -> pd.DataFrame:
        """The indices for one output, by default the first, with the largest mu* or ST on top."""
        output = self.outputs[0] if output is None else output
        if output not in self.outputs:
            raise unknown_name("output", output, self.outputs)
        return self._indices.loc[output].sort_values(self._index, ascending=False, kind="stable")

    def to_pandas(self) -> pd.DataFrame:
        """A row for each (output, parameter).

        Morris gives `mu_star`, `mu` and `sigma`; Sobol the total index `ST` and the first-order
        `S1`. `_conf` is the half-width of a 95% bootstrap interval, and `n` the number of effects
        or samples used.
        """
        return self._indices.copy()

    def to_xarray(self) -> "xr.Dataset":
        """The indices over the dimensions "output" and "parameter"."""
        labels = {"output": list(self.outputs), "parameter": list(self.ranges)}
        return self._indices.to_xarray().reindex(labels)

    def __repr__(self) -> str:
        runs = self.runs.sizes["point"] * self.runs.sizes.get("replicate", 1)
        table = pd.DataFrame({name: self._indices.loc[name][self._index] for name in self.outputs})
        table = table.loc[self.ranking().index].rename_axis(None)
        if self.noise:
            table.loc["(noise alone)"] = pd.Series(self.noise)
        meaning = (
            "mu*: the mean absolute change in an output, for a change of a parameter's whole range"
            if self.method == "morris"
            else "ST: the share of an output's variance in which a parameter takes part"
        )
        shown = table.to_string(float_format="{:.3g}".format, na_rep="-")
        return "\n".join(
            [f"Sensitivity: {self._design}, {runs:,} runs", meaning, shown, *self.notes]
        )
