"""Emigration, death on the way, and settling in a patch with no adult of one's own sex."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxcycles.models._vole_ibm._draws import Stream, binomial, pick_one
from jaxcycles.models._vole_ibm._lanes import anywhere, running_total, total
from jaxcycles.models._vole_ibm._state import (
    CLASSES,
    EMPTY,
    FEMALE,
    IMMATURE,
    IS_FEMALE,
    MALE,
    MATURE,
    OLD,
    PATCHES,
    Summer,
)
from jaxcycles.models._vole_ibm._summer import appoint_breeders
from jaxcycles.runtime import stored

if TYPE_CHECKING:
    from jaxcycles.models._vole_ibm._model import VoleIBM

# Breeders stay put. The dominant male may leave, and here makes one more class.
DOMINANT = CLASSES
Movers = Int32[Array, "class sex patch runs"]


def disperse(
    model: "VoleIBM", voles: Summer, stream: Stream
) -> tuple[Summer, Bool[Array, "patch runs"], Int32[Array, "patch runs"]]:
    """The voles after a week's dispersal, the patches that lost their male, and the deaths."""
    dying, leaving, settling, breeding = stream.split(4)
    has_male = voles.dominant != EMPTY
    movers = stored(jnp.concatenate([voles.others, (has_male & ~IS_FEMALE)[None]], dtype=jnp.int32))
    has_breeder = (voles.breeders != EMPTY).any(axis=0)
    vacant = (total(movers[IMMATURE:]) == 0) & ~(has_breeder & IS_FEMALE)

    # Pairs of classes share a chance: one pair of subadults, and two of adults.
    in_pairs = movers.reshape(3, 2, *movers.shape[1:])
    adult = np.array([False, True, True]).reshape(3, 1, 1, 1, 1)
    chance = stored(emigration_chance(model, voles.head_count(), adult))
    fatal = chance * (1 - model.dispersal_survival)
    dead = binomial(dying, in_pairs, fatal, usually_below=5)
    # An emigrant with nowhere to settle goes home, as if it had never left.
    has_room = total(vacant, axis=1)[:, None] > 0
    given_alive = (chance - fatal) / jnp.maximum(1 - fatal, 1e-30)
    emigrants = binomial(leaving, (in_pairs - dead) * has_room, given_alive, usually_below=10)
    dead, emigrants = dead.reshape(movers.shape), emigrants.reshape(movers.shape)

    homeward, settlers = settle(emigrants, vacant, voles.dominant, settling)
    gone = dead + emigrants - homeward
    turnover = gone[DOMINANT, MALE] > 0
    voles = voles._replace(
        others=voles.others - gone[:CLASSES],
        dominant=jnp.where(turnover, EMPTY, voles.dominant) + settlers[MALE],
    )
    first_slot = np.array([True, False]).reshape(2, 1, 1)
    voles = appoint_breeders(model, voles, settlers[FEMALE] * first_slot, breeding)
    return stored((voles, turnover, total(total(dead))))


def emigration_chance(
    model: "VoleIBM", head_count: Int32[Array, "patch runs"], adult: np.ndarray
) -> Float[Array, "*stage sex patch runs"]:
    """The weekly chance that a subadult or `adult` leaves: the mean over the random effect."""
    female = IS_FEMALE
    intercept = (
        model.emigration_intercept
        + model.emigration_sex * female
        + model.emigration_stage * adult
        + model.emigration_sex_stage * (female & adult)
    )
    slope = (
        model.emigration_density
        + model.emigration_density_stage * adult
        + model.emigration_density_sex * female
    )
    logit = intercept + slope * jnp.log(jnp.maximum(stored(head_count), 1).astype(slope.dtype))
    # (softplus(logit + width) - softplus(logit)) / width. Rounding would swamp a narrower
    # width, and widening it about its centre changes the result by under 1e-6.
    width = jnp.maximum(model.emigration_noise, 0.01)
    logit -= (width - model.emigration_noise) / 2
    return jnp.minimum(jnp.log(1 + jnp.expm1(width) / (1 + jnp.exp(-logit))) / width, 1)


def settle(
    emigrants: Movers, vacant: Bool[Array, "sex patch runs"], dominant: Array, stream: Stream
) -> tuple[Movers, Int32[Array, "sex patch runs"]]:
    """Give each vacancy, patch by patch, to an emigrant from elsewhere, picked at random.

    Returns the emigrants that are left, and the role that each vacancy now holds.
    """

    def fillable(emigrants: Movers, settlers: Array) -> Array:
        by_patch = total(emigrants)
        return vacant & (settlers == EMPTY) & (total(by_patch, axis=1)[:, None] > by_patch)

    def fill_first(carry: tuple) -> tuple:
        turn, emigrants, settlers, open_ = carry
        for_patch, for_class = stream.part(turn, of=PATCHES).split(2)
        earlier = running_total(open_, axis=1)
        target = open_ & (earlier == 1)
        origin = pick_one(for_patch, total(emigrants) * (~target & (earlier[:, -1:] > 0)), axis=1)
        kind = pick_one(for_class, total(emigrants * origin, axis=2), axis=0)
        old_male = total(origin & (dominant == OLD), axis=1) > 0
        is_old = kind[OLD] | (kind[DOMINANT] & old_male)
        settlers = jnp.where(target, jnp.where(is_old, OLD, MATURE)[:, None], settlers)
        emigrants -= kind[:, :, None] & origin
        return turn + 1, emigrants, settlers, fillable(emigrants, settlers)

    nobody = jnp.zeros_like(emigrants[0])
    start = (jnp.int32(0), emigrants, nobody, fillable(emigrants, nobody))
    return jax.lax.while_loop(lambda carry: anywhere(carry[3]), fill_first, start)[1:3]
