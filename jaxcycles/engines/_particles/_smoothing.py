"""The hidden densities given later censuses too, from the particles' family trees."""

import numpy as np

from jaxcycles.engines._base import Generator
from jaxcycles.engines._particles._filter import Pass

_LEVELS = np.array([0.5, 0.025, 0.975])
_LONGEST_LAG, _FEWEST_ANCESTORS = 20, 30


def smoothed(passes: list[Pass]) -> np.ndarray:
    """The median, lower and upper log density, by (those three, census, place, quantity).

    A particle counts by its descendants. Far enough on, all have one ancestor and a band would
    vanish, so they are followed only while enough lines are left in all the passes together.
    """
    units, censuses, _, places, quantities = passes[0].logs.shape
    found = np.empty((3, censuses, units, places * quantities))
    for unit, at in np.ndindex(units, censuses):
        weights = _descendants(np.stack([x.parents[unit, at : at + _LONGEST_LAG] for x in passes]))
        logs = np.concatenate([each.logs[unit, at] for each in passes]).reshape(len(weights), -1)
        kept = weights > 0
        found[:, at, unit] = np.quantile(
            logs[kept], _LEVELS, axis=0, weights=weights[kept], method="inverted_cdf"
        )
    return found.reshape(3, censuses, units * places, quantities)


def one_path(found: Pass, rng: Generator) -> np.ndarray:
    """The log densities of one last particle's ancestors, by (census, place, quantity)."""
    logs, parents = np.asarray(found.logs), np.asarray(found.parents)
    units, path = np.arange(len(logs)), []
    line = rng.integers(parents.shape[2], size=len(units))
    for at in reversed(range(parents.shape[1])):
        line = parents[units, at, line]
        path.append(logs[units, at, line].reshape(-1, logs.shape[-1]))
    return np.array(path[::-1])


def _descendants(parents: np.ndarray) -> np.ndarray:
    """From parents by (pass, census, particle): the descendants of those at the first census."""
    passes, _, count = parents.shape
    offsets = count * np.arange(passes)[:, None]
    line, weights = np.arange(passes * count), None
    for step in parents.swapaxes(0, 1):
        line = line[(step + offsets).ravel()]
        counts = np.bincount(line, minlength=len(line))
        lines = len(line) ** 2 / (counts**2).sum()
        if weights is not None and lines < _FEWEST_ANCESTORS * passes:
            break
        weights = counts
    return weights  # type: ignore[return-value]
