"""Bayesian inference with NumPyro: `infer`, the models behind it, and its result."""

from jaxcycles.inference._bayes._infer import infer, numpyro_model
from jaxcycles.inference._bayes._posterior import Posterior, load_posterior

__all__ = ["Posterior", "infer", "load_posterior", "numpyro_model"]
