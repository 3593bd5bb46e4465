"""Cycles, their continuation and their bifurcations, for any deterministic year map."""

from jaxcycles.dynamics._bifurcation._bifurcate import bifurcate
from jaxcycles.dynamics._bifurcation._branch import Branch, follow
from jaxcycles.dynamics._bifurcation._cycles import find_cycles
from jaxcycles.dynamics._bifurcation._diagrams import BifurcationDiagram, BifurcationMap
from jaxcycles.dynamics._bifurcation._limit_cycles import limit_cycles
from jaxcycles.dynamics._bifurcation._orbit import LimitCycle, Orbit
from jaxcycles.dynamics._bifurcation._simulated import OrbitDiagram, orbit_diagram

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
