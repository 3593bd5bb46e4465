"""How far a fit can be trusted to predict, and what its forecasts say."""

from dataclasses import replace

import numpy as np

from jaxcycles.engines._problem._parameters import SIGMA_YEAR
from jaxcycles.inference._fitting._bootstrap import Bootstrap
from jaxcycles.inference._fitting._cross_validation import CrossValidation
from jaxcycles.inference._fitting._fit import fit
from jaxcycles.inference._fitting._forecast_result import Forecast


def skill(validated: CrossValidation) -> float:
    """The share of the variance in next year's log density that was predicted.

    Predictive R2 is of growth rates, and reaches 0.5 for pure noise, in which a high year is
    usually followed by a lower one. This measure is then 0.
    """
    rows = validated.predictions
    later = np.log(rows.get("density", 1.0)) + rows["observed"]
    total = float(((later - later.mean()) ** 2).sum())
    return 1 - validated.press / total if total else np.nan


def rise_probability(ahead: Forecast) -> float:
    """The chance that the first year of a forecast is above the year that it starts from."""
    first = ahead.regional[:, 0]
    return float((first[~np.isnan(first)] > ahead.observed[ahead.years[0] - 1]).mean())


def with_shared_noise(refits: Bootstrap) -> Bootstrap:
    """The same curves, with the noise split into a part of each site's and a part that all share.

    Sites that rise and fall together make a regional mean less certain than independent ones do.
    The curves are held, since a fit with year effects takes their shape mostly from differences
    between sites in one year, which say more of counting error than of the regional cycle.
    """
    whole, problem = refits.fit, refits.fit._problem
    noise = np.array(problem.parameters.names)[problem.is_noise].tolist()
    split = fit(
        whole.model,
        whole.panel,
        fixed={name: value for name, value in whole.parameters.items() if name not in noise},
        census=problem.survey.census,
        covariates=problem.drivers.offsets,
        year_effects=True,
        starts=4,
    )
    levels = {name: split.parameters[name] for name in (*noise, SIGMA_YEAR)}
    samples = refits.samples.assign(**levels)
    return replace(refits, fit=replace(split, fixed=whole.fixed), samples=samples)
