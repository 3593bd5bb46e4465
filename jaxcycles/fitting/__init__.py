"""Estimates of a model's parameters, how sure they are, and what they predict."""

from jaxcycles.fitting._fit import fit
from jaxcycles.fitting._result import Fit

__all__ = ["Fit", "fit"]
