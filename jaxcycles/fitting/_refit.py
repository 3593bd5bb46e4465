"""A fit repeated on many altered copies of its data."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcycles.fitting._objectives import Sample
from jaxcycles.fitting._problem import Problem
from jaxcycles.fitting._solver import CONVERGED
from jaxcycles.fitting._uncertainty import assess


class Refits(NamedTuple):
    """One row for each data set. What a data set says nothing about is NaN."""

    values: np.ndarray
    mean: np.ndarray
    converged: np.ndarray
    identified: np.ndarray

    @property
    def status(self) -> np.ndarray:
        """As `Fit.status`."""
        ended = np.where(self.converged, "converged", "not converged")
        return np.where(self.identified, ended, "not identified")


def refit(
    problem: Problem,
    starts: np.ndarray,
    count: int,
    samples: Callable[[slice], Sample],
    *,
    tolerance: float = CONVERGED,
    progress: bool = False,
) -> Iterator[tuple[slice, Refits]]:
    """Fit `count` data sets from `starts`, a batch at a time. `samples` makes each batch."""
    batches = list(problem.batches(count))
    if progress and len(batches) > 1:
        from tqdm.auto import tqdm

        batches = tqdm(batches, desc="Refitting", unit="batch", leave=False, delay=1)
    for batch in batches:
        sample = samples(batch)
        found = problem.solve(
            np.broadcast_to(starts, (batch.stop - batch.start, *starts.shape)),
            sample,
            tolerance=tolerance,
        )
        feasible = np.isfinite(found.loss)
        identified = ~assess(problem, found).unidentified.any(axis=-1) | ~feasible
        values = np.where(feasible[:, None] | ~problem.estimated, found.values, np.nan)
        mean, groups = found.mean, problem.groups(found.values, sample)
        for group, size in enumerate(problem.curve_sizes):
            # Otherwise such a group would keep its start, which has seen all the data.
            starved = (((sample.weight > 0) & (groups == group)).sum(axis=-1) < size)[:, None]
            if starved.any():
                values = np.where(
                    starved & problem.members[group] & problem.estimated, np.nan, values
                )
                mean = np.where(starved & (groups == group), np.nan, mean)
        yield batch, Refits(values, mean, found.converged, identified)
