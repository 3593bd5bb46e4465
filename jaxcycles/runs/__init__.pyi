from ._simulation._result import Simulation as Simulation
from ._simulation._simulate import simulate as simulate
from ._sweeps._designs import Design as Design
from ._sweeps._designs import grid as grid
from ._sweeps._designs import latin_hypercube as latin_hypercube
from ._sweeps._designs import points as points
from ._sweeps._designs import sobol as sobol
from ._sweeps._statistics import Statistics as Statistics
