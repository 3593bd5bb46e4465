"""The densities that a forecast starts from, where the data are taken as exact."""

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError
from jaxcycles.engines._base import Generator
from jaxcycles.engines._problem._parameters import PEAK_ABOVE
from jaxcycles.engines._problem._problem import Problem
from jaxcycles.engines._problem._running import State


def last_state(
    problem: Problem, values: np.ndarray, at: int, runs: int, rng: Generator
) -> tuple[State, list[str]]:
    """The state of each run at a census, and what had to be filled in."""
    survey, columns, notes = problem.survey, [], []
    origin, sites = survey.first_year + at, len(survey.sites)
    label = survey.clock.label
    for density in np.moveaxis(survey.densities(), -1, 0):
        floor = density[density > 0].min() / 2
        logs = pd.DataFrame(np.log(np.maximum(density, floor)))
        spread = np.sqrt(np.nan_to_num(logs.var(axis=1).mean()))
        for lag in range(max(problem.process.order, 1)):
            row, year = logs.reindex([at - lag]).to_numpy()[0], label(origin - lag)
            if (missing := np.isnan(row)).all():
                raise InputError(
                    f"A forecast from {label(origin)} needs a density for {year}, and there is "
                    "none. Choose another origin."
                )
            columns.append(np.tile(row, (runs, 1)))
            if missing.any():
                # The fewer the sites that were sampled, the less sure is their mean.
                centre = rng.normal(np.nanmean(row), spread / np.sqrt((~missing).sum()), (runs, 1))
                columns[-1][:, missing] = rng.normal(centre, spread, (runs, missing.sum()))
                notes.append(
                    f"In {year}, {missing.sum()} of {sites} sites have no record. They are drawn "
                    "around the others, with the usual spread among sites."
                )
            if zeros := (density[at - lag] == 0).sum():
                notes.append(
                    f"In {year}, {zeros} of {sites} sites have a zero. It is taken as {floor:.3g}, "
                    "half the smallest density seen."
                )
    recent = np.append(np.nan, problem.censuses.regional)[[at + 1, at]]
    last_unknown = PEAK_ABOVE in problem.parameters and np.isnan(recent[1])
    if last_unknown and recent[0] <= values[problem.parameters.index(PEAK_ABOVE)]:
        raise InputError(
            f"The phase of {label(origin)} is unknown without {label(origin - 1)}. Set origin."
        )
    return State(np.stack(columns, axis=-1), np.tile(recent, (runs, 1))), notes
