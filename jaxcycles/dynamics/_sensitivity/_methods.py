"""The methods of Morris and of Sobol: a design in the unit cube, and indices from its outputs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError, check_count

_RESAMPLES = 500
_MOST = 2**22
_FEWEST = 2


def _problem(dimensions: int) -> dict[str, Any]:
    names = [f"x{index}" for index in range(dimensions)]
    return {"num_vars": dimensions, "names": names, "bounds": [[0.0, 1.0]] * dimensions}


@dataclass(frozen=True)
class Morris:
    """Elementary effects: along a trajectory, each parameter in turn jumps about half its range."""

    trajectories: int
    levels: int

    def __post_init__(self) -> None:
        check_count("trajectories", self.trajectories, _FEWEST, _MOST)
        check_count("levels", self.levels, 2)

    def __str__(self) -> str:
        return f"Morris, {self.trajectories} trajectories on {self.levels} levels"

    def design(self, dimensions: int, seed: int) -> np.ndarray:
        """The trajectories' points, one after another."""
        from SALib.sample import morris

        # SALib's pairs are uneven on an odd number of levels. On twice as many, it pairs j with
        # j + levels; pairing j with the level half way round instead visits all equally often.
        doubled = 2 * self.levels
        sample = morris.sample(_problem(dimensions), self.trajectories, doubled, seed=seed)
        upper, level = np.divmod(np.rint(sample * (doubled - 1)), self.levels)
        return (level + upper * (self.levels // 2)) % self.levels / (self.levels - 1)

    def indices(self, design: np.ndarray, outputs: np.ndarray, seed: int) -> pd.DataFrame:
        """A row for each parameter. An effect is left out if either of its outputs is NaN."""
        from SALib.analyze import morris

        rows = []
        for effects in self._effects(design, outputs).T:
            known = effects[~np.isnan(effects)]
            row = dict.fromkeys(("mu_star", "mu_star_conf", "mu", "sigma"), math.nan)
            if len(known) >= _FEWEST:
                # SALib assumes equal jumps and no gaps, so each effect goes in as a jump of one.
                ends = np.stack([np.zeros_like(known), known], axis=1).ravel()
                jumps = np.tile([[0.0], [1.0]], (len(known), 1))
                found = morris.analyze(
                    _problem(1), jumps, ends, _RESAMPLES, num_levels=2, seed=seed
                )
                row = {name: float(found[name][0]) for name in row}
            rows.append(row | {"n": len(known)})
        return pd.DataFrame(rows)

    def noise_floor(self, design: np.ndarray, outputs: np.ndarray, variances: np.ndarray) -> float:
        """The mu* of a parameter with no effect, given normal noise of these variances."""
        by_trajectory = variances.reshape(self.trajectories, -1)
        spread = np.sqrt(by_trajectory[:, 1:] + by_trajectory[:, :-1])
        jumps = np.abs(self._jumps(design)).sum(axis=2)
        return math.sqrt(2 / math.pi) * pd.Series((spread / jumps).ravel()).mean()

    def _jumps(self, design: np.ndarray) -> np.ndarray:
        return np.diff(design.reshape(self.trajectories, -1, design.shape[1]), axis=1)

    def _effects(self, design: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The change in output for each unit of a parameter's range: (trajectories, parameters)."""
        jumps = self._jumps(design)
        changes = np.diff(outputs.reshape(self.trajectories, -1), axis=1)
        when = np.abs(jumps).argmax(axis=1)
        return np.take_along_axis(changes, when, axis=1) / jumps.sum(axis=1)


@dataclass(frozen=True)
class Sobol:
    """Shares of the output's variance, by Saltelli's design and the estimators in SALib."""

    samples: int

    def __post_init__(self) -> None:
        if check_count("samples", self.samples, _FEWEST, _MOST).bit_count() != 1:
            nearest = 2 ** round(math.log2(self.samples))
            raise InputError(
                f"samples must be a power of 2, such as {nearest}, not {self.samples}."
            )

    def __str__(self) -> str:
        return f"Sobol, {self.samples} samples"

    def design(self, dimensions: int, seed: int) -> np.ndarray:
        """For each sample two independent points, and between them one for each parameter."""
        from SALib.sample import sobol

        return sobol.sample(_problem(dimensions), self.samples, calc_second_order=False, seed=seed)

    def indices(self, design: np.ndarray, outputs: np.ndarray, seed: int) -> pd.DataFrame:
        """A row for each parameter. A sample is left out if any of its outputs is NaN."""
        from SALib.analyze import sobol

        blocks, problem = outputs.reshape(self.samples, -1), _problem(design.shape[1])
        known = blocks[~np.isnan(blocks).any(axis=1)]
        names = ("ST", "ST_conf", "S1", "S1_conf")
        found = {name: np.full(design.shape[1], math.nan) for name in names}
        if len(known) >= _FEWEST and np.ptp(known[:, [0, -1]]) > 0:
            # A resample of an output that seldom varies can have no variance to share out.
            with np.errstate(invalid="ignore", divide="ignore"):
                found = sobol.analyze(problem, known.ravel(), False, _RESAMPLES, seed=seed)
        return pd.DataFrame({name: found[name] for name in names}).assign(n=len(known))

    def noise_floor(self, design: np.ndarray, outputs: np.ndarray, variances: np.ndarray) -> float:
        """The total index of a parameter with no effect, if outputs have this much noise."""
        overall = pd.Series(outputs).var()
        return pd.Series(variances).mean() / overall if overall > 0 else math.nan
