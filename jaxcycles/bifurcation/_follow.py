"""`follow`: the branch through one cycle or bifurcation."""

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.bifurcation._branch import Branch
from jaxcycles.bifurcation._checks import (
    Ranges,
    check_deterministic,
    check_ranges,
    check_stepping,
)
from jaxcycles.bifurcation._continuation import continue_from, double, settle
from jaxcycles.bifurcation._equations import Equations
from jaxcycles.bifurcation._multipliers import KINDS, PERIOD_DOUBLING, is_repeated
from jaxcycles.bifurcation._orbit import Orbit
from jaxcycles.bifurcation._year_map import YearMap


def follow(
    orbit: Orbit,
    vary: Ranges,
    *,
    switch: bool = False,
    step: float = 0.05,
    max_steps: int = 2000,
) -> Branch:
    """Follow a cycle in one parameter, or a bifurcation in two, in both directions.

    Args:
        orbit: a cycle from `find_cycles`, or one of a result's `points`.
        vary: each parameter's (low, high), as in `{"g": (0, 1)}`.
        switch: at a period doubling, follow the doubled cycle in place of the original.
        step: the longest step, as a fraction of the range.
        max_steps: the most steps to take in each direction.
    """
    if not isinstance(orbit, Orbit):
        raise InputError(
            f"follow takes one Orbit, such as find_cycles(model, 3)[0], not {type(orbit).__name__}."
        )
    names, low, high = check_ranges(orbit.model, vary, most=2)
    check_deterministic(orbit.model, names)
    stepping = check_stepping(step, max_steps)
    values = np.array([orbit.parameters[name] for name in names])
    for name, value, first, last in zip(names, values, low, high, strict=True):
        if not first <= value <= last:
            raise InputError(
                f"The orbit is at {name} = {value:g}, outside the range {first:g} to {last:g}."
            )
    if switch and (orbit.kind != PERIOD_DOUBLING or len(names) != 1):
        raise InputError("switch=True needs a period-doubling point, and one parameter to vary.")
    if len(names) == 2 and orbit.kind not in KINDS:
        raise InputError(
            "Only a fold, period-doubling or Neimark-Sacker point can be followed in two "
            "parameters. Follow this cycle in one, then take one of that branch's points."
        )
    if len(names) == 2 and is_repeated(str(orbit.kind), orbit.multipliers):
        raise InputError(
            "Several multipliers cross the circle together at this point, so it cannot be followed "
            "as a curve. Use bifurcate with both parameters, which maps its boundary."
        )

    year_map, cycle = YearMap(orbit.model, names), (np.log(orbit.densities), values)
    kind = orbit.kind if len(names) == 2 else None
    equations = Equations(year_map, orbit.period * (2 if switch else 1), low, high, kind)
    start = double(equations, cycle) if switch else settle(equations, equations.pack(*cycle))
    if start is None:
        raise InputError(
            f"No branch starts from {orbit!r} within the range. Widen the range, or check that "
            f"{' and '.join(names)} can move the cycle."
        )
    return Branch(continue_from(equations, start, stepping))
