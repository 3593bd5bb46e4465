"""In which part of the year growth depends on density, given two censuses a year."""

from dataclasses import dataclass

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.data import Panel
from jaxcycles.inference import fit
from jaxcycles.models import Gompertz
from jaxcycles.report._evidence import _monte_carlo as monte_carlo


@dataclass(frozen=True)
class SeasonTest:
    """Growth from one census to the next.

    Attributes:
        slope: on log density at its start, as counted. Counting error makes it too steep.
        p_if_exact: that slope's one-sided p.
        p: that of the slope on the census before, whose error is not in the growth rate.
    """

    slope: float
    p_if_exact: float
    p: float


def season_test(
    earlier: np.ndarray, start: np.ndarray, end: np.ndarray, rng: np.random.Generator
) -> SeasonTest:
    """Test growth from `start` to `end`. `earlier` is the `end` of a year before; all are logs."""
    rows = np.flatnonzero(~np.isnan(earlier + start + end))
    if len(rows) < monte_carlo.FEWEST_YEARS:
        raise InputError(
            f"The test needs {monte_carlo.FEWEST_YEARS} runs of three censuses, and the data "
            f"have {len(rows)}."
        )
    observed = monte_carlo.without_line(np.array([earlier, start, end])[:, rows], rows)
    if (
        min(observed.std(axis=1).min(), np.std(observed[2] - observed[1]))
        < monte_carlo.NO_VARIATION
    ):
        raise InputError("One of the censuses does not fluctuate, or repeats the other.")
    # The null is a random walk in both seasons, in which chance slopes are the steepest.
    steps = rng.standard_normal((monte_carlo.SURROGATES, 2 * len(start) + 1))
    steps[:, 2::2] *= np.std(observed[2] - observed[1])
    steps[:, 1::2] *= np.std(observed[1] - observed[0])
    walks = steps.cumsum(axis=1)
    before, first, last = (
        np.vstack([observed[k], monte_carlo.without_line(walks[:, 2 * rows + k], rows)])
        for k in range(3)
    )
    growth = last - first

    def p(density: np.ndarray) -> float:
        return monte_carlo.rank(
            np.vecdot(growth, density)
            / np.sqrt(np.vecdot(growth, growth) * np.vecdot(density, density))
        )

    return SeasonTest(_slope(start[rows], end[rows], rows), p(first), p(before))


def _slope(start: np.ndarray, end: np.ndarray, years: np.ndarray) -> float:
    """That of growth on log density, beside a trend."""
    panel = Panel.from_array(
        np.exp(np.column_stack([start, end]))[:, None],
        years=years,
        seasons=["start", "end"],
        covariates={"time": years},
    )
    fitted = fit(Gompertz(), panel, census="start", until="end", covariates="time")
    return fitted.parameters["alpha"]
