"""`loss`: what `fit` minimises, for an optimiser or a sampler of one's own."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcycles._errors import InputError
from jaxcycles.data._panel import Panel
from jaxcycles.fitting._layout import PEAK_ABOVE, SIGMA_YEAR, Layout
from jaxcycles.fitting._objectives import marginal_deviance, residuals
from jaxcycles.fitting._problem import padded_sample
from jaxcycles.fitting._rates import collect_rates, describe_left_out
from jaxcycles.fitting._setup import local_map
from jaxcycles.models._base import AbstractModel
from jaxcycles.models._phases import PhaseDependent


def loss(
    model: AbstractModel,
    panel: Panel,
    *,
    census: str | None = None,
    until: str | None = None,
    likelihood: bool = False,
) -> Float[Array, ""]:
    """A map's residual sum of squares on the panel's log growth rates.

    It is a pure function of the model, so it works under `jit`, `vmap` and `grad`. The panel is
    plain data: close over it, as in `jax.jit(lambda model: loss(model, panel))`.

    With `likelihood`, it is the negative log-likelihood at the model's own noise levels, and the
    year effects of a `MultiSite` model are integrated out.
    """
    local = local_map(model)
    rates = collect_rates(local, panel, census=census, until=until)
    if not len(rates):
        raise InputError(
            f"The data give no growth rate. Left out: {describe_left_out(rates.left_out)}."
        )
    named = {SIGMA_YEAR: 0.0} | model.parameters
    if isinstance(local, PhaseDependent):
        if local.peak_above is None:
            raise InputError("PhaseDependent needs peak_above for a loss. Give it, or use fit.")
        named[PEAK_ABOVE] = local.peak_above
    layout = Layout.of(local, (), year_effects=likelihood)
    values, sample = (
        [jnp.asarray(named[name]) for name in layout.names],
        padded_sample(layout, rates),
    )
    if likelihood:
        return marginal_deviance(layout, values, sample)[0] / 2
    return (residuals(layout, values, sample)[0] ** 2).sum()
