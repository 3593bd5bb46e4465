"""The enclosure, its calendar, and the counts that describe its voles."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxcycles.models._vole_ibm._lanes import total

HECTARES = 0.5
PATCHES = 6
SLOTS = 2
FIRST_SUMMER_WEEK, SUMMER_WEEKS, WINTER_WEEKS = 17, 27, 25
WEEKS = SUMMER_WEEKS + WINTER_WEEKS
WEANING_AGE = 3

FEMALE, MALE = 0, 1
IS_FEMALE = np.array([True, False]).reshape(2, 1, 1)

# The classes of weaned voles without a role. An old vole has passed a winter, and is mature.
CLASSES = 5
AGED_3, AGED_4, IMMATURE, MATURE, OLD = range(CLASSES)

# A role is empty, or holds the class of the vole that has it: MATURE or OLD.
EMPTY = 0


class Summer(NamedTuple):
    """The voles in a summer week. A patch has one dominant male's role, and two breeders' slots."""

    others: Int32[Array, "class sex patch runs"]
    dominant: Int32[Array, "patch runs"]
    breeders: Int32[Array, "slot patch runs"]
    litters_left: Int32[Array, "slot patch runs"]
    weeks_since_litter: Int32[Array, "slot patch runs"]
    weanlings: Int32[Array, "slot patch runs"]

    def head_count(self) -> Int32[Array, "patch runs"]:
        """Every vole in each patch."""
        families = total(self.weanlings + (self.breeders != EMPTY))
        return total(total(self.others)) + families + (self.dominant != EMPTY)


class Winter(NamedTuple):
    """The voles from week 44 to spring. `others` and `breeders` were born in the last summer."""

    others: Int32[Array, "sex patch ..."]
    breeders: Int32[Array, "slot patch ..."]
    litters_left: Int32[Array, "slot patch ..."]
    old: Int32[Array, "patch ..."]

    def head_count(self) -> Int32[Array, "patch ..."]:
        """Every vole in each patch."""
        return total(self.others) + total(self.breeders) + self.old


class Enclosure(NamedTuple):
    """The state at a census: the year's number, its voles and predators, and its tallies."""

    year: Int32[Array, "..."]
    voles: Winter
    predators: Float[Array, "..."]
    births: Int32[Array, "..."]
    deaths: Int32[Array, "..."]
    killed: Int32[Array, "..."]


def founded() -> Enclosure:
    """Two females and two males in each of two patches, waiting for the first spring."""
    nobody, zero = jnp.zeros((SLOTS, PATCHES), jnp.int32), jnp.int32(0)
    voles = Winter(nobody.at[:, :2].set(2), nobody, nobody, nobody[0])
    return Enclosure(zero, voles, jnp.zeros(()), zero, zero, zero)
