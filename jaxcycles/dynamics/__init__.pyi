from ._attractors._measure import Attractors as Attractors
from ._basins import basins as basins
from ._exponents._lyapunov import Lyapunov as Lyapunov
from ._sensitivity._analysis import sensitivity as sensitivity
from ._sensitivity._result import Sensitivity as Sensitivity
from ._sweep import sweep as sweep
