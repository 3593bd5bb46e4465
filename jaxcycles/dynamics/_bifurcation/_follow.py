"""`follow`: the branch through one cycle or bifurcation."""

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.dynamics._bifurcation._branch import Branch
from jaxcycles.dynamics._bifurcation._checks import (
    Ranges,
    check_deterministic,
    check_ranges,
    check_stepping,
)
from jaxcycles.dynamics._bifurcation._continuation import continue_from, double, settle
from jaxcycles.dynamics._bifurcation._equations import Equations
from jaxcycles.dynamics._bifurcation._laps import SEGMENTS, Laps, lap_map
from jaxcycles.dynamics._bifurcation._limit_cycles import from_hopf
from jaxcycles.dynamics._bifurcation._multipliers import (
    HOPF,
    KINDS,
    NEIMARK_SACKER,
    PERIOD_DOUBLING,
    is_repeated,
)
from jaxcycles.dynamics._bifurcation._orbit import LimitCycle, Orbit
from jaxcycles.dynamics._bifurcation._unforced import check_unforced
from jaxcycles.dynamics._bifurcation._year_map import YearMap
from jaxcycles.runtime import small_work


@small_work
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
        orbit: a cycle from `find_cycles` or `limit_cycles`, or one of a result's `points`.
        vary: each parameter's (low, high), as in `{"g": (0, 1)}`.
        switch: at a period doubling, follow the doubled cycle in place of the original; at a
            Hopf point, the limit cycles that are born there.
        step: the longest step, as a fraction of the range.
        max_steps: the most steps to take in each direction.
    """
    if not isinstance(orbit, Orbit):
        raise InputError(
            f"follow takes one Orbit, such as find_cycles(model, 3)[0], not {type(orbit).__name__}."
        )
    names, low, high = check_ranges(orbit.model, vary, most=2)
    check_deterministic(orbit.model, vary)
    stepping = check_stepping(step, max_steps)
    values = np.array([orbit.parameters[name] for name in names])
    for name, value, first, last in zip(names, values, low, high, strict=True):
        if not first <= value <= last:
            raise InputError(
                f"The orbit is at {name} = {value:g}, outside the range {first:g} to {last:g}."
            )
    if switch and (orbit.kind not in (PERIOD_DOUBLING, HOPF) or len(names) != 1):
        raise InputError(
            "switch=True needs a period-doubling point or a Hopf point, and one parameter to vary."
        )
    kind = _kind_of_curve(orbit) if len(names) == 2 else None

    states, own = orbit._equations.unpack(orbit._z)
    equations: Equations
    if isinstance(orbit, LimitCycle) or (switch and orbit.kind == HOPF):
        check_unforced(orbit.model, {names[0]: np.r_[low, high]})
        segments = SEGMENTS if orbit.kind == HOPF else len(states)
        equations = Laps(lap_map(orbit.model, names), segments, low, high)
    else:
        equations = Equations(YearMap(orbit.model, names), orbit.period, low, high, kind)
        states = np.log(orbit.densities)
    cycle = (states, np.r_[own[:1], values] if isinstance(orbit, LimitCycle) else values)
    if not switch:
        start = settle(equations, equations.pack(*cycle))
    elif isinstance(equations, Laps) and orbit.kind == HOPF:
        start = from_hopf(equations, cycle)
    else:
        equations = equations.doubled()
        start = double(equations, cycle)
    if start is None:
        raise InputError(
            f"No branch starts from {orbit!r} within the range. Widen the range, or check that "
            f"{' and '.join(names)} can move the cycle."
        )
    return Branch(continue_from(equations, start, stepping))


def _kind_of_curve(orbit: Orbit) -> str:
    kind = NEIMARK_SACKER if orbit.kind == HOPF else orbit.kind
    if isinstance(orbit, LimitCycle):
        raise InputError("A limit cycle is followed in one parameter at a time.")
    if kind not in KINDS:
        raise InputError(
            "Only a fold, period-doubling, Neimark-Sacker or Hopf point can be followed in two "
            "parameters. Follow this cycle in one, then take one of that branch's points."
        )
    if is_repeated(kind, orbit.multipliers):
        raise InputError(
            "Several multipliers cross the circle together at this point, so it cannot be followed "
            "as a curve. Use bifurcate with both parameters, which maps its boundary."
        )
    return kind
