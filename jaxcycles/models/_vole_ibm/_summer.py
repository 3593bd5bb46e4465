"""What happens within a patch in a summer week: roles, births, survival and ageing."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int32

from jaxcycles.models._vole_ibm._draws import (
    Stream,
    binomial,
    clamped_poisson,
    heads,
    rank_among,
)
from jaxcycles.models._vole_ibm._lanes import total
from jaxcycles.models._vole_ibm._state import (
    AGED_3,
    AGED_4,
    EMPTY,
    FEMALE,
    FIRST_SUMMER_WEEK,
    IMMATURE,
    IS_FEMALE,
    MALE,
    MATURE,
    OLD,
    WEANING_AGE,
    Summer,
)
from jaxcycles.runtime import stored

if TYPE_CHECKING:
    from jaxcycles.models._vole_ibm._model import VoleIBM

ByPatch = Int32[Array, "patch runs"]
SHARED_RANGE_OVERLAP = 50
LAST_MATURING_WEEK = 39


def fill_roles(model: "VoleIBM", voles: Summer, stream: Stream) -> Summer:
    """Give each empty role to a mature adult of the patch, picked at random."""
    for_first, for_second, for_male, breeding = stream.split(4)

    def recruit(role: ByPatch, mature: ByPatch, old: ByPatch, stream: Stream) -> ByPatch:
        rank = rank_among(stream, mature + old)
        kind = jnp.where(rank < old, jnp.int32(OLD), MATURE)
        return stored(jnp.where((role == EMPTY) & (rank >= 0), kind, EMPTY))

    mature, old = voles.others[MATURE], voles.others[OLD]
    male = recruit(voles.dominant, mature[MALE], old[MALE], for_male)
    first = recruit(voles.breeders[0], mature[FEMALE], old[FEMALE], for_first)
    remaining = (mature[FEMALE] - (first == MATURE), old[FEMALE] - (first == OLD))
    second = recruit(voles.breeders[1], *remaining, for_second)

    kind = jnp.arange(len(voles.others), dtype=jnp.int32).reshape(-1, 1, 1, 1)
    females = (first == kind).astype(jnp.int32) + (second == kind)
    promoted = jnp.where(IS_FEMALE, females, male == kind) * (kind >= MATURE)
    voles = voles._replace(others=voles.others - promoted, dominant=voles.dominant + male)
    return appoint_breeders(model, voles, stored(jnp.stack([first, second])), breeding)


def appoint_breeders(model: "VoleIBM", voles: Summer, new: Array, stream: Stream) -> Summer:
    """Put `new` females in empty slots, each with her litters to come, and ready to bear."""
    litters = clamped_poisson(
        stream, model.litters, model.min_litters, model.max_litters, new.shape
    )
    return voles._replace(
        breeders=voles.breeders + new.astype(jnp.int32),
        litters_left=jnp.where(new != EMPTY, litters, voles.litters_left),
        weeks_since_litter=jnp.where(new != EMPTY, model.litter_interval, voles.weeks_since_litter),
    )


def give_birth(model: "VoleIBM", voles: Summer, stream: Stream) -> tuple[Summer, ByPatch]:
    """The voles after the week's litters (Eq. 1), and the number born."""
    present = voles.breeders != EMPTY
    due = present & (voles.litters_left > 0) & (voles.weeks_since_litter >= model.litter_interval)
    log_size = model.litter_intercept + model.litter_noise * stream.uniform(due.shape)
    if model.female_sociality:
        log_size += model.litter_sociality * SHARED_RANGE_OVERLAP * (present[0] & present[1])
    size = jnp.minimum(jnp.floor(jnp.exp(log_size) + 0.5), model.max_litter_size)
    born = stored(size.astype(jnp.int32) * due)
    voles = voles._replace(
        litters_left=voles.litters_left - due,
        weeks_since_litter=jnp.where(due, 0, voles.weeks_since_litter),
        weanlings=voles.weanlings + born,
    )
    return voles, total(born)


def survive(
    model: "VoleIBM", voles: Summer, turnover: Bool[Array, "patch runs"], stream: Stream
) -> tuple[Summer, ByPatch]:
    """The week's survivors, and the number that died. `turnover` marks where the male has left."""
    for_male, for_breeders, for_weanlings, for_others = stream.split(4)
    male_dies = stored((voles.dominant != EMPTY) & (for_male.uniform(turnover.shape) >= model.ssum))
    attacked = (turnover | male_dies) & model.infanticide

    breeder_survival = jnp.where(attacked, model.breeder_survival, model.ssum)
    unlucky = for_breeders.uniform(voles.breeders.shape) >= breeder_survival
    mother_dies = stored((voles.breeders != EMPTY) & unlucky)
    weanling_survival = jnp.where(attacked, model.weanling_survival, model.ssum)
    lost = binomial(for_weanlings, voles.weanlings, 1 - weanling_survival, usually_below=7)
    lost = jnp.where(mother_dies, voles.weanlings, lost)
    dead = binomial(for_others, voles.others, 1 - model.ssum, usually_below=7)

    voles = voles._replace(
        others=voles.others - dead,
        dominant=jnp.where(male_dies, EMPTY, voles.dominant),
        breeders=jnp.where(mother_dies, EMPTY, voles.breeders),
        weanlings=voles.weanlings - lost,
    )
    return voles, total(total(dead)) + total(lost + mother_dies) + male_dies


def grow_older(voles: Summer, week: ArrayLike, stream: Stream) -> Summer:
    """A week on: litters are weaned at 3 weeks, and at 5 a vole has its one chance to mature."""
    sexing, maturing = stream.split(2)
    weeks_since_litter = voles.weeks_since_litter + 1
    weaned = voles.weanlings * (weeks_since_litter == WEANING_AGE)
    chance = (LAST_MATURING_WEEK - jnp.float32(week)) / (LAST_MATURING_WEEK - FIRST_SUMMER_WEEK)
    before = voles.others
    matured = binomial(maturing, before[AGED_4], jnp.maximum(chance, 0), usually_below=13)
    others = [
        by_sex(total(weaned), sexing),
        before[AGED_3],
        before[IMMATURE] + before[AGED_4] - matured,
        before[MATURE] + matured,
        before[OLD],
    ]
    return voles._replace(
        others=jnp.stack(stored(others)),
        weeks_since_litter=weeks_since_litter,
        weanlings=voles.weanlings - weaned,
    )


def by_sex(young: ByPatch, stream: Stream) -> Int32[Array, "sex patch runs"]:
    """Females and males. A weanling's sex changes nothing, so it is drawn when first needed."""
    females = heads(stream, young)
    return jnp.where(IS_FEMALE, females, young - females)
