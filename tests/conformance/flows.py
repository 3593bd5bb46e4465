"""Flows and delay equations, written as users write them."""

from types import SimpleNamespace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxcycles as jc
from jaxcycles.models import (
    AbstractDelayEquation,
    AbstractFlow,
    Scalar,
    non_negative,
    parameter,
    positive,
    unit_interval,
)

from .dynamics import KEY, NEED_NO_COVARIATES
from .inference import Census
from .maps import SNOW
from .references import ACCURATE, Delayed, Solved
from .table import row

PARTICLES = {"likelihood": jc.ParticleFilter(500), "key": KEY}


def predation(t, n, p):
    eaten, season = 3 * n[0] / (1 + 3 * n[0]), 1 + p.e * np.sin(2 * np.pi * t)
    return p.pace * np.array(
        [season * n[0] * (1 - n[0] / p.K) - eaten * n[1], (eaten - 0.5) * n[1]]
    )


@row(
    "Flow of two species, with seasons",
    Solved(predation),
    vary=("K", 0.6, 1.2),
    census=Census(("K", "pace"), "lognormal", 0.03, species=2, years=15, start=(0.1, 0.05)),
)
class Forced(AbstractFlow):
    variables = ("prey", "predator")
    K: Scalar = parameter(0.65, positive)
    pace: Scalar = parameter(4.0, positive)
    e: Scalar = parameter(0.5, unit_interval)
    spare: Scalar = parameter(1.0)

    def derivative(self, t, densities):
        n, p = densities
        response = 3 * n / (1 + 3 * n)
        births = (1 + self.e * jnp.sin(2 * jnp.pi * t)) * n * (1 - n / self.K)
        return [self.pace * (births - response * p), self.pace * (response - 0.5) * p]


def unforced(t, n, p):
    return predation(t, n, SimpleNamespace(**vars(p), e=0.0))


def time_between_peaks(row):
    p = SimpleNamespace(**row.values)
    crossings = solve_ivp(
        unforced, (0, 30), row.start, args=(p,), events=lambda t, n, p: n[0] - 1 / 3, **ACCURATE
    ).t_events[0]
    return crossings[-1] - crossings[-3]


@row(
    "Flow that cycles in under a year",
    Solved(unforced),
    vary=("K", 0.8, 1.1),
    cycle=time_between_peaks,
    census=Census(("K",), "lognormal", 0.1, species=2, years=10),
)
class Fast(AbstractFlow):
    variables = ("prey", "predator")
    K: Scalar = parameter(1.2, positive)
    pace: Scalar = parameter(20.0, positive)

    def derivative(self, t, densities):
        n, p = densities
        response = 3 * n / (1 + 3 * n)
        return self.pace * jnp.array([n * (1 - n / self.K) - response * p, (response - 0.5) * p])


@row(
    "Flow with its own `step`",
    Solved(lambda t, n, p: p.r * n * (1 - n), lambda p: [1.0], lambda t, n, p: (1 - p.cull) * n),
    vary=("r", 0.8, 1.5),
    census=Census(("r", "cull"), "lognormal", 0.05, years=15, start=(0.01,)),
)
class Culled(AbstractFlow):
    variables = ("deer",)
    r: Scalar = parameter(1.0, positive)
    cull: Scalar = parameter(0.3, unit_interval)

    def derivative(self, t, densities):
        return self.r * densities * (1 - densities)

    def step(self, state, key=None):
        return super().step(state, key) + jnp.log(1 - self.cull)


@row(
    "Flow with a winter and a birth pulse",
    Solved(
        lambda t, n, p: 2 * n * (1 - n / 20) if t < p.summer else -n,
        lambda p: [p.summer, 0.9],
        lambda t, n, p: p.b * n * np.exp(-n) if t == 0.9 else n,
    ),
    vary=("summer", 0.2, 0.6),
    census=Census(("summer", "b"), "lognormal", 0.03, years=15, start=(0.001,)),
)
class Pulsed(AbstractFlow):
    variables = ("vole",)
    summer: Scalar = parameter(0.55, unit_interval)
    b: Scalar = parameter(6.0, positive)

    def derivative(self, t, densities):
        (n,) = densities
        return [jnp.where(t < self.summer, 2 * n * (1 - n / 20), -n)]

    def break_times(self):
        return [self.summer, 0.9]

    def after_break(self, t, densities):
        return jnp.where(t == 0.9, self.b * densities * jnp.exp(-densities), densities)


@row(
    "Flow that switches at a density",
    Solved(lambda t, n, p: n * (1 + 4 * np.sin(2 * np.pi * t) - n / 2 - p.h * (n > 1))),
    vary=("h", 0.5, 1.2),
    census=Census(("h",), "lognormal", 0.03, years=15, start=(0.01,)),
)
class Quota(AbstractFlow):
    variables = ("stock",)
    h: Scalar = parameter(1.0, positive)

    def derivative(self, t, densities):
        (n,) = densities
        harvest = jnp.where(n > 1, self.h, 0.0)
        return [n * (1 + 4 * jnp.sin(2 * jnp.pi * t) - n / 2 - harvest)]


@row(
    "Flow with a covariate",
    Solved(lambda t, n, p: n * (p.r * (1 - n) - p.b * p.snow * np.cos(np.pi * t) ** 2)),
    vary=("b", 0.1, 0.8),
    census=Census(("b", "r"), "lognormal", 0.03, years=20),
    covariates=SNOW,
    refuses=dict.fromkeys(NEED_NO_COVARIATES, "snow"),
)
class Drifts(AbstractFlow):
    variables = ("hare",)
    r: Scalar = parameter(1.5, positive)
    b: Scalar = parameter(0.6)

    def derivative(self, t, densities, *, snow):
        return densities * (self.r * (1 - densities) - self.b * snow * jnp.cos(jnp.pi * t) ** 2)


# Its log is an Ornstein-Uhlenbeck process.
@row(
    "Flow with noise",
    Solved(lambda t, n, p: n * (p.a - p.b * np.log(n))),
    vary=("b", 0.5, 1.5),
    census=Census(("b",), "poisson", start=(70.0,), options=PARTICLES),
    noise=({"sd": 0.4}, 0.4 * np.sqrt((1 - np.exp(-2 * 0.7)) / (2 * 0.7))),
)
class Jostled(AbstractFlow):
    variables = ("density",)
    a: Scalar = parameter(3.0)
    b: Scalar = parameter(0.7, positive)
    sd: Scalar = parameter(0.0, non_negative)
    noise_steps: int = eqx.field(default=6, static=True, kw_only=True)  # for quick refits

    def derivative(self, t, densities):
        return densities * (self.a - self.b * jnp.log(densities))

    def log_noise(self, t, densities):
        return [self.sd]


@row(
    "Delay equation",
    Delayed(lambda now, before, p: p.eggs * before * np.exp(-before) - p.deaths * now),
    vary=("eggs", 8.0, 30.0),
    census=Census(("eggs", "deaths"), "lognormal", 0.03, years=15, start=(0.01,)),
    tolerance=5e-4,  # a constant history has a kink, which 32 nodes follow to 2e-4
)
class Blowflies(AbstractDelayEquation):
    variables = ("adults",)
    eggs: Scalar = parameter(12.0, positive)
    deaths: Scalar = parameter(1.0, positive)
    tau: Scalar = parameter(1.3, positive)

    def derivative(self, t, densities, delayed):
        return self.eggs * delayed * jnp.exp(-delayed) - self.deaths * densities
