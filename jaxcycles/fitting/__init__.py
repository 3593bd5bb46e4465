"""Estimates of a model's parameters, how sure they are, and what they predict."""

from jaxcycles.fitting._bootstrap import Bootstrap, bootstrap
from jaxcycles.fitting._compare import compare
from jaxcycles.fitting._cross_validation import CrossValidation, cross_validate
from jaxcycles.fitting._fit import fit
from jaxcycles.fitting._forecast import forecast
from jaxcycles.fitting._forecast_result import Forecast
from jaxcycles.fitting._loss import loss
from jaxcycles.fitting._profile import Profile, profile
from jaxcycles.fitting._result import Fit
from jaxcycles.fitting._surface import rss_surface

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
