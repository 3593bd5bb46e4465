"""The patterns of a cycle, as numbers that are near normal from run to run.

They are those of `jaxcycles.patterns`: level, amplitude, period and the shape of growth. None is a
function of the others, since that would put all runs on a curved surface, which no normal fits.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles.engines._problem._problem import Problem

Named = dict[str, Array]

_MOST_LAGS = 12
_MANY_ZEROS = 0.1


@dataclass(frozen=True)
class CyclePatterns:
    """The default statistics, of an index by (census, site, quantity) with NaN for a gap.

    Attributes:
        seasons, sites: those that have a mean of their own.
        zeros: for each quantity, whether the data have enough zeros for their share to count.
    """

    quantities: tuple[str, ...]
    seasons: tuple[str, ...]
    sites: tuple[str, ...]
    zeros: tuple[bool, ...]

    @classmethod
    def of(cls, problem: Problem) -> "CyclePatterns":
        survey, names = problem.survey, problem.parameters.names
        slots = survey.times[: len(survey.slots)] % 1
        by_site = problem.parameters.by_site or any(name.startswith("sd_") for name in names)
        zeros = (survey.table["value"] == 0).groupby(survey.table["variable"]).mean()
        return cls(
            tuple(survey.panels),
            tuple(f"{slot:.2f}" for slot in slots),
            survey.sites if by_site else (),
            tuple(bool(zeros[name] >= _MANY_ZEROS) for name in survey.panels),
        )

    def __call__(self, index: Array, data: Array) -> Named:
        # As in `patterns`, a zero stands for half of the least that was ever seen.
        offsets = jnp.min(data, axis=(0, 1), where=data > 0, initial=jnp.inf) / 2
        found: Named = {}
        centred = {}
        for at, name in enumerate(self.quantities):
            own, centred[name] = self._of_one(index[..., at], offsets[at], self.zeros[at])
            prefix = f"{name}: " * (len(self.quantities) > 1)
            found |= {prefix + label: value for label, value in own.items()}
        for (one, x), (other, y) in combinations(centred.items(), 2):
            pairs = {"with": (x, y), "before": (x[:-1], y[1:]), "after": (x[1:], y[:-1])}
            found |= {f"{one} {how} {other}": _correlation(*both) for how, both in pairs.items()}
        return found

    def _of_one(self, index: Array, offset: Array, zeros: bool) -> tuple[Named, Array]:
        logs, each_year = jnp.log(index + offset), len(self.seasons)
        means = [jnp.nanmean(logs[at::each_year]) for at in range(each_year)]
        labels = [f"mean log at {season}" for season in self.seasons]
        found = dict(zip(labels if each_year > 1 else ["mean log"], means, strict=True))
        x = logs - jnp.stack(means)[np.arange(len(logs)) % each_year, None]
        if self.sites:
            levels = jnp.nanmean(x, axis=0)
            found |= {f"level of {site}": levels[at] for at, site in enumerate(self.sites) if at}
            x -= levels
        variance, mean = jnp.nanmean(x**2), jnp.nanmean(index)
        found |= {
            "log mean": jnp.log(mean + offset),
            "log SD of logs": jnp.log(variance) / 2,
            "log peak over mean": jnp.log((jnp.nanmax(index) + offset) / (mean + offset)),
        }
        if zeros:
            found["share of zeros"] = (index == 0).sum() / (index >= 0).sum()
        for lag in range(1, min(2 + 3 * each_year, _MOST_LAGS, len(x) // 4) + 1):
            found[f"autocorrelation {lag}"] = _correlation(x[:-lag], x[lag:])
        growth = x[1:] - x[:-1]
        square, cube = _bends(jnp.where(jnp.isnan(growth), jnp.nan, x[:-1] / jnp.sqrt(variance)))
        found["growth on density squared"] = _correlation(growth, square)
        found["growth on density cubed"] = _correlation(growth, cube)
        if x.shape[1] > 1:
            elsewhere = jnp.nansum(growth, axis=1, keepdims=True) - growth
            found["synchrony"] = _correlation(growth, elsewhere)
        return found, x


@dataclass(frozen=True)
class OwnStatistics:
    """A user's function, given the series in the shape of the user's data."""

    function: Callable[[Any], Any]
    quantities: tuple[str, ...]

    def __call__(self, index: Array, data: Array) -> Named:
        index = index[:, 0] if index.shape[1] == 1 else index
        series = {name: index[..., at] for at, name in enumerate(self.quantities)}
        given = self.function(series if len(series) > 1 else index[..., 0])
        if not isinstance(given, Mapping):
            parts = given if isinstance(given, list | tuple) else [given]
            given = {"statistic": jnp.concatenate([jnp.ravel(jnp.asarray(x)) for x in parts])}
        found: Named = {}
        for name, value in given.items():
            value = jnp.asarray(value, float)
            found |= {
                f"{name} {at + 1}" if value.ndim else name: x for at, x in enumerate(value.ravel())
            }
        return found


def _correlation(x: Array, y: Array) -> Array:
    """Fisher's z, of centred values, over the pairs with no gap."""
    both = ~jnp.isnan(x + y)
    x, y = jnp.where(both, x, 0.0), jnp.where(both, y, 0.0)
    return jnp.arctanh((x * y).sum() / jnp.sqrt((x**2).sum() * (y**2).sum()) * (1 - 1e-6))


def _bends(x: Array) -> list[Array]:
    """The square and the cube, each less what lower powers explain."""
    basis = [x * 0 + 1]
    for _ in range(3):
        power = basis[-1] * x
        basis.append(power - sum(b * jnp.nansum(power * b) / jnp.nansum(b**2) for b in basis[-2:]))
    return basis[2:]
