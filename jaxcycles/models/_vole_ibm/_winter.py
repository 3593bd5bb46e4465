"""From the end of one summer to the next: predation, the winter weeks and spring."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxcycles.models._vole_ibm._draws import Stream, binomial, pick_many
from jaxcycles.models._vole_ibm._lanes import total
from jaxcycles.models._vole_ibm._state import (
    CLASSES,
    HECTARES,
    IS_FEMALE,
    MATURE,
    OLD,
    WINTER_WEEKS,
    Summer,
    Winter,
)
from jaxcycles.models._vole_ibm._summer import by_sex
from jaxcycles.runtime import stored

if TYPE_CHECKING:
    from jaxcycles.models._vole_ibm._model import VoleIBM

ByRun = Int32[Array, " runs"]
PerHectare = Float[Array, " runs"]
_LARGEST_EXPONENT = 30


def end_summer(voles: Summer, stream: Stream) -> Winter:
    """The same voles, by what still matters. Weanlings no longer need their mothers."""
    young = total(voles.others[:OLD]) + by_sex(total(voles.weanlings), stream)
    old_breeders = total(voles.breeders == OLD)
    return Winter(
        others=young + ((voles.dominant == MATURE) & ~IS_FEMALE),
        breeders=(voles.breeders == MATURE).astype(jnp.int32),
        litters_left=voles.litters_left,
        old=total(voles.others[OLD]) + old_breeders + (voles.dominant == OLD),
    )


def predator_response(model: "VoleIBM", predators: PerHectare, density: PerHectare) -> PerHectare:
    """The predators' new density (Eqs. 2 and 3)."""
    fed = model.predator_growth * (1 - model.Q * predators / jnp.maximum(density, 1))
    growth = jnp.where(density > model.Ncrit, fed, model.predator_decline)
    return jnp.maximum(model.predator_minimum, predators * jnp.exp(growth))


def kills(model: "VoleIBM", predators: PerHectare, head_count: ByRun) -> ByRun:
    """How many voles the predators take (Eq. 4). If they would take all, they leave `Ncrit`."""
    density = head_count.astype(predators.dtype) / HECTARES
    pressure = model.predator_consumption * predators / (density + model.half_saturation)
    if model.kill_rule == "printed":
        per_hectare = jnp.exp(jnp.minimum(pressure, _LARGEST_EXPONENT))
    else:
        per_hectare = pressure * density
    wanted = jnp.floor(per_hectare * HECTARES + 0.5)
    taken = jnp.where(wanted < head_count, wanted, head_count - jnp.ceil(model.Ncrit * HECTARES))
    return jnp.where(density > model.Ncrit, taken, 0).astype(jnp.int32)


def remove_at_random(voles: Winter, number: ByRun, stream: Stream) -> Winter:
    """The voles left when `number` are taken from the whole enclosure."""
    groups = jnp.concatenate([voles.others, voles.breeders, voles.old[None]])
    taken = pick_many(stream, groups.reshape(-1, len(number)), number)
    left = groups - taken.reshape(groups.shape)
    return voles._replace(others=left[:2], breeders=left[2:4], old=left[4])


def die_of_age(voles: Winter) -> tuple[Winter, Int32[Array, "patch runs"]]:
    """No vole sees a second winter. Returns the young, and the number that died."""
    return voles._replace(old=jnp.zeros_like(voles.old)), voles.old


def winter_week(
    model: "VoleIBM", voles: Winter, exposed: Bool[Array, " runs"], stream: Stream
) -> tuple[Winter, Int32[Array, "patch runs"]]:
    """A week of density-dependent survival in the runs that are `exposed`, and its deaths."""
    for_others, for_breeders = stream.split(2)
    rate = model.winter_growth / (WINTER_WEEKS if model.winter_growth_per == "winter" else 1)
    crowding = stored(voles.head_count()) / model.winter_capacity
    risk = (1 - jnp.exp(jnp.minimum(rate * (1 - crowding), 0))) * exposed
    dead = binomial(for_others, voles.others, risk, usually_below=13)
    dead_breeders = voles.breeders * (for_breeders.uniform(voles.breeders.shape) < risk)
    voles = voles._replace(others=voles.others - dead, breeders=voles.breeders - dead_breeders)
    return voles, total(dead) + total(dead_breeders)


def start_summer(model: "VoleIBM", voles: Winter) -> Summer:
    """All are now old. Males have no role; a breeder keeps her slot and her remaining litters."""
    is_old = np.arange(CLASSES).reshape(-1, 1, 1, 1) == OLD
    return Summer(
        others=voles.others * is_old,
        dominant=jnp.zeros_like(voles.old),
        breeders=voles.breeders * OLD,
        litters_left=voles.litters_left,
        weeks_since_litter=jnp.full_like(voles.breeders, model.litter_interval),
        weanlings=jnp.zeros_like(voles.breeders),
    )
