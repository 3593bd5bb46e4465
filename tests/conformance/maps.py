"""Maps, written as users write them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcycles.models import (
    AbstractDensityModel,
    AbstractMap,
    Scalar,
    non_negative,
    parameter,
    positive,
    unit_interval,
)

from .dynamics import NEED_NO_COVARIATES
from .inference import Census
from .references import Stepped
from .table import row

WHOLE_YEARS = {"within_year": "no state within the year"}
SNOW = {"snow": np.random.default_rng(1).normal(size=200)}
CROWD = np.linspace(0, 2000, 40_001)
STRESS = (CROWD / 100) ** 1.2


@row(
    "Map with an unused parameter",
    Stepped(lambda n, p: n * np.exp(p.r * (1 - n / p.K))),
    vary=("r", 1.5, 2.4),
    census=Census(("r", "K")),
    noise=({"sigma": 0.1}, 0.1),
    refuses=WHOLE_YEARS,
)
class Unused(AbstractMap):
    r: Scalar = parameter(2.3)
    K: Scalar = parameter(40.0, positive, units="density")
    spare: Scalar = parameter(1.0)

    def growth(self, n):
        return self.r * (1 - n / self.K)


@row(
    "Linear map, seen with error",
    Stepped(lambda n, p: [np.exp(p.a) * n[0] ** (1 - p.b), n[0]]),
    vary=("b", 1.2, 2.3),
    census=Census(("b", "a"), "lognormal", 0.2, years=200, start=(6.0, 6.0)),
    noise=({"sigma": 0.3}, 0.3),
    refuses=WHOLE_YEARS,
)
class Linear(AbstractMap):
    a: Scalar = parameter(3.0)
    b: Scalar = parameter(1.7)

    def growth(self, n, last_year):
        return self.a - self.b * jnp.log(n)


@row(
    "Map from a large table, seen in counts",
    Stepped(lambda n, p: n * np.exp(p.r - p.c * (n / 100) ** 1.2)),
    vary=("r", 1.0, 2.0),
    census=Census(("r", "c"), "poisson"),
    noise=({"sigma": 0.15}, 0.15),
    tolerance=1e-3,
    refuses=WHOLE_YEARS,
)
class Lookup(AbstractMap):
    r: Scalar = parameter(1.9)
    c: Scalar = parameter(1.0, positive)

    def growth(self, n):
        return self.r - self.c * jnp.interp(n, CROWD, STRESS)


@row(
    "Map with its own `step`",
    Stepped(lambda n, p: (1 - p.harvest) * n * np.exp(p.r * (1 - n))),
    vary=("r", 2.0, 2.7),
    census=Census(("r",)),
    noise=({"sigma": 0.1}, 0.1),
    refuses=WHOLE_YEARS,
)
class Hunted(AbstractMap):
    r: Scalar = parameter(2.6)
    harvest: Scalar = parameter(0.3, unit_interval)

    def growth(self, n):
        return self.r * (1 - n)

    def step(self, state, key=None):
        return super().step(state, key) + jnp.log(1 - self.harvest)


@row(
    "Map with a covariate",
    Stepped(lambda n, p: n * np.exp(p.r * (1 - n) - p.b * p.snow * n)),
    vary=("b", 0.1, 0.4),
    census=Census(("b", "r")),
    noise=({"sigma": 0.05}, 0.05),
    covariates=SNOW,
    refuses=WHOLE_YEARS | dict.fromkeys(NEED_NO_COVARIATES, "snow"),
)
class Snowy(AbstractMap):
    r: Scalar = parameter(1.2)
    b: Scalar = parameter(0.2)

    def growth(self, n, *, snow):
        return self.r * (1 - n) - self.b * snow * n


@row(
    "Map of two species, with noise",
    Stepped(
        lambda n, p: [
            n[0] * np.exp(p.r * (1 - n[0]) - p.a * n[1]),
            -n[0] * np.expm1(-p.a * n[1]),
        ]
    ),
    vary=("a", 2.0, 4.0),
    census=Census(("a", "r"), species=2),
    noise=({"sigma": 0.1}, 0.1),
    refuses=WHOLE_YEARS,
)
class HostParasitoid(AbstractDensityModel):
    variables = ("host", "parasitoid")
    r: Scalar = parameter(1.0, positive)
    a: Scalar = parameter(2.2, positive)
    sigma: Scalar = parameter(0.0, non_negative)

    @property
    def stochastic(self):
        return self.sigma > 0

    def step(self, state, key=None):
        host, wasp = jnp.exp(state)
        escape = jnp.exp(-self.a * wasp)
        after = jnp.log(
            jnp.array([host * jnp.exp(self.r * (1 - host)) * escape, host * (1 - escape)])
        )
        return after if key is None else after + self.sigma * jax.random.normal(key, (2,))


@row(
    "Stages, one empty at first",
    Stepped(lambda n, p: [p.survival * n[0] + 0.5 * n[1], p.b * n[0] * np.exp(-n[0])]),
    vary=("b", 8.0, 20.0),
    census=Census(("b", "survival"), "lognormal", 0.05, species=2, years=20, start=(0.2, 0.1)),
    refuses=WHOLE_YEARS,
)
class Stages(AbstractDensityModel):
    variables = ("adult", "juvenile")
    b: Scalar = parameter(11.0, positive)
    survival: Scalar = parameter(0.3, unit_interval)

    def default_start(self):
        return jnp.array([0.2, 0.0])

    def step(self, state, key=None):
        adult, juvenile = jnp.exp(state)
        born = self.b * adult * jnp.exp(-adult)
        return jnp.log(jnp.array([self.survival * adult + juvenile / 2, born]))


@row(
    "Competitors, of which one dies out",
    Stepped(lambda n, p: n * np.exp([p.r - n[0] - n[1] / 2, 0.5 - p.c * n[0] - n[1]])),
    vary=("r", 0.5, 1.1),
    census=Census(("r", "c"), "lognormal", 0.05, species=2, years=20),
    refuses=WHOLE_YEARS,
)
class Excluded(AbstractDensityModel):
    variables = ("winner", "loser")
    r: Scalar = parameter(2.1, positive)
    c: Scalar = parameter(0.4, positive)

    def step(self, state, key=None):
        winner, loser = jnp.exp(state)
        return state + jnp.array([self.r - winner - loser / 2, 0.5 - self.c * winner - loser])
