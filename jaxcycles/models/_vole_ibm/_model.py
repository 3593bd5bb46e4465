"""The model's parameters and switches, and its face as a year map."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxcycles._errors import InputError, check_count, unknown_name
from jaxcycles.models._base import AbstractModel, Record
from jaxcycles.models._parameters import (
    Range,
    Scalar,
    non_negative,
    parameter,
    positive,
    unit_interval,
)
from jaxcycles.models._vole_ibm._draws import LARGEST_COUNT
from jaxcycles.models._vole_ibm._lanes import for_one_run, total
from jaxcycles.models._vole_ibm._state import (
    HECTARES,
    SLOTS,
    SUMMER_WEEKS,
    WEANING_AGE,
    WEEKS,
    Enclosure,
    founded,
)
from jaxcycles.models._vole_ibm._year import Weekly, advance
from jaxcycles.runtime import MANY_SMALL_KERNELS

_SWITCHED_OFF = {
    "full": (),
    "predation": ("dispersal", "infanticide", "female_sociality"),
    "predation+dispersal": ("infanticide", "female_sociality"),
    "predation+sociality": ("dispersal",),
    "no-infanticide": ("infanticide",),
    "no-female-sociality": ("female_sociality",),
}
_READINGS = {"kill_rule": ("printed", "type2"), "winter_growth_per": ("winter", "week")}

# No vole sees two winters, so a class holds at most one summer's litters of one patch and its
# three settlers. Limiting the litter is therefore enough: no run can outgrow `binomial`.
_LARGEST_LITTER = (LARGEST_COUNT - SLOTS - 1) // (SLOTS * SUMMER_WEEKS // WEANING_AGE)

_advance_one = for_one_run(advance)


def _option(default: Any) -> Any:
    return eqx.field(static=True, default=default)


class VoleIBM(AbstractModel):
    """Root voles in six patches of a 0.5 ha enclosure, week by week, with a specialist predator.

    From Radchuk, Ims and Andreassen (2016), Ecology 97: 720-732. Defaults and plausible ranges are
    those of its Table 1, whose symbols stand beside the names below.

    A year ends with the census of week 44, just after predation. It records `density` and
    `predators` per hectare, and the year's `births`, `deaths` and, of those, the number `killed`.
    """

    # Weekly survival in summer. The first two hold in a week when the patch loses its male.
    weanling_survival: Scalar = parameter(0.38, unit_interval, plausible=(0.22, 0.58))  # sw
    breeder_survival: Scalar = parameter(0.87, unit_interval, plausible=(0.82, 0.92))  # sf
    ssum: Scalar = parameter(0.98, unit_interval, plausible=(0.96, 1.0))

    # The strength of density dependence in winter, and the voles that a patch carries through it.
    winter_growth: Scalar = parameter(0.4, non_negative, plausible=(0.3, 0.6))  # Rmax
    winter_capacity: Scalar = parameter(6.5, positive, plausible=(4.5, 8.5))  # Kwin

    # The logit of emigration. Sex is 1 for a female, stage 1 for an adult; density is ln(voles).
    # The noise is the upper end of a uniform term.
    emigration_intercept: Scalar = parameter(-1.247, plausible=(-1.965, -0.529))  # alpha_em
    emigration_sex: Scalar = parameter(-0.554, plausible=(-1.004, -0.104))  # beta_sex
    emigration_stage: Scalar = parameter(0.221, plausible=(-0.256, 0.698))  # beta_stage
    emigration_density: Scalar = parameter(-0.846, plausible=(-1.092, -0.601))  # beta_dens
    emigration_sex_stage: Scalar = parameter(-1.502, plausible=(-1.889, -1.114))  # beta_1
    emigration_density_stage: Scalar = parameter(0.493, plausible=(0.234, 0.753))  # beta_2
    emigration_density_sex: Scalar = parameter(0.287, plausible=(0.039, 0.536))  # beta_3
    emigration_noise: Scalar = parameter(0.814, Range(0.0, 50.0))  # b_em
    dispersal_survival: Scalar = parameter(0.94, unit_interval, plausible=(0.9, 0.96))  # sdisp

    # The mean number of litters, and the log of a litter's size. Sociality is added for each
    # percent of range shared, 50 with two breeders. The noise is the upper end of a uniform term.
    litters: Scalar = parameter(3.12, non_negative, plausible=(2.0, 5.0))  # numlitPois
    litter_intercept: Scalar = parameter(0.775, plausible=(0.492, 1.058))  # alpha_rep
    litter_sociality: Scalar = parameter(0.011, plausible=(0.004, 0.018))  # beta_rep
    litter_noise: Scalar = parameter(0.45, non_negative)  # b_rep

    # Rates are per year, and densities per hectare. Q is the voles for each predator at
    # equilibrium, and predators decline when voles are at or below Ncrit.
    predator_growth: Scalar = parameter(2.8, non_negative, plausible=(2.4, 3.2))  # Smax
    Q: Scalar = parameter(42.0, positive, plausible=(40.0, 100.0))
    predator_consumption: Scalar = parameter(200.0, non_negative, plausible=(150.0, 300.0))  # c
    predator_decline: Scalar = parameter(-4.0, Range(high=0.0), plausible=(-5.0, -2.0))  # dlow
    Ncrit: Scalar = parameter(30.0, non_negative, plausible=(20.0, 80.0))
    half_saturation: Scalar = parameter(6.0, positive, plausible=(4.0, 12.0))  # D
    predator_minimum: Scalar = parameter(0.005, non_negative)  # Pmin

    min_litters: int = _option(1)
    max_litters: int = _option(5)
    litter_interval: int = _option(3)  # weeks, at least 3
    max_litter_size: int = _option(6)  # at most 12
    first_predation_year: int = _option(5)

    predation: bool = _option(True)
    dispersal: bool = _option(True)
    infanticide: bool = _option(True)
    female_sociality: bool = _option(True)

    # Eq. 4 as "printed", exp(cP / (N + D)), or as the "type2" response cPN / (N + D).
    kill_rule: str = _option("printed")
    # Whether `winter_growth` is a rate for the whole "winter", or for each "week".
    winter_growth_per: str = _option("winter")

    def __check_init__(self) -> None:
        check_count("min_litters", self.min_litters, minimum=0)
        check_count("max_litters", self.max_litters, minimum=self.min_litters)
        check_count("litter_interval", self.litter_interval, minimum=WEANING_AGE)
        check_count("first_predation_year", self.first_predation_year)
        if check_count("max_litter_size", self.max_litter_size) > _LARGEST_LITTER:
            raise InputError(
                f"max_litter_size must be at most {_LARGEST_LITTER}, not {self.max_litter_size}: "
                "a patch could then hold more voles than the model can count."
            )
        for name in ("predation", "dispersal", "infanticide", "female_sociality"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        for name, choices in _READINGS.items():
            if getattr(self, name) not in choices:
                raise unknown_name(name, getattr(self, name), choices)

    @classmethod
    def variant(cls, name: str, **settings: Any) -> Self:
        """One of the paper's versions of the model, with any other `settings`.

        Those of Table 2 are "full", "predation", "predation+dispersal" and "predation+sociality".
        Figure 6 adds "no-infanticide" and "no-female-sociality".
        """
        if name not in _SWITCHED_OFF:
            raise unknown_name("variant", name, _SWITCHED_OFF)
        switches: dict[str, Any] = dict.fromkeys(_SWITCHED_OFF[name], False)
        return cls(**(switches | settings))

    @property
    def stochastic(self) -> ArrayLike:
        return True

    def _cpu_options(self) -> dict[str, Any]:
        return MANY_SMALL_KERNELS

    def initial_state(self) -> Enclosure:
        return founded()

    def step(self, state: Enclosure, key: PRNGKeyArray | None = None) -> Enclosure:
        return self._year(state, key)[0]

    def record(self, state: Enclosure) -> Record:
        return {
            "density": total(state.voles.head_count()).astype(float) / HECTARES,
            "predators": state.predators,
            "births": state.births.astype(float),
            "deaths": state.deaths.astype(float),
            "killed": state.killed.astype(float),
        }

    def record_year(
        self, state: Enclosure, key: PRNGKeyArray | None, per_year: int
    ) -> tuple[Enclosure, Record]:
        """Each record is of the last week to have ended. Tallies run from the previous census."""
        if per_year > WEEKS:
            raise InputError(f"VoleIBM steps by the week, so per_year must be at most {WEEKS}.")
        census, weeks = self._year(state, key)
        head_count, births, deaths = weeks.T.astype(float)
        weekly = {
            "density": head_count / HECTARES,
            "predators": jnp.full(WEEKS, state.predators),
            "births": births.cumsum(),
            "deaths": deaths.cumsum(),
            "killed": jnp.zeros(WEEKS),
        }
        kept = np.arange(1, per_year) * WEEKS // per_year - 1
        last = self.record(census)
        return census, {name: jnp.append(x[kept], last[name]) for name, x in weekly.items()}

    def _year(self, state: Enclosure, key: PRNGKeyArray | None) -> tuple[Enclosure, Weekly]:
        if key is None:
            raise InputError("VoleIBM has no noise-free step: pass key=jax.random.key(0).")
        seed = jax.random.bits(key, (2,), jnp.uint32)
        # Counts have no derivative.
        return _advance_one((jax.lax.stop_gradient(self), state, seed))

    def failed(self, state: Enclosure) -> Array:
        return ~jnp.isfinite(state.predators)
