"""Running year maps in batches."""

from jaxcycles.simulation._result import Simulation
from jaxcycles.simulation._simulate import simulate

__all__ = ["Simulation", "simulate"]
