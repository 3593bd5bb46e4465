"""Measuring a model over many parameter sets: designs, measures, the runner and its store."""

from jaxcycles.sweeps._attractors import Attractors
from jaxcycles.sweeps._basins import basins
from jaxcycles.sweeps._designs import Design, grid, latin_hypercube, points, sobol
from jaxcycles.sweeps._sensitivity import sensitivity
from jaxcycles.sweeps._sensitivity_result import Sensitivity
from jaxcycles.sweeps._statistics import Statistics
from jaxcycles.sweeps._sweep import sweep

__all__ = [
    "Attractors",
    "Design",
    "Sensitivity",
    "Statistics",
    "basins",
    "grid",
    "latin_hypercube",
    "points",
    "sensitivity",
    "sobol",
    "sweep",
]
