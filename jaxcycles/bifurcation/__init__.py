"""Cycles, their continuation and their bifurcations, for any deterministic year map."""

from jaxcycles.bifurcation._bifurcate import bifurcate
from jaxcycles.bifurcation._branch import Branch
from jaxcycles.bifurcation._diagram import BifurcationDiagram
from jaxcycles.bifurcation._find import find_cycles
from jaxcycles.bifurcation._follow import follow
from jaxcycles.bifurcation._limit_cycles import limit_cycles
from jaxcycles.bifurcation._map import BifurcationMap
from jaxcycles.bifurcation._orbit import LimitCycle, Orbit
from jaxcycles.bifurcation._orbit_diagram import OrbitDiagram, orbit_diagram

__all__ = [
    "BifurcationDiagram",
    "BifurcationMap",
    "Branch",
    "LimitCycle",
    "Orbit",
    "OrbitDiagram",
    "bifurcate",
    "find_cycles",
    "follow",
    "limit_cycles",
    "orbit_diagram",
]
