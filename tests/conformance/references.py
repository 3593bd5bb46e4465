"""Each row's model a second time, in NumPy and SciPy, with nothing from jaxcycles.

A reference takes densities one year on. `p` holds the parameters, and the year's covariates.
"""

from dataclasses import dataclass
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import fsolve
from scipy.special import lambertw

ACCURATE = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13}


class Reference:
    def state(self, densities):
        """The whole state that goes with starting densities."""
        return np.array(densities, float)

    def run(self, state, values, years, covariates=None):
        """The state at the end of each year."""
        path = []
        for year in range(years):
            given = {name: series[year] for name, series in (covariates or {}).items()}
            state = np.array(self.year(state, SimpleNamespace(**values, **given)), float)
            path.append(state)
        return np.array(path)

    def attractor(self, state, values, years=400):
        """The cycle that a run ends on, a state to a row; None if it has none up to 9 years."""
        for _ in range(years // 20):
            path = self.run(state, values, 20)
            state = path[-1]
            gaps = np.max(np.abs(path[-2:-11:-1] - state) / (state + 0.01), axis=1)
            if gaps.min() < 1e-8:
                return path[-1 - np.argmax(gaps < 1e-6) :]
        return None

    def radius(self, state, values, period=1):
        """The largest modulus among a cycle's multipliers, by central differences."""

        def on(state):
            return self.run(state, values, period)[-1]

        steps = 1e-5 * np.diag(np.maximum(state, 1e-3))
        columns = [(on(state + h) - on(state - h)) / (2 * h.sum()) for h in steps]
        return np.abs(np.linalg.eigvals(columns)).max()

    def equilibrium(self, guess, values):
        return fsolve(lambda x: self.run(x, values, 1)[0] - x, guess, xtol=1e-9)


@dataclass
class Stepped(Reference):
    """A map, as `year(densities, p)`."""

    year: object


@dataclass
class Solved(Reference):
    """A flow, as `rates(t, densities, p)`, with `jump(t, densities, p)` at each of `breaks(p)`."""

    rates: object
    breaks: object = lambda p: ()
    jump: object = lambda t, densities, p: densities

    def year(self, state, p, until=1.0):
        stops = [t for t in self.breaks(p) if t <= until]
        for first, last in pairwise(sorted({0.0, *stops, until})):

            def rates(t, x, first=first, last=last):
                return self.rates(np.clip(t, first + 1e-13, last - 1e-13), x, p)

            state = solve_ivp(rates, (first, last), state, **ACCURATE).y[:, -1]
            state = self.jump(last, state, p) if last in stops else state
        return state


@dataclass
class Delayed(Reference):
    """One density with `rate(now, before, p)`. The state is its last `p.tau`, newest first."""

    rate: object
    nodes: int = 33

    def state(self, densities):
        return np.full(self.nodes, float(densities[0]))

    def year(self, state, p, until=1.0):
        return self._states(state, p, [until])[0]

    def run(self, state, values, years, covariates=None):
        return self._states(state, SimpleNamespace(**values), range(1, years + 1))

    def equilibrium(self, guess, values):
        p = SimpleNamespace(**values)
        return self.state(fsolve(lambda x: self.rate(x, x, p), guess[:1]))

    def radius(self, state, values, period=1):
        """At an equilibrium, from the rightmost root of the characteristic equation."""
        p, x, h = SimpleNamespace(**values), state[0], 1e-6
        a = (self.rate(x + h, x, p) - self.rate(x - h, x, p)) / (2 * h)
        b = (self.rate(x, x + h, p) - self.rate(x, x - h, p)) / (2 * h)
        return np.exp(period * (a + lambertw(b * p.tau * np.exp(-a * p.tau)).real / p.tau))

    def _states(self, state, p, times):
        """The method of steps, in one go: a kink in the first history is never interpolated."""
        past = np.linspace(0, -p.tau, self.nodes)
        pieces = [CubicSpline(past[::-1], state[::-1])]

        def at(t):
            return np.ravel(pieces[max(0, int(np.ceil(t / p.tau - 1e-12)))](t))[0]

        for begun in np.arange(0, times[-1], p.tau):
            solved = solve_ivp(
                lambda t, x: self.rate(x, at(t - p.tau), p),
                (begun, begun + p.tau),
                [at(begun)],
                dense_output=True,
                **ACCURATE | {"rtol": 1e-9},
            )
            pieces.append(solved.sol)
        return np.array([[at(end + t) for t in past] for end in times])
