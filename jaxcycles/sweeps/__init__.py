"""Measuring a model over many parameter sets: designs, measures, the runner and its store."""

from jaxcycles.sweeps._attractors import Attractors
from jaxcycles.sweeps._basins import basins
from jaxcycles.sweeps._designs import Design, grid, latin_hypercube, points, sobol
from jaxcycles.sweeps._statistics import Statistics
from jaxcycles.sweeps._sweep import sweep

__all__ = [
    "Attractors",
    "Design",
    "Statistics",
    "basins",
    "grid",
    "latin_hypercube",
    "points",
    "sobol",
    "sweep",
]
