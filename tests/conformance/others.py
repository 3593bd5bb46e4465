"""Models whose state is not a few densities."""

import jax.numpy as jnp
import numpy as np

from jaxcycles.models import AbstractModel, Scalar, parameter, positive, unit_interval

from .inference import NEED_A_LIKELIHOOD, Census
from .maps import WHOLE_YEARS
from .references import Stepped
from .table import row

NO_DENSITIES = dict.fromkeys(
    ("attractors", "basins", "lyapunov", "find_cycles", "bifurcate"), "neither|not a vector"
)
AGES = 20


def ageing(n, p):
    """The total comes first, and then each age."""
    ages = [p.b * n[3:].sum() * np.exp(-n[0] / 100), *p.survival * n[1:-1]]
    return [sum(ages), *ages]


@row(
    "Any other state",
    Stepped(ageing),
    vary=("b", 2.0, 6.0),
    census=Census(("b", "survival"), "lognormal", 0.03, years=20),
    first_state=[AGES, *np.ones(AGES)],
    refuses=WHOLE_YEARS | NO_DENSITIES | dict.fromkeys(NEED_A_LIKELIHOOD, "no formula"),
)
class Ages(AbstractModel):
    b: Scalar = parameter(5.0, positive)
    survival: Scalar = parameter(0.6, unit_interval)

    def initial_state(self):
        return {"young": jnp.ones(2), "adults": jnp.ones(AGES - 2)}

    def step(self, state, key=None):
        born = self.b * state["adults"].sum() * jnp.exp(-self.record(state)["total"] / 100)
        ages = jnp.hstack([born, self.survival * jnp.hstack([state["young"], state["adults"]])])
        return {"young": ages[:2], "adults": ages[2:-1]}

    def record(self, state):
        return {"total": state["young"].sum() + state["adults"].sum()}
