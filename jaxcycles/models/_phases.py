"""Maps that change with the phase of the cycle (Barraquand et al. 2014)."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcycles._errors import InputError
from jaxcycles.models._map import AbstractLaggedModel, AbstractMap, lag_names
from jaxcycles.models._parameters import Scalar

PHASES = "ILP"
"""Increase, Low and Peak. A phase is stored as its index here."""


def classify_phase(now: ArrayLike, before: ArrayLike, peak_above: ArrayLike) -> Int[Array, "..."]:
    """Peak above the threshold, else Low after a Peak, else Increase."""
    after_peak = jnp.where(jnp.greater(before, peak_above), PHASES.index("L"), PHASES.index("I"))
    return jnp.where(jnp.greater(now, peak_above), PHASES.index("P"), after_peak)


class PhaseDependent(AbstractLaggedModel):
    """One map, with its own noise level, for each group of the phases Increase, Peak and Low.

        PhaseDependent({"IP": MaynardSmithSlatkin(), "L": Ricker()}, peak_above=5)

    A year is a Peak when regional density exceeds `peak_above`, a Low if it follows a Peak, and an
    Increase otherwise. Parameters carry their group's name: `r_IP`, `sigma_L`. Leave `peak_above`
    out to have `fit` estimate it.
    """

    maps: dict[str, AbstractMap] = eqx.field(converter=lambda maps: _sorted_groups(maps))
    peak_above: float | None = eqx.field(
        default=None, static=True, converter=lambda x: None if x is None else float(x)
    )

    def __check_init__(self) -> None:
        if self.peak_above is not None and not 0 < self.peak_above < float("inf"):
            raise InputError(f"peak_above must be a density above 0, not {self.peak_above:g}.")

    @property
    def order(self) -> int:
        return max(part.order for part in self.maps.values())

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        # A Low is known by last year's density, even where no map uses that.
        return lag_names(max(self.order, 2))

    def phase(self, regional: Float[Array, " variables"]) -> Int[Array, ""]:
        if self.peak_above is None:
            raise InputError("PhaseDependent needs peak_above to run. Give it, or fit the model.")
        return classify_phase(regional[0], regional[1], self.peak_above)

    def growth_moments(self, history: Float[Array, " order"], phase: Any) -> tuple[Scalar, Scalar]:
        means, sds = [], []
        for group, part in self.maps.items():
            applies = jnp.isin(phase, jnp.array([PHASES.index(letter) for letter in group]))
            # A map sees a safe density outside its phases, or its NaN would poison the gradient.
            mean, sd = part.growth_moments(
                jnp.where(applies, history, part.default_start()[0]), None
            )
            means.append(jnp.where(applies, mean, 0.0))
            sds.append(jnp.where(applies, sd, 0.0))
        return sum(means), sum(sds)

    def _noise_levels(self) -> tuple[str, ...]:
        maps = self.maps.items()
        return tuple(f"{name}_{group}" for group, part in maps for name in part._noise_levels())


def _sorted_groups(maps: Mapping[str, AbstractMap]) -> dict[str, AbstractMap]:
    if not isinstance(maps, Mapping) or sorted("".join(map(str, maps))) != sorted(PHASES):
        given = ", ".join(map(str, maps)) if isinstance(maps, Mapping) else repr(maps)
        raise InputError(
            "The groups must name each of the phases I (Increase), P (Peak) and L (Low) once, "
            f"as IP and L do; got {given}."
        )
    for group, part in maps.items():
        if not group or not isinstance(part, AbstractMap):
            raise InputError(f'The group "{group}" needs a map, such as Ricker(), not {part!r}.')
        if part._replaces_step():
            raise InputError(
                f"{type(part).__name__} has its own step, and PhaseDependent joins only growth "
                "rates. Write all of its dynamics in `growth`."
            )
    # JAX sorts a dict's keys, so sorting now keeps the parameters in one order everywhere.
    return dict(sorted(maps.items()))
