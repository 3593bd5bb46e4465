"""What `patterns` returns."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles._plottable import Plottable
from jaxcycles.cycles._pattern_sample import FIELD, STATISTICS, Sample
from jaxcycles.data import Clock
from jaxcycles.runtime import small_work


@dataclass(frozen=True, eq=False, repr=False)
class Patterns(Plottable):
    """Density, period, amplitude and growth rates of models' runs, beside those of field data.

    Attributes:
        name: the quantity that was compared.
        notes: the conventions that were applied, one sentence each.
    """

    _simulated: dict[str, Sample]
    _observed: Sample | None
    name: str
    notes: tuple[str, ...]
    _clock: Clock = field(default_factory=Clock)

    _plotter = "patterns"

    @property
    def _samples(self) -> dict[str, Sample]:
        return self._simulated | ({} if self._observed is None else {"observed": self._observed})

    @small_work
    def to_pandas(self) -> pd.DataFrame:
        """A row for each (pattern, statistic); a column for each model, then one for the data."""
        columns = {label: sample.column() for label, sample in self._samples.items()}
        rows = pd.MultiIndex.from_tuples(
            next(iter(columns.values())), names=["pattern", "statistic"]
        )
        if self._observed is None:
            columns["field"] = FIELD
        table = {label: [x.get(row, math.nan) for row in rows] for label, x in columns.items()}
        return pd.DataFrame(table, index=rows)

    @property
    @small_work
    def series(self) -> pd.DataFrame:
        """Every series, also those left out of the table: its status and its own statistics.

        The status is "stationary", "trending", "too short" (under three values) or "failed".
        """
        frames = {label: self._in_units(sample) for label, sample in self._samples.items()}
        return pd.concat(frames, names=["source", "series"])

    def _in_units(self, sample: Sample) -> pd.DataFrame:
        return sample.series.assign(period=sample.series["period"] * self._clock.step)

    @small_work
    def check(self, *, level: float = 0.95) -> pd.DataFrame:
        """Whether each statistic of the panel is one that each model could well have given.

        `low` and `high` hold the middle `level` of the runs, and `p` is the two-sided share of
        runs at least as extreme as the panel. Like the panel, the runs are not filtered for
        stationarity. Site by site, a statistic is the median over sites.
        """
        if self._observed is None:
            raise InputError("check() compares runs with your own data: pass a panel to patterns.")
        if not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, not {level!r}.")
        sites = len(self._observed.density)
        observed = self._in_units(self._observed)[list(STATISTICS)].median()
        frames = {}
        for label, sample in self._simulated.items():
            statistics = self._in_units(sample)[list(STATISTICS)]
            runs = statistics.groupby(np.arange(len(statistics)) // sites).median()
            counted = runs.count()
            if observed["period"] > 0:
                # A run without a cycle is a miss, and not a cycle that is very short.
                runs["period"] = runs["period"].where(runs["period"] > 0)
            tail = np.minimum((runs <= observed).sum(), (runs >= observed).sum())
            p = np.minimum(1, 2 * (tail + 1) / (counted + 1))
            frames[label] = pd.DataFrame(
                {
                    "observed": observed,
                    "low": runs.quantile((1 - level) / 2),
                    "median": runs.median(),
                    "high": runs.quantile((1 + level) / 2),
                    "p": p.where(observed.notna() & (counted > 0)),
                    "runs": counted,
                }
            )
        return pd.concat(frames, names=["model", "statistic"])

    def __repr__(self) -> str:
        table = self.to_pandas().to_string(float_format="{:.4g}".format, na_rep="-")
        return "\n".join([f"Patterns of {self.name}", table, *self.notes])
