"""A fitted map's growth curves, ready to draw."""

import numpy as np
import pandas as pd

from jaxcycles.engines._problem._process import REGIONAL_IN_PHASE
from jaxcycles.inference._fitting._bootstrap import Bootstrap
from jaxcycles.inference._fitting._derived import growth_and_slopes
from jaxcycles.inference._fitting._result import Fit

_POINTS, _MOST_REFITS = 200, 1000


def growth_curves(fit: Fit, bootstrap: Bootstrap | None = None) -> dict[str, pd.DataFrame]:
    """`growth` against `density` over the range of the data, with a band if there are refits.

    There is a curve for each group of phases, under the group's name, with earlier densities at
    their median. A delayed map without phases has a curve for a low and for a high earlier density.
    """
    problem, cases = fit._problem, {}
    process, history = problem.process, problem.search.own.history
    groups = fit._engine.groups(problem, fit._values)[: fit.n]
    for at, name in enumerate(process.maps):
        cases[name] = (history[groups == at], name[:1] or "I", 0.5)
    if "" in cases and process.order > 1:
        noun = problem.survey.clock.noun
        cases = {
            f"last {noun} {np.quantile(history[:, 1], share):.4g}": (history, "I", share)
            for share in (0.15, 0.85)
        }
    values = fit._values[None]
    if bootstrap is not None:
        values = np.vstack([values, bootstrap._values[:_MOST_REFITS]])
    curves = {}
    for label, (seen, phase, share) in cases.items():
        points = np.tile(np.quantile(seen, share, axis=0), (_POINTS, 1))
        points[:, 0] = np.geomspace(seen[:, 0].min(), seen[:, 0].max(), _POINTS)
        logs = np.broadcast_to(np.log(points), (len(values), *points.shape))
        regional = np.array(REGIONAL_IN_PHASE[phase])
        growth = np.asarray(
            growth_and_slopes(process, problem.parameters, values, logs, regional)[0]
        )
        curves[label] = curve = pd.DataFrame({"density": points[:, 0], "growth": growth[0]})
        if bootstrap is not None:
            shares = [(1 - bootstrap.level) / 2, (1 + bootstrap.level) / 2]
            curve["low"], curve["high"] = np.nanquantile(growth[1:], shares, axis=0)
    return curves
