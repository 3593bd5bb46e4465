"""The schedule: from one census, through winter and summer, to the next."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int32, UInt32

from jaxcycles.models._vole_ibm import _summer, _winter
from jaxcycles.models._vole_ibm._dispersal import disperse
from jaxcycles.models._vole_ibm._draws import Stream
from jaxcycles.models._vole_ibm._lanes import total
from jaxcycles.models._vole_ibm._state import (
    FIRST_SUMMER_WEEK,
    HECTARES,
    SUMMER_WEEKS,
    WINTER_WEEKS,
    Enclosure,
    Summer,
    Winter,
)
from jaxcycles.runtime import stored

if TYPE_CHECKING:
    from jaxcycles.models._vole_ibm._model import VoleIBM

FIRST_PREDATORS = 1.0
Weekly = Int32[Array, "week 3 runs"]
"""Each week's closing head count, its births and its deaths, before any predation."""


@jax.jit
def advance(
    inputs: tuple["VoleIBM", Enclosure, UInt32[Array, "2 runs"]],
) -> tuple[Enclosure, Weekly]:
    """The next census of many runs, and the weeks that led to it."""
    model, state, seed = inputs
    in_winter, in_summer, sexing, hunting = Stream(seed).split(4)
    single = jax.tree.map(lambda x: x.astype(jnp.float32), model)
    year = state.year + 1

    # The founders arrive in spring, so the first winter passes them by.
    voles, winter_weeks = winter(single, state.voles, year > 1, in_winter)
    breeding, summer_weeks = summer(single, _winter.start_summer(model, voles), in_summer)
    voles = _winter.end_summer(breeding, sexing)

    predators, killed = state.predators, jnp.zeros_like(year)
    if model.predation:
        head_count = total(voles.head_count())
        predators = jnp.where(year == model.first_predation_year, FIRST_PREDATORS, predators)
        density = head_count.astype(predators.dtype) / HECTARES
        arrived = year >= model.first_predation_year
        predators = _winter.predator_response(model, predators, density) * arrived
        killed = _winter.kills(model, predators, head_count) * arrived
        voles = _winter.remove_at_random(voles, killed, hunting)

    weeks = jnp.concatenate([winter_weeks, summer_weeks])
    _, births, deaths = weeks.sum(axis=0, dtype=jnp.int32)
    return Enclosure(year, voles, predators, births, deaths + killed, killed), weeks


def winter(
    model: "VoleIBM", voles: Winter, exposed: Array, stream: Stream
) -> tuple[Winter, Weekly]:
    """Week 44, from just after the census, to week 16."""
    voles, aged = _winter.die_of_age(voles)

    def one_week(voles: Winter, index: Array) -> tuple[Winter, Array]:
        voles, dead = _winter.winter_week(model, voles, exposed, stream.part(index, WINTER_WEEKS))
        return voles, _tally(voles, jnp.zeros_like(dead), dead + aged * (index == 0))

    return jax.lax.scan(one_week, voles, jnp.arange(WINTER_WEEKS, dtype=jnp.int32))


def summer(model: "VoleIBM", voles: Summer, stream: Stream) -> tuple[Summer, Weekly]:
    """Weeks 17 to 43."""

    def one_week(voles: Summer, index: Array) -> tuple[Summer, Array]:
        moving, choosing, bearing, dying, ageing = stream.part(index, SUMMER_WEEKS).split(5)
        turnover, lost = jnp.zeros_like(voles.dominant, bool), jnp.zeros_like(voles.dominant)
        if model.dispersal:
            voles, turnover, lost = disperse(model, voles, moving)
        voles = stored(_summer.fill_roles(model, voles, choosing))
        voles, born = stored(_summer.give_birth(model, voles, bearing))
        voles, dead = stored(_summer.survive(model, voles, turnover, dying))
        voles = stored(_summer.grow_older(voles, FIRST_SUMMER_WEEK + index, ageing))
        return voles, _tally(voles, born, lost + dead)

    return jax.lax.scan(one_week, voles, jnp.arange(SUMMER_WEEKS, dtype=jnp.int32))


def _tally(voles: Summer | Winter, born: Array, dead: Array) -> Array:
    return jnp.stack(stored([total(voles.head_count()), total(born), total(dead)]))
