"""A fitted map's growth curves, ready to draw."""

import numpy as np
import pandas as pd

from jaxcycles.fitting._bootstrap import Bootstrap
from jaxcycles.fitting._projection import moments
from jaxcycles.fitting._result import Fit, refittable
from jaxcycles.models._phases import PhaseDependent

_POINTS, _MOST_REFITS = 200, 1000
# This year's regional density and last year's, for a year in each phase.
_REGIONAL = {"I": (0.0, 0.0), "L": (0.0, np.inf), "P": (np.inf, 0.0)}


def growth_curves(fit: Fit, bootstrap: Bootstrap | None = None) -> dict[str, pd.DataFrame]:
    """`growth` against `density` over the range of the data, with a band if there are refits.

    There is a curve for each group of phases, under the group's name, with earlier densities at
    their median. A delayed map without phases has a curve for a low and for a high earlier density.
    """
    problem = refittable(fit, "A growth curve")
    template, history = problem.layout.template, problem.rates.history
    cases = {"": (history, "I", 0.5)}
    if isinstance(template, PhaseDependent):
        groups = problem.groups(fit._values)[: fit.n]
        cases = {
            name: (history[groups == at], name[0], 0.5) for at, name in enumerate(template.maps)
        }
    elif template.order > 1:
        cases = {
            f"last year {np.quantile(history[:, 1], share):.4g}": (history, "I", share)
            for share in (0.15, 0.85)
        }
    values = fit._values[None]
    if bootstrap is not None:
        values = np.vstack([values, bootstrap._values[:_MOST_REFITS]])
    curves = {}
    for label, (seen, phase, share) in cases.items():
        points = np.tile(np.quantile(seen, share, axis=0), (_POINTS, 1))
        points[:, 0] = np.geomspace(seen[:, 0].min(), seen[:, 0].max(), _POINTS)
        average = np.zeros(len(problem.layout.effects))
        growth = moments(problem.layout, values, points, np.array(_REGIONAL[phase]), average)[0]
        curves[label] = curve = pd.DataFrame({"density": points[:, 0], "growth": growth[0]})
        if bootstrap is not None:
            shares = [(1 - bootstrap.level) / 2, (1 + bootstrap.level) / 2]
            curve["low"], curve["high"] = np.nanquantile(growth[1:], shares, axis=0)
    return curves
