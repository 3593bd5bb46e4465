"""Estimates of a model's parameters, how sure they are, and what they predict."""

from jaxcycles.inference._fitting._bootstrap import Bootstrap, bootstrap
from jaxcycles.inference._fitting._compare import compare
from jaxcycles.inference._fitting._cross_validation import CrossValidation, cross_validate
from jaxcycles.inference._fitting._fit import fit
from jaxcycles.inference._fitting._forecast import forecast
from jaxcycles.inference._fitting._forecast_result import Forecast
from jaxcycles.inference._fitting._loss import loss
from jaxcycles.inference._fitting._profile import Profile, profile
from jaxcycles.inference._fitting._result import Fit
from jaxcycles.inference._fitting._surface import rss_surface

__all__ = [
    "Bootstrap",
    "CrossValidation",
    "Fit",
    "Forecast",
    "Profile",
    "bootstrap",
    "compare",
    "cross_validate",
    "fit",
    "forecast",
    "loss",
    "profile",
    "rss_surface",
]
