"""A fit repeated on many altered copies of its data."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxcycles.engines._base import CONVERGED, Solution
from jaxcycles.inference._fitting._result import Fit
from jaxcycles.inference._fitting._uncertainty import assess


def refit(
    fit: Fit,
    count: int,
    data: Callable[[slice], Any],
    *,
    afresh: bool = True,
    tolerance: float = CONVERGED,
    progress: bool = False,
) -> Iterator[tuple[Solution, np.ndarray]]:
    """Fit `count` data sets a batch at a time, and say which refits are identified.

    `data` makes each batch. Refits start from the estimates, and if `afresh` from the search's
    spare starts too. What a data set says nothing about is NaN.
    """
    engine, problem = fit._engine, fit._problem
    starts = np.array([fit._values, *problem.search.spare_starts[: None if afresh else 0]])
    batches: Any = list(engine.batches(problem, count))
    if progress and len(batches) > 1:
        from tqdm.auto import tqdm

        batches = tqdm(batches, desc="Refitting", unit="batch", leave=False, delay=1)
    maximise = engine.for_refits(problem, count * len(starts))
    for batch in batches:
        each = np.broadcast_to(starts, (batch.stop - batch.start, *starts.shape))
        found = maximise(each, data(batch), tolerance=tolerance)
        feasible = np.isfinite(found.loss)
        identified = ~assess(engine, problem, found).unidentified.any(axis=-1) | ~feasible
        values = np.where(feasible[:, None] | ~problem.estimated, found.values, np.nan)
        yield found._replace(values=values), identified
